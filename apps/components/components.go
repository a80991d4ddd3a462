// Package components finds the connected components of an undirected graph by label
// propagation: each vertex takes the least label around it, until none changes.
package components

import (
	"context"
	"fmt"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Prefix and a vertex's name make the key that holds its label, a [graph.Vertex] number.
const Prefix = "component/"

var program = graph.Program[int]{Name: "components", Prefix: Prefix, Update: pull, OnEdge: edgeChanged, Meaning: graph.AsVertex}

// Program returns the program, which can also follow a stored graph as undirected.
func Program() graph.Program[int] { return program }

// edgeChanged lets a lesser label cross a new edge. A lost edge needs nothing here, because each label is set with SetFrom.
// Nor does an end with no label, whose update is still to come.
func edgeChanged(e *graph.EdgeScope[int]) error {
	from, labelled := e.Value(e.From)
	to, _ := e.Value(e.To)
	if e.Added && labelled && from < to {
		e.Schedule(e.To)
	}
	return nil
}

// pull orders labels as clients order their first tasks, by vertex number. One sweep then
// carries a label across a whole part, where a random order would move it an edge a sweep.
func pull(s *graph.Scope[int]) error {
	old, labelled := s.Value()
	least := int(s.Vertex)
	if labelled {
		least = old
	}
	labels, source := make([]int, len(s.Neighbors)), s.Vertex
	for i, u := range s.Neighbors {
		label, ok := s.Neighbor(i)
		labels[i] = label
		if !ok {
			labels[i], label = None, int(u)
		}
		if label < least {
			least, source = label, u
		}
	}
	switch {
	case source != s.Vertex:
		s.SetFrom(source, least)
	case !labelled:
		s.Set(least)
	default:
		return nil
	}
	for i, u := range s.Neighbors {
		if labels[i] > least { // one with None has its first task still to come
			s.ScheduleAt(u, float64(least)) // a greater label would only be overrun
		}
	}
	return nil
}

// Job returns the job that labels g.
func Job(g *graph.Graph) runtime.Job { return program.Job(g) }

// None is the label of a vertex that has none.
const None = -1

// Labels has, for each vertex, the number of one vertex of its component.
type Labels []int

// Read returns the labels of g's vertices as the store holds them.
func Read(ctx context.Context, store *kv.Client, g *graph.Graph) (Labels, error) {
	return program.Values(ctx, store, g, None)
}

// Count returns the number of components: of vertices that are their own label.
func (l Labels) Count() int {
	count := 0
	for v, label := range l {
		if label == v {
			count++
		}
	}
	return count
}

// Check returns an error unless the vertices of each component have the same one of them
// for their label.
func (l Labels) Check(g *graph.Graph) error {
	wrong, seen := 0, make([]bool, len(l))
	for start, label := range l {
		if seen[start] {
			continue
		}
		seen[start] = true
		members, agreed, inside := []graph.Vertex{graph.Vertex(start)}, true, false
		for i := 0; i < len(members); i++ {
			v := members[i]
			agreed, inside = agreed && l[v] == label, inside || int(v) == label
			for _, u := range g.Neighbors(v) {
				if !seen[u] {
					seen[u], members = true, append(members, u)
				}
			}
		}
		if !agreed || !inside {
			wrong++
		}
	}
	if wrong == 0 {
		return nil
	}
	return fmt.Errorf("%d components are not labelled throughout with one of their own vertices", wrong)
}
