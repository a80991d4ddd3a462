// Package sssp finds the shortest paths from one source: a vertex whose distance has
// fallen offers it to its neighbours, and schedules those that it brings closer, nearest first. It follows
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
func Job(g *graph.Graph, source graph.Vertex) runtime.Job { return Program(g.Name(source)).Job(g) }

// Program returns the program that measures a graph from the vertex of that name. While a stored graph lacks that vertex,
// none has a distance.
func Program(source string) graph.Program[float64] {
	return graph.Program[float64]{
		Name:       "sssp",
		Prefix:     Prefix,
		Params:     fmt.Sprintf("source %.80q", source),
		FirstNamed: []string{source},

		WritesNeighbors: true, ReadsIncoming: true, ReadsDegrees: true,
		Update: func(s *graph.Scope[float64]) error { return relax(s, s.Name(s.Vertex) == source) },
		OnEdge: edgeChanged,
	}
}

func relax(s *graph.Scope[float64], isSource bool) error {
	distance := pull(s, isSource)
	if math.IsInf(distance, 1) { // a stale replica shows this, and so does a vertex that a lost edge has cut off
		return nil
	}
	for i, u := range s.Neighbors {
		known := orInfinite(s.Neighbor(i))
		switch offer := distance + s.Weight(i); {
		case offer < known:
			s.PassOn(i, offer)
			if leadsOn(s, u) {
				s.ScheduleAt(u, offer)
			}
		case math.IsInf(known, 1):
			return fmt.Errorf("a path to %.80q is too long for a 64-bit float; scale the weights down", s.Name(u))
		}
	}
	return nil
}

// pull gives the vertex the least distance that an edge into it offers, and returns that. A neighbour may have a better offer
// that it has yet to make. Taking it now saves spreading a distance that would have to be corrected all the way.
func pull(s *graph.Scope[float64], isSource bool) float64 {
	stored := orInfinite(s.Value())
	if isSource {
		if stored != 0 {
			s.Set(0)
		}
		return 0
	}
	distance, via := stored, s.Vertex
	for i, u := range s.Incoming {
		if offer := orInfinite(s.IncomingValue(i)) + s.IncomingWeight(i); offer < distance {
			distance, via = offer, u
		}
	}
	if distance < stored {
		s.SetFrom(via, distance)
	}
	return distance
}

// leadsOn reports whether a neighbour may have an edge other than the one back.
func leadsOn(s *graph.Scope[float64], neighbor graph.Vertex) bool {
	if s.Directed() {
		return s.Degree(neighbor) > 0
	}
	return s.Degree(neighbor) > 1
}

// edgeChanged has a short cut taken. A lost or longer edge needs nothing here, because each distance is set with SetFrom or PassOn.
func edgeChanged(e *graph.EdgeScope[float64]) error {
	if !e.Removed && orInfinite(e.Value(e.From))+e.Weight < orInfinite(e.Value(e.To)) {
		e.Schedule(e.To)
	}
	return nil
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
