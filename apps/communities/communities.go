// Package communities finds the communities of an undirected graph by label propagation: each vertex takes a label that is
// commonest among its neighbours, until all have one. One vertex at a time, every change makes more edges join equal
// labels. So it ends even on a bipartite graph, where all vertices at once can swing for ever.
package communities

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Prefix and a vertex's name make the key that holds its label, a [graph.Vertex] number.
const Prefix = "community/"

// A label can outlast every tie to the vertex that it names, so the removal of a vertex starts the labelling over.
var program = graph.Program[int]{
	Name: "communities", Prefix: Prefix, Update: adopt, OnEdge: edgeChanged, StartsOverOnRemoval: true, Meaning: graph.AsVertex,
}

// Program returns the program, which can also follow a stored graph as undirected.
func Program() graph.Program[int] { return program }

// edgeChanged schedules an end that has gained a neighbour with another label, or lost one with its own.
func edgeChanged(e *graph.EdgeScope[int]) error {
	from, fromLabelled := e.Value(e.From)
	to, _ := e.Value(e.To)
	agree := fromLabelled && from == to
	if e.Added && !agree || e.Removed && (agree || !fromLabelled) {
		e.Schedule(e.To)
	}
	return nil
}

func adopt(s *graph.Scope[int]) error {
	old, labelled := s.Value()
	if !labelled {
		old = int(s.Vertex)
	}
	stored, around := make([]int, len(s.Neighbors)), make([]int, len(s.Neighbors))
	for i, u := range s.Neighbors {
		label, ok := s.Neighbor(i)
		if stored[i], around[i] = label, label; !ok {
			stored[i], around[i] = None, int(u)
		}
	}
	label := old
	switch best := commonest(around); {
	case len(best) == 0:
		label = int(s.Vertex)
	case !slices.Contains(best, old):
		// To take the least would let one label flood the graph.
		label = best[rand.NewPCG(uint64(s.Vertex), uint64(old)).Uint64()%uint64(len(best))]
	}
	if label != old || !labelled {
		s.Set(label)
	}
	for i, u := range s.Neighbors {
		if label != old && stored[i] != label && stored[i] != None { // one with None has its first task still to come
			s.Schedule(u)
		}
	}
	return nil
}

// commonest sorts labels, and returns those that no other outnumbers.
func commonest(labels []int) (best []int) {
	slices.Sort(labels)
	for start, end, most := 0, 0, 0; start < len(labels); start = end {
		for end < len(labels) && labels[end] == labels[start] {
			end++
		}
		if end-start > most {
			best, most = best[:0], end-start
		}
		if end-start == most {
			best = append(best, labels[start])
		}
	}
	return best
}

// Job returns the job that labels g.
func Job(g *graph.Graph) runtime.Job { return program.Job(g) }

// None is the label of a vertex that has none.
const None = -1

// Labels has, for each vertex, the number of the vertex that its community is named after.
type Labels []int

// Read returns the labels of g's vertices as the store holds them.
func Read(ctx context.Context, store *kv.Client, g *graph.Graph) (Labels, error) {
	return program.Values(ctx, store, g, None)
}

// Count returns the number of communities.
func (l Labels) Count() int { return len(slices.Compact(slices.Sorted(slices.Values(l)))) }

// Check returns an error unless each vertex has a label that is commonest among its neighbours, or its own if it has no neighbour.
func (l Labels) Check(g *graph.Graph) error {
	wrong := 0
	for v, label := range l {
		counts, most := map[int]int{}, 0
		for _, u := range g.Neighbors(graph.Vertex(v)) {
			counts[l[u]]++
			most = max(most, counts[l[u]])
		}
		if label < 0 || label >= len(l) || counts[label] < most || most == 0 && label != v {
			wrong++
		}
	}
	if wrong == 0 {
		return nil
	}
	return fmt.Errorf("%d vertices lack a label that is commonest among their neighbours", wrong)
}
