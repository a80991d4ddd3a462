// Package sssp finds the shortest paths from one source: a vertex whose distance has
// fallen offers it to its neighbours, and schedules those that it brings closer. It follows
// the arcs of a directed graph, and counts edges in one without weights.
package sssp

import (
	"context"
	"fmt"
	"math"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Prefix and a vertex's name make the key that holds its distance, if it is reached.
const Prefix = "distance/"

// Job returns the job that measures g from source.
func Job(g *graph.Graph, source graph.Vertex) runtime.Job {
	return graph.Program[float64]{
		Name:   "sssp",
		Prefix: Prefix,
		Params: fmt.Sprintf("source %.80q", g.Name(source)),
		First:  []graph.Vertex{source},
		// Pulling would write less, but a directed graph does not list the arcs into a vertex.
		WritesNeighbors: true,
		Update: func(s *graph.Scope[float64]) error {
			distance, reached := s.Value()
			if s.Vertex == source {
				s.Set(0)
			} else if !reached {
				// Only a stale replica shows this, and the attempt is then rolled back.
				return nil
			}
			for i, u := range s.Neighbors {
				offer := distance + s.Weight(i)
				if known, ok := s.Neighbor(i); ok && known <= offer {
					continue
				}
				if math.IsInf(offer, 1) {
					return fmt.Errorf("a path to %.80q is too long for a 64-bit float; scale the weights down", g.Name(u))
				}
				s.SetNeighbor(i, offer)
				s.Schedule(u)
			}
			return nil
		},
	}.Job(g)
}

// Distances has each vertex's distance from the source, or +Inf if no path leads there.
type Distances []float64

// Read returns the distances of g's vertices as the store holds them.
func Read(ctx context.Context, store *kv.Client, g *graph.Graph) (Distances, error) {
	return graph.Program[float64]{Prefix: Prefix}.Values(ctx, store, g, math.Inf(1))
}

// Reached returns the number of vertices that have a distance.
func (d Distances) Reached() int {
	reached := 0
	for _, distance := range d {
		if !math.IsInf(distance, 1) {
			reached++
		}
	}
	return reached
}

// Check returns an error unless no edge is a short cut, and each distance is the length of
// a path from source. Asking only for a neighbour that explains it would let a cycle of
// zero weight vouch for itself.
func (d Distances) Check(g *graph.Graph, source graph.Vertex) error {
	if d[source] != 0 {
		return fmt.Errorf("the source is at distance %v from itself", d[source])
	}
	shortCuts := 0
	explained, seen := []graph.Vertex{source}, make([]bool, len(d))
	seen[source] = true
	for next := 0; next < len(explained); next++ {
		v := explained[next]
		weights := g.Weights(v)
		for i, u := range g.Neighbors(v) {
			through := d[v] + 1
			if weights != nil {
				through = d[v] + weights[i]
			}
			if through < d[u] {
				shortCuts++
			} else if through == d[u] && !seen[u] {
				seen[u], explained = true, append(explained, u)
			}
		}
	}
	if unexplained := d.Reached() - len(explained); shortCuts > 0 || unexplained != 0 {
		return fmt.Errorf("%d edges are short cuts, and %d distances belong to no shortest path", shortCuts, unexplained)
	}
	return nil
}
