package graph

import (
	"cmp"
	"errors"

	"github.com/mulligan-kv/mulligan/runtime"
)

// A Scope is what one update can reach: a vertex and its neighbours. Reading is fastest
// in that order: the vertex's own value, then the neighbours' from first to last.
//
// Its methods return no errors. After the first failure every value reads as absent, and the
// attempt ends with that failure whatever Update returns.
type Scope[T any] struct {
	Vertex Vertex
	// Neighbors is [Graph.Neighbors] of Vertex. Methods take an index into it.
	Neighbors []Vertex

	program *boundProgram[T]
	tx      *runtime.Tx
	err     error
}

// These hold in every mode, so that a program does not fail only once it is run sequentially.
var (
	errReadsOwn        = errors.New("the program reads its vertex's value, yet sets IgnoresOwn")
	errWritesNeighbors = errors.New("the program sets a neighbour's value without WritesNeighbors")
)

// Value returns the vertex's value, and whether it has one. If not, the value is T's zero.
func (s *Scope[T]) Value() (T, bool) {
	if s.program.IgnoresOwn {
		s.fail(errReadsOwn)
	}
	return s.get(s.Vertex)
}

// Neighbor is [Scope.Value] for the i-th neighbour.
func (s *Scope[T]) Neighbor(i int) (T, bool) { return s.get(s.Neighbors[i]) }

// Weight returns the weight of the edge to the i-th neighbour, which is 1 if the graph has none.
func (s *Scope[T]) Weight(i int) float64 {
	if weights := s.program.g.Weights(s.Vertex); weights != nil {
		return weights[i]
	}
	return 1
}

// Set sets the vertex's value.
func (s *Scope[T]) Set(value T) { s.put(s.Vertex, value) }

// SetNeighbor sets the i-th neighbour's value. It needs [Program.WritesNeighbors].
func (s *Scope[T]) SetNeighbor(i int, value T) {
	if !s.program.WritesNeighbors {
		s.fail(errWritesNeighbors)
	}
	s.put(s.Neighbors[i], value)
}

// Schedule has any vertex updated after this one, as [runtime.Tx.Schedule] does.
func (s *Scope[T]) Schedule(v Vertex) { s.tx.Schedule(int(v)) }

// ScheduleAt is Schedule with a priority, as in [runtime.Tx.ScheduleAt]: the lowest runs first.
func (s *Scope[T]) ScheduleAt(v Vertex, priority float64) { s.tx.ScheduleAt(int(v), priority) }

// Tx returns the attempt, for its context and [runtime.Tx.AfterCommit].
func (s *Scope[T]) Tx() *runtime.Tx { return s.tx }

func (s *Scope[T]) fail(err error) { s.err = cmp.Or(s.err, err) }

func (s *Scope[T]) get(v Vertex) (value T, present bool) {
	if s.err != nil {
		return value, false
	}
	var data []byte
	if data, s.err = s.tx.Get(s.program.keys[v]); data == nil {
		return value, false
	}
	value, s.err = s.program.table().Decode(data)
	return value, s.err == nil
}

func (s *Scope[T]) put(v Vertex, value T) {
	data, err := s.program.table().Encode(value)
	if s.fail(err); s.err == nil {
		s.tx.Put(s.program.keys[v], data)
	}
}
