// Package coloring colours a graph greedily: each vertex takes the smallest colour
// that its neighbours lack. One vertex at a time, that never gives two neighbours
// the same colour. On stale replicas it does, unless it is rolled back.
package coloring

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Prefix and a vertex's name make the key that holds its colour, as decimal text.
const Prefix = "color/"

// Job returns the job that colours g. Task v colours vertex v.
func Job(g *graph.Graph) runtime.Job {
	keys := make([]string, g.Vertices())
	for v := range keys {
		keys[v] = Prefix + g.Name(graph.Vertex(v))
	}
	return runtime.Job{
		Name:  "coloring",
		Input: g.Digest(),
		Tasks: g.Vertices(),
		Keys: func(v int) runtime.Keys {
			neighbors := g.Neighbors(graph.Vertex(v))
			reads := make([]string, len(neighbors))
			for i, u := range neighbors {
				reads[i] = keys[u]
			}
			return runtime.Keys{Reads: reads, Writes: keys[v : v+1]}
		},
		Run: func(tx *runtime.Tx, v int) error {
			neighbors := g.Neighbors(graph.Vertex(v))
			taken := make([]bool, len(neighbors)+1)
			for _, u := range neighbors {
				value, err := tx.Get(keys[u])
				if err != nil {
					return err
				}
				if color := parse(value); color >= 0 && color < len(taken) {
					taken[color] = true
				}
			}
			tx.Put(keys[v], strconv.AppendInt(nil, int64(slices.Index(taken, false)), 10))
			return nil
		},
	}
}

// None is the colour of a vertex that has none.
const None = -1

func parse(value []byte) int {
	if value == nil {
		return None
	}
	if color, err := strconv.Atoi(string(value)); err == nil && color >= 0 {
		return color
	}
	return None
}

// Colors has each vertex's colour, from 0.
type Colors []int

// Read returns the colours of g's vertices as the store holds them.
func Read(ctx context.Context, store *kv.Client, g *graph.Graph) (Colors, error) {
	colors := make(Colors, 0, g.Vertices())
	const batch = 2048
	for len(colors) < g.Vertices() {
		keys := make([]string, min(batch, g.Vertices()-len(colors)))
		for i := range keys {
			keys[i] = Prefix + g.Name(graph.Vertex(len(colors)+i))
		}
		items, err := store.GetMany(ctx, keys)
		if err != nil {
			return nil, err
		}
		for _, item := range items {
			colors = append(colors, parse(item.Value))
		}
	}
	return colors, nil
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
