// Package matching finds a maximal matching of an undirected graph greedily: each free
// vertex pairs with its first free neighbour. A task writes both vertices, so on stale
// replicas two can claim the same mate, unless one is rolled back.
package matching

import (
	"context"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Prefix and a vertex's name make the key that holds its mate's [graph.Vertex] number.
const Prefix = "mate/"

var program = graph.Program[int]{Name: "matching", Prefix: Prefix, WritesNeighbors: true, Update: pair, OnEdge: edgeChanged, Meaning: graph.AsVertex}

// Program returns the program, which can also follow a stored graph as undirected.
func Program() graph.Program[int] { return program }

// edgeChanged frees the ends of a lost edge if they were mates, and has a new edge between free vertices taken.
func edgeChanged(e *graph.EdgeScope[int]) error {
	mate, matched := e.Value(e.To)
	_, fromMatched := e.Value(e.From)
	switch {
	case e.Removed && matched && mate == int(e.From):
		e.Clear(e.To)
	case e.Added && !matched && !fromMatched:
		e.Schedule(e.To)
	}
	return nil
}

func pair(s *graph.Scope[int]) error {
	if _, matched := s.Value(); matched {
		return nil
	}
	for i, u := range s.Neighbors {
		if _, matched := s.Neighbor(i); !matched {
			s.Set(int(u))
			s.SetNeighbor(i, int(s.Vertex))
			break
		}
	}
	return nil
}

// Job returns the job that matches g.
func Job(g *graph.Graph) runtime.Job { return program.Job(g) }

// None is the mate of a vertex that has none.
const None = -1

// Mates has the number of each vertex's mate.
type Mates []int

// Read returns the mates of g's vertices as the store holds them.
func Read(ctx context.Context, store *kv.Client, g *graph.Graph) (Mates, error) {
	return program.Values(ctx, store, g, None)
}

// Pairs returns the number of pairs that name each other.
func (m Mates) Pairs() int {
	pairs := 0
	for v, mate := range m {
		if v < mate && mate < len(m) && m[mate] == v {
			pairs++
		}
	}
	return pairs
}

// Check returns an error unless mates are neighbours that name each other, and no edge
// joins two free vertices.
func (m Mates) Check(g *graph.Graph) error {
	var unpaired, freeEdges int
	for v, mate := range m {
		neighbors := g.Neighbors(graph.Vertex(v))
		if mate != None {
			if mate < 0 || mate >= len(m) || m[mate] != v || !slices.Contains(neighbors, graph.Vertex(mate)) {
				unpaired++
			}
			continue
		}
		for _, u := range neighbors {
			if int(u) > v && m[u] == None {
				freeEdges++
			}
		}
	}
	if unpaired+freeEdges == 0 {
		return nil
	}
	return fmt.Errorf("%d vertices have a mate that is not theirs, and %d edges join two free vertices", unpaired, freeEdges)
}
