package graph

// This file runs a Program on a Graph, with each update as a task of a job.

import (
	"context"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A boundProgram is what a job's tasks share. None of them changes it.
type boundProgram[T any] struct {
	Program[T]
	g *Graph
	// reversed is g with each edge turned round. It is nil unless the program reads incoming edges.
	reversed *Graph
	keys     []string // by vertex
}

// reverse returns a graph with each of g's edges turned round, and no names.
func (g *Graph) reverse() *Graph {
	if !g.Directed() {
		return g
	}
	set := g.rows.Arcs()
	for i, e := range set.Edges {
		set.Edges[i] = csr.Edge{U: e.V, V: e.U}
	}
	reversed, _ := wrap(set.Build(context.Background(), g.Vertices())) // it fails only when its context ends
	return reversed
}

func (b *boundProgram[T]) declare(task int) runtime.Keys {
	v := Vertex(task)
	around := b.g.Neighbors(v)
	if b.reversed != nil && b.g.Directed() {
		around = slices.Concat(around, b.reversed.Neighbors(v))
		slices.Sort(around)
		around = slices.Compact(around)
	}
	all := append(make([]string, 0, 1+len(around)), b.keys[v])
	for _, u := range around {
		all = append(all, b.keys[u])
	}
	keys := runtime.Keys{Reads: all, Writes: all[:1:1]}
	if b.IgnoresOwn {
		keys.Reads = all[1:]
	}
	if b.WritesNeighbors {
		keys.Writes = all
	}
	return keys
}

func (b *boundProgram[T]) run(tx *runtime.Tx, task int) error {
	v := Vertex(task)
	s := &Scope[T]{Vertex: v, Neighbors: b.g.Neighbors(v), weights: b.g.Weights(v), directed: b.g.Directed(), tx: tx}
	s.program, s.values = &b.Program, fixedValues{b.g, b.keys, tx}
	if b.reversed != nil {
		s.Incoming, s.incomingWeights = b.reversed.Neighbors(v), b.reversed.Weights(v)
	}
	return s.outcome(b.Update(s))
}

// fixedValues reaches the values of a Graph's vertices through one attempt.
type fixedValues struct {
	g    *Graph
	keys []string
	tx   *runtime.Tx
}

func (f fixedValues) get(v Vertex) ([]byte, error) { return f.tx.Get(f.keys[v]) }

func (f fixedValues) put(v Vertex, value []byte, _ Vertex) error {
	f.tx.Put(f.keys[v], value)
	return nil
}

func (f fixedValues) schedule(v Vertex, priority float64) error {
	f.tx.ScheduleAt(int(v), priority)
	return nil
}

func (f fixedValues) name(v Vertex) (string, error) { return f.g.Name(v), nil }

func (f fixedValues) degree(v Vertex) (int, error) { return len(f.g.Neighbors(v)), nil }
