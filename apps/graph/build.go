package graph

import (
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

// build returns the graph with the given edges, which may repeat but may not
// be loops. It buckets them by vertex and sorts each bucket, which is several
// times faster than one sort of all the edges.
func build(ctx context.Context, vertices int, edges []edge) (*Graph, error) {
	offsets := make([]uint32, vertices+1)
	for i, e := range edges {
		if err := cancelled(ctx, i); err != nil {
			return nil, err
		}
		offsets[e.u]++
		offsets[e.v]++
	}
	for v := range vertices {
		offsets[v+1] += offsets[v]
	}

	// Each offset is now the end of its bucket, and filling moves it to the start.
	adjacent := make([]Vertex, 2*len(edges))
	for i, e := range slices.Backward(edges) {
		if err := cancelled(ctx, i); err != nil {
			return nil, err
		}
		offsets[e.u]--
		adjacent[offsets[e.u]] = e.v
		offsets[e.v]--
		adjacent[offsets[e.v]] = e.u
	}

	kept := adjacent[:0]
	for v := range vertices {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		bucket := adjacent[offsets[v]:offsets[v+1]]
		slices.Sort(bucket)
		offsets[v] = uint32(len(kept))
		kept = append(kept, slices.Compact(bucket)...)
	}
	offsets[vertices] = uint32(len(kept))
	if len(kept) < len(adjacent)*3/4 {
		kept = slices.Clone(kept) // frees the room that the repeats took
	}
	return &Graph{offsets: offsets, adjacent: kept}, nil
}
