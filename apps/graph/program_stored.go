package graph

// This file gives a Program the form in which package repair runs it on a stored graph.

import (
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/repair"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
)

// An EdgeScope gives one call of [Program.OnEdge] access to an edge that has changed, and to the values at its ends. It
// has no lists of neighbours, so a change at a vertex with very many neighbours costs no more than any other. Its
// methods fail as those of a [Scope] do.
//
// The values are those from before the change. A new vertex has no value. It is updated without being scheduled, unless
// the program has FirstNamed.
type EdgeScope[T any] struct {
	From, To Vertex
	// If the edge was neither Added nor Removed, it has another Weight. That of a removed edge is the last that it had.
	Added, Removed bool
	Weight         float64

	access[T]
	task *repair.Task
}

// Value returns the value of From or To, and whether it has one.
func (e *EdgeScope[T]) Value(end Vertex) (T, bool) { return e.get(end) }

// Clear takes away the value of From or To, and has that vertex updated.
func (e *EdgeScope[T]) Clear(end Vertex) { e.fail(e.task.Clear(result.Number(end))) }

// Schedule has a vertex updated, once the program has heard of all the changes that go into the next answer.
func (e *EdgeScope[T]) Schedule(v Vertex) { e.fail(e.values.schedule(v, 0)) }

// ScheduleNeighbors is Schedule for the far end of each edge that now leads out of From or To.
func (e *EdgeScope[T]) ScheduleNeighbors(end Vertex) {
	e.fail(e.task.ScheduleNeighbors(result.Number(end)))
}

func (p *Program[T]) onBytes() repair.Program {
	first := slices.Sorted(slices.Values(p.FirstNamed))
	lowered := repair.Program{
		Update: p.updateStored, StartsOverOnRemoval: p.StartsOverOnRemoval, ReadsDegrees: p.ReadsDegrees, Meaning: result.Meaning(p.Meaning),
		Starts: func(name string) bool {
			_, named := slices.BinarySearch(first, name)
			return named || p.FirstNamed == nil
		},
	}
	if p.OnEdge != nil {
		lowered.OnEdge = p.edgeChanged
	}
	return lowered
}

func (p *Program[T]) updateStored(task *repair.Task) error {
	s := &Scope[T]{Vertex: Vertex(task.Vertex()), directed: task.Directed(), following: true, tx: task.Tx}
	s.program, s.values = p, storedValues{task}
	s.Neighbors, s.weights = listEdges(task.Out(), task.OutEdge)
	switch {
	case p.ReadsIncoming && s.directed:
		s.Incoming, s.incomingWeights = listEdges(task.In(), task.InEdge)
	case p.ReadsIncoming:
		s.Incoming, s.incomingWeights = s.Neighbors, s.weights
	}
	return s.outcome(p.Update(s))
}

func listEdges(count int, edge func(int) (result.Number, float64)) ([]Vertex, []float64) {
	ends, weights := make([]Vertex, count), make([]float64, count)
	for i := range count {
		end, weight := edge(i)
		ends[i], weights[i] = Vertex(end), weight
	}
	return ends, weights
}

func (p *Program[T]) edgeChanged(task *repair.Task, c repair.EdgeChange) error {
	e := &EdgeScope[T]{From: Vertex(c.From), To: Vertex(c.To), Added: c.Added, Removed: c.Removed, Weight: c.Weight, task: task}
	e.program, e.values = p, storedValues{task}
	return e.outcome(p.OnEdge(e))
}

// storedValues reaches the values of a stored graph's vertices through one task.
type storedValues struct{ task *repair.Task }

func (s storedValues) get(v Vertex) ([]byte, error) { return s.task.Get(result.Number(v)) }

func (s storedValues) put(v Vertex, value []byte, from Vertex) error {
	return s.task.Put(result.Number(v), value, result.Number(from))
}

func (s storedValues) schedule(v Vertex, priority float64) error {
	return s.task.Schedule(result.Number(v), priority)
}

func (s storedValues) name(v Vertex) (string, error) { return s.task.Name(result.Number(v)) }

func (s storedValues) degree(v Vertex) (int, error) { return s.task.Degree(result.Number(v)) }
