// Package coloring colours a graph greedily: each vertex takes the smallest colour
// that its neighbours lack. One vertex at a time, that never gives two neighbours
// the same colour. On stale replicas it does, unless it is rolled back.
package coloring

import (
	"context"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Prefix and a vertex's name make the key that holds its colour, as decimal text.
const Prefix = "color/"

var program = graph.Program[int]{Name: "coloring", Prefix: Prefix, IgnoresOwn: true, Update: pick, OnEdge: edgeChanged}

// Program returns the program, which can also follow a stored graph as undirected.
func Program() graph.Program[int] { return program }

func pick(s *graph.Scope[int]) error {
	taken := make([]bool, len(s.Neighbors)+1)
	for i := range s.Neighbors {
		if color, ok := s.Neighbor(i); ok && color >= 0 && color < len(taken) {
			taken[color] = true
		}
	}
	color := slices.Index(taken, false)
	if s.Following() {
		offerOldColor(s, color)
	}
	s.Set(color)
	return nil
}

// offerOldColor schedules the neighbours that might take the colour which the vertex is giving up.
func offerOldColor(s *graph.Scope[int], color int) {
	old, colored := s.Value()
	if !colored || old == color {
		return
	}
	for i, u := range s.Neighbors {
		if theirs, _ := s.Neighbor(i); theirs > old {
			s.Schedule(u)
		}
	}
}

// edgeChanged schedules one end of a new edge between equal colours, and the end of a lost edge that might take the other's colour.
func edgeChanged(e *graph.EdgeScope[int]) error {
	from, colored := e.Value(e.From)
	to, _ := e.Value(e.To)
	clash := e.Added && from == to && e.From < e.To
	if colored && (clash || e.Removed && from < to) {
		e.Schedule(e.To)
	}
	return nil
}

// Job returns the job that colours g. Task v colours vertex v.
func Job(g *graph.Graph) runtime.Job { return program.Job(g) }

// None is the colour of a vertex that has none.
const None = -1

// Colors has each vertex's colour, from 0.
type Colors []int

// Read returns the colours of g's vertices as the store holds them.
func Read(ctx context.Context, store *kv.Client, g *graph.Graph) (Colors, error) {
	colors, err := program.Values(ctx, store, g, None)
	for v, color := range colors {
		colors[v] = max(color, None)
	}
	return colors, err
}

// Count returns the number of colours used.
func (c Colors) Count() int {
	if len(c) == 0 {
		return 0
	}
	return slices.Max(c) + 1
}

// Check returns an error unless some serial run gives these colours: every vertex
// has one, no edge joins equal ones, and every vertex has each smaller colour among
// its neighbours.
func (c Colors) Check(g *graph.Graph) error {
	var uncolored, wrongEdges, notSmallest int
	seenBy := make([]int, len(c)) // for each colour, the last vertex to see it, plus 1
	for v, color := range c {
		if color == None {
			uncolored++
			continue
		}
		smaller := 0
		for _, u := range g.Neighbors(graph.Vertex(v)) {
			switch other := c[u]; {
			case other == color && int(u) > v:
				wrongEdges++
			case other != None && other < min(color, len(c)) && seenBy[other] != v+1:
				seenBy[other] = v + 1
				smaller++
			}
		}
		if smaller < color {
			notSmallest++
		}
	}
	if uncolored+wrongEdges+notSmallest == 0 {
		return nil
	}
	return fmt.Errorf("%d wrong edges join equal colours, %d vertices have no colour, and %d skipped a smaller one",
		wrongEdges, uncolored, notSmallest)
}
