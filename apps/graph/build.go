package graph

import (
	"cmp"
	"context"
	"slices"
)

// pollEvery is how many steps a long loop takes between looks at its context.
const pollEvery = 1 << 14

// cancelled returns ctx.Err() at every pollEvery-th step, and otherwise nil.
func cancelled(ctx context.Context, step int) error {
	if step%pollEvery != 0 {
		return nil
	}
	return ctx.Err()
}

type edge struct{ u, v Vertex }

// An edgeSet is edges as they were listed: they may repeat, but are not loops.
type edgeSet struct {
	edges    []edge
	weights  []float64 // parallel to edges, or nil
	directed bool
}

// build returns the undirected, unweighted graph with the given edges.
func build(ctx context.Context, vertices int, edges []edge) (*Graph, error) {
	return edgeSet{edges: edges}.build(ctx, vertices)
}

// build buckets the edges by vertex and sorts each bucket, which is several
// times faster than one sort of all the edges.
func (s edgeSet) build(ctx context.Context, vertices int) (*Graph, error) {
	g := &Graph{offsets: make([]uint32, vertices+1), directed: s.directed}
	for i, e := range s.edges {
		if err := cancelled(ctx, i); err != nil {
			return nil, err
		}
		g.offsets[e.u]++
		if !s.directed {
			g.offsets[e.v]++
		}
	}
	for v := range vertices {
		g.offsets[v+1] += g.offsets[v]
	}

	g.adjacent = make([]Vertex, g.offsets[vertices])
	if s.weights != nil {
		g.weights = make([]float64, len(g.adjacent))
	}
	// Each offset is now the end of its bucket, and filling moves it to the start.
	place := func(i int, tail, head Vertex) {
		g.offsets[tail]--
		g.adjacent[g.offsets[tail]] = head
		if g.weights != nil {
			g.weights[g.offsets[tail]] = s.weights[i]
		}
	}
	for i, e := range slices.Backward(s.edges) {
		if err := cancelled(ctx, i); err != nil {
			return nil, err
		}
		place(i, e.u, e.v)
		if !s.directed {
			place(i, e.v, e.u)
		}
	}
	if err := g.mergeRepeats(ctx); err != nil {
		return nil, err
	}
	return g, nil
}

// mergeRepeats sorts each bucket and keeps the lightest edge to each neighbour.
func (g *Graph) mergeRepeats(ctx context.Context) error {
	type weighted struct {
		head   Vertex
		weight float64
	}
	var pairs []weighted
	kept, weights := g.adjacent[:0], g.weights[:0]
	for v := range Vertex(g.Vertices()) {
		if err := ctx.Err(); err != nil {
			return err
		}
		bucket, bucketWeights := g.Neighbors(v), g.Weights(v)
		g.offsets[v] = uint32(len(kept))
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
		for _, p := range slices.CompactFunc(pairs, func(a, b weighted) bool { return a.head == b.head }) {
			kept, weights = append(kept, p.head), append(weights, p.weight)
		}
	}
	g.offsets[g.Vertices()] = uint32(len(kept))
	if len(kept) < len(g.adjacent)*3/4 {
		kept, weights = slices.Clone(kept), slices.Clone(weights) // frees the room that the repeats took
	}
	g.adjacent, g.weights = kept, weights
	return nil
}
