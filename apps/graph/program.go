package graph

import (
	"context"
	"fmt"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A Program keeps a value of type T at each vertex, and updates one vertex at a time from
// the values around it. It is written as if no two updates overlapped.
type Program[T any] struct {
	// Name is the job's name, unless the graph is [Graph.Under] another.
	Name string
	// Prefix and a vertex's name make the key of its value, a row of a [runtime.Table].
	Prefix string
	// Params stands for whatever decides the result besides the graph. A job is resumed
	// only with the same.
	Params string
	// IgnoresOwn promises that Update never calls [Scope.Value], which saves fetching it.
	IgnoresOwn bool
	// WritesNeighbors allows [Scope.SetNeighbor], at the price of more locks where locks are taken.
	WritesNeighbors bool
	// First, if not nil, has the only vertices that are updated without being scheduled.
	First []Vertex
	// Update is the body of every task. It may be undone and repeated, so it must have no
	// effect but through its Scope.
	Update func(*Scope[T]) error
}

// Job returns the job that runs p on g. Task v updates vertex v, and the tasks are placed
// [ByStructure] to begin with.
func (p Program[T]) Job(g *Graph) runtime.Job {
	b := &boundProgram[T]{Program: p, g: g, keys: make([]string, g.Vertices())}
	prefix := g.Prefix(p.Prefix)
	for v := range b.keys {
		b.keys[v] = prefix + g.Name(Vertex(v))
	}
	partition := NewPartition(g, ByStructure)
	job := g.NewJob(p.Name, p.Prefix)
	job.Tasks, job.Keys, job.Run = g.Vertices(), b.declare, b.run
	job.Place, job.Arrange, job.Movable = partition.Place, partition.Arrange, true
	job.TaskName = func(v int) string { return g.Name(Vertex(v)) }
	if p.Params != "" {
		job.Input += ", " + p.Params
	}
	if p.First != nil {
		job.First = make([]int, len(p.First))
		for i, v := range p.First {
			job.First[i] = int(v)
		}
	}
	return job
}

// Values returns each vertex's value as the store holds it, or absent where it has none.
func (p Program[T]) Values(ctx context.Context, store *kv.Client, g *Graph, absent T) ([]T, error) {
	const batch = 2048
	prefix, values := g.Prefix(p.Prefix), make([]T, 0, g.Vertices())
	for len(values) < g.Vertices() {
		keys := make([]string, min(batch, g.Vertices()-len(values)))
		for i := range keys {
			keys[i] = prefix + g.Name(Vertex(len(values)+i))
		}
		items, err := store.GetMany(ctx, keys)
		if err != nil {
			return nil, err
		}
		for i, item := range items {
			value := absent
			if item.Value != nil {
				if value, err = p.table().Decode(item.Value); err != nil {
					return nil, fmt.Errorf("key %.80q: %w", keys[i], err)
				}
			}
			values = append(values, value)
		}
	}
	return values, nil
}

func (p Program[T]) table() runtime.Table[T] { return runtime.Table[T]{Prefix: p.Prefix} }

// A boundProgram is what a job's tasks share. None of them changes it.
type boundProgram[T any] struct {
	Program[T]
	g    *Graph
	keys []string // by vertex
}

func (b *boundProgram[T]) declare(v int) runtime.Keys {
	neighbors := b.g.Neighbors(Vertex(v))
	all := append(make([]string, 0, 1+len(neighbors)), b.keys[v])
	for _, u := range neighbors {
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

func (b *boundProgram[T]) run(tx *runtime.Tx, v int) error {
	s := &Scope[T]{Vertex: Vertex(v), Neighbors: b.g.Neighbors(Vertex(v)), program: b, tx: tx}
	err := b.Update(s)
	if s.err != nil { // whatever Update made of a failed read means nothing
		return s.err
	}
	return err
}
