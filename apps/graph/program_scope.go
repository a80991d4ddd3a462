package graph

import (
	"cmp"
	"errors"

	"github.com/mulligan-kv/mulligan/runtime"
)

// A Scope gives one call of [Program.Update] access to a vertex and its neighbours. Reading is fastest in that order:
// the vertex's own value, and then the neighbours' values from first to last.
//
// Its methods return no errors. If a read fails, every later value reads as absent, and the attempt ends with that
// failure whatever Update returns.
//
// On a stored graph, the job numbers the vertices. A vertex keeps its number until it is removed, or the result is
// recomputed.
type Scope[T any] struct {
	Vertex Vertex
	// Neighbors has the far end of each edge out of Vertex, in increasing order. Methods take an index into it.
	Neighbors []Vertex
	// Incoming is the same for the edges into Vertex, and so equals Neighbors unless the graph is directed. It needs [Program.ReadsIncoming].
	Incoming []Vertex

	access[T]
	weights, incomingWeights []float64 // nil if every edge weighs 1
	directed, following      bool
	tx                       *runtime.Tx
}

// These hold in every mode and on every graph, so that a program does not fail only once it is run sequentially, or follows.
var (
	errReadsOwn        = errors.New("the program reads its vertex's value, yet sets IgnoresOwn")
	errWritesNeighbors = errors.New("the program sets a neighbour's value without WritesNeighbors")
	errReadsDegrees    = errors.New("the program reads a degree without ReadsDegrees")
)

// Following reports whether the program is following a stored graph. The vertex may then have a value from before its
// edges changed, and Update may call Value even if the program has [Program.IgnoresOwn].
func (s *Scope[T]) Following() bool { return s.following }

// Directed reports whether the edges have a direction.
func (s *Scope[T]) Directed() bool { return s.directed }

// Value returns the vertex's value, and whether it has one. If not, the value is T's zero.
func (s *Scope[T]) Value() (T, bool) {
	if s.program.IgnoresOwn && !s.following {
		s.fail(errReadsOwn)
	}
	return s.get(s.Vertex)
}

// Neighbor is [Scope.Value] for the i-th neighbour.
func (s *Scope[T]) Neighbor(i int) (T, bool) { return s.get(s.Neighbors[i]) }

// IncomingValue is [Scope.Value] for the i-th vertex of Incoming.
func (s *Scope[T]) IncomingValue(i int) (T, bool) { return s.get(s.Incoming[i]) }

// Weight returns the weight of the edge to the i-th neighbour, which is 1 if the graph has none.
func (s *Scope[T]) Weight(i int) float64 { return weightAt(s.weights, i) }

// IncomingWeight is [Scope.Weight] for the edge from the i-th vertex of Incoming.
func (s *Scope[T]) IncomingWeight(i int) float64 { return weightAt(s.incomingWeights, i) }

func weightAt(weights []float64, i int) float64 {
	if weights == nil {
		return 1
	}
	return weights[i]
}

// Name returns the name of any vertex. It is empty for one that has been removed from a stored graph.
func (s *Scope[T]) Name(v Vertex) string {
	name, err := s.values.name(v)
	s.fail(err)
	return name
}

// Degree returns the number of edges out of any vertex. It needs [Program.ReadsDegrees].
func (s *Scope[T]) Degree(v Vertex) int {
	if !s.program.ReadsDegrees {
		s.fail(errReadsDegrees)
	}
	degree, err := s.values.degree(v)
	s.fail(err)
	return degree
}

// Set sets the vertex's value.
func (s *Scope[T]) Set(value T) { s.put(s.Vertex, value, nobody) }

// SetFrom is Set for a value that was derived from one neighbour, over the edge between them. Use it in a program that
// only ever improves its values, and never derives a value that is better than its source, as shortest paths do.
//
// On a stored graph, that edge may be removed or get another weight, or the neighbour may lose its own value. The job
// then looks for another neighbour that gives the same value. If there is none, it clears the value, and updates the
// vertex once all such values are gone. On a [Graph], SetFrom is the same as Set.
func (s *Scope[T]) SetFrom(neighbor Vertex, value T) { s.put(s.Vertex, value, neighbor) }

// SetNeighbor sets the i-th neighbour's value. It needs [Program.WritesNeighbors].
func (s *Scope[T]) SetNeighbor(i int, value T) { s.putNeighbor(i, value, nobody) }

// PassOn is SetNeighbor for a value that came from this vertex, in the sense of [Scope.SetFrom].
func (s *Scope[T]) PassOn(i int, value T) { s.putNeighbor(i, value, s.Vertex) }

func (s *Scope[T]) putNeighbor(i int, value T, from Vertex) {
	if !s.program.WritesNeighbors {
		s.fail(errWritesNeighbors)
	}
	s.put(s.Neighbors[i], value, from)
}

// Schedule has any vertex updated after this one, as [runtime.Tx.Schedule] does.
func (s *Scope[T]) Schedule(v Vertex) { s.ScheduleAt(v, 0) }

// ScheduleAt is Schedule with a priority, as in [runtime.Tx.ScheduleAt]: the lowest runs first.
func (s *Scope[T]) ScheduleAt(v Vertex, priority float64) { s.fail(s.values.schedule(v, priority)) }

// Tx returns the attempt, for its context and [runtime.Tx.AfterCommit]. On a stored graph it can only read, and shows the
// store at the stamp of the answer that is being computed. Effects are called once that answer is published.
func (s *Scope[T]) Tx() *runtime.Tx { return s.tx }

// nobody stands for the neighbour that a value came from, when there is none.
const nobody Vertex = -1

// vertexValues is where a program's values are kept, as bytes.
type vertexValues interface {
	get(v Vertex) ([]byte, error)
	put(v Vertex, value []byte, from Vertex) error
	schedule(v Vertex, priority float64) error
	name(v Vertex) (string, error)
	degree(v Vertex) (int, error)
}

// An access gives one call of a program its values as T, and keeps the first failure.
type access[T any] struct {
	program *Program[T]
	values  vertexValues
	err     error
}

func (a *access[T]) fail(err error) { a.err = cmp.Or(a.err, err) }

// outcome takes what the program returned. Whatever that made of a failed read means nothing.
func (a *access[T]) outcome(err error) error { return cmp.Or(a.err, err) }

func (a *access[T]) get(v Vertex) (value T, present bool) {
	if a.err != nil {
		return value, false
	}
	var data []byte
	data, a.err = a.values.get(v)
	if data == nil {
		return value, false
	}
	value, a.err = runtime.Table[T]{Prefix: a.program.Prefix}.Decode(data)
	return value, a.err == nil
}

func (a *access[T]) put(v Vertex, value T, from Vertex) {
	data, err := runtime.Table[T]{Prefix: a.program.Prefix}.Encode(value)
	a.fail(err)
	if a.err == nil {
		a.err = a.values.put(v, data, from)
	}
}
