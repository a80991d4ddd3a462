package csr

import (
	"cmp"
	"context"
	"slices"
)

// pollEvery is how many steps a long loop takes between looks at its context.
const pollEvery = 1 << 14

// Cancelled returns ctx.Err() at every pollEvery-th step, and otherwise nil.
func Cancelled(ctx context.Context, step int) error {
	if step%pollEvery != 0 {
		return nil
	}
	return ctx.Err()
}

// An Edge is one as it was listed.
type Edge struct{ U, V Vertex }

// An EdgeSet is edges as they were listed: they may repeat, but are not loops.
type EdgeSet struct {
	Edges    []Edge
	Weights  []float64 // parallel to Edges, or nil
	Directed bool
	Merge    Merge
}

// A Merge says what weight an edge gets that is listed several times.
type Merge int

// The ways to merge.
const (
	Least Merge = iota
	Greatest
	Sum
)

func (m Merge) of(a, b float64) float64 {
	switch m {
	case Greatest:
		return max(a, b)
	case Sum:
		return a + b
	}
	return min(a, b)
}

// Arcs returns a directed graph's arcs as a set.
func (g *Graph) Arcs() EdgeSet {
	set := EdgeSet{Directed: true, Edges: make([]Edge, 0, len(g.Adjacent)), Weights: slices.Clone(g.weights)}
	for v := range Vertex(g.Vertices()) {
		for _, u := range g.Neighbors(v) {
			set.Edges = append(set.Edges, Edge{v, u})
		}
	}
	return set
}

// Build buckets the edges by vertex and sorts each bucket, which is several
// times faster than one sort of all the edges.
func (s EdgeSet) Build(ctx context.Context, vertices int) (*Graph, error) {
	g := &Graph{Offsets: make([]uint32, vertices+1), Directed: s.Directed}
	for i, e := range s.Edges {
		if err := Cancelled(ctx, i); err != nil {
			return nil, err
		}
		g.Offsets[e.U]++
		if !s.Directed {
			g.Offsets[e.V]++
		}
	}
	for v := range vertices {
		g.Offsets[v+1] += g.Offsets[v]
	}

	g.Adjacent = make([]Vertex, g.Offsets[vertices])
	if s.Weights != nil {
		g.weights = make([]float64, len(g.Adjacent))
	}
	// Each offset is now the end of its bucket, and filling moves it to the start.
	place := func(i int, tail, head Vertex) {
		g.Offsets[tail]--
		g.Adjacent[g.Offsets[tail]] = head
		if g.weights != nil {
			g.weights[g.Offsets[tail]] = s.Weights[i]
		}
	}
	for i, e := range slices.Backward(s.Edges) {
		if err := Cancelled(ctx, i); err != nil {
			return nil, err
		}
		place(i, e.U, e.V)
		if !s.Directed {
			place(i, e.V, e.U)
		}
	}
	if err := g.mergeRepeats(ctx, s.Merge); err != nil {
		return nil, err
	}
	return g, nil
}

// mergeRepeats sorts each bucket and keeps one edge to each neighbour.
func (g *Graph) mergeRepeats(ctx context.Context, merge Merge) error {
	type weighted struct {
		head   Vertex
		weight float64
	}
	var pairs []weighted
	kept, weights := g.Adjacent[:0], g.weights[:0]
	for v := range Vertex(g.Vertices()) {
		if err := ctx.Err(); err != nil {
			return err
		}
		bucket, bucketWeights := g.Neighbors(v), g.Weights(v)
		g.Offsets[v] = uint32(len(kept))
		if g.weights == nil {
			slices.Sort(bucket)
			kept = append(kept, slices.Compact(bucket)...)
			continue
		}
		pairs = pairs[:0]
		for i, head := range bucket {
			pairs = append(pairs, weighted{head, bucketWeights[i]})
		}
		slices.SortFunc(pairs, func(a, b weighted) int { return cmp.Or(cmp.Compare(a.head, b.head), cmp.Compare(a.weight, b.weight)) })
		for i, p := range pairs {
			if i > 0 && p.head == pairs[i-1].head {
				weights[len(weights)-1] = merge.of(weights[len(weights)-1], p.weight)
			} else {
				kept, weights = append(kept, p.head), append(weights, p.weight)
			}
		}
	}
	g.Offsets[g.Vertices()] = uint32(len(kept))
	if len(kept) < len(g.Adjacent)*3/4 {
		kept, weights = slices.Clone(kept), slices.Clone(weights) // frees the room that the repeats took
	}
	g.Adjacent, g.weights = kept, weights
	return nil
}
