// Package sssp finds the shortest paths from one source: a vertex whose distance has
// fallen offers it to its neighbours, and schedules those that it brings closer, nearest first. It follows
// the arcs of a directed graph, and counts edges in one without weights.
package sssp

import (
	"context"
	"fmt"
	"math"
	"slices"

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
		// Only pulling would write less, but a directed graph does not list the arcs into a vertex.
		WritesNeighbors: true,
		Update:          search{g, source}.relax,
	}.Job(g)
}

type search struct {
	g      *graph.Graph
	source graph.Vertex
}

func (p search) relax(s *graph.Scope[float64]) error {
	stored := orInfinite(s.Value())
	distance := stored
	if s.Vertex == p.source {
		distance = 0
	}
	known := make([]float64, len(s.Neighbors))
	for i := range known {
		known[i] = orInfinite(s.Neighbor(i))
		// A neighbour may have a better offer that it has yet to make. Taking it now saves
		// spreading a distance that would have to be corrected all the way.
		if known[i] < distance {
			distance = min(distance, known[i]+p.weightBack(s, i))
		}
	}
	if math.IsInf(distance, 1) { // only a stale replica shows this
		return nil
	}
	if distance < stored {
		s.Set(distance)
	}
	for i, u := range s.Neighbors {
		switch offer := distance + s.Weight(i); {
		case offer < known[i]:
			s.SetNeighbor(i, offer)
			if p.leadsOn(u, s.Vertex) {
				s.ScheduleAt(u, offer)
			}
		case math.IsInf(known[i], 1):
			return fmt.Errorf("a path to %.80q is too long for a 64-bit float; scale the weights down", p.g.Name(u))
		}
	}
	return nil
}

// weightBack returns the weight from the i-th neighbour to the vertex, or +Inf on a one-way arc.
func (p search) weightBack(s *graph.Scope[float64], i int) float64 {
	if !p.g.Directed() {
		return s.Weight(i)
	}
	u := s.Neighbors[i]
	back, twoWay := slices.BinarySearch(p.g.Neighbors(u), s.Vertex)
	if weights := p.g.Weights(u); twoWay && weights != nil {
		return weights[back]
	}
	return orInfinite(1, twoWay)
}

// leadsOn reports whether v has an edge other than the one back to from.
func (p search) leadsOn(v, from graph.Vertex) bool {
	next := p.g.Neighbors(v)
	return len(next) > 1 || len(next) == 1 && next[0] != from
}

func orInfinite(distance float64, reached bool) float64 {
	if !reached {
		return math.Inf(1)
	}
	return distance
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
