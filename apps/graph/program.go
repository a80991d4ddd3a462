package graph

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A Program is a graph algorithm that keeps a value of type T at each vertex, and updates one vertex at a time from the
// values around it. Write it as if no two updates ever overlapped. The same program runs on a [Graph] with
// [Program.Job], and follows a [Stored] graph with [Program.Follow].
type Program[T any] struct {
	// Name is the job's name, unless the graph has been given one with [Graph.Under].
	Name string
	// Prefix is the prefix of the keys that hold the values. Each key is Prefix and a vertex's name, and can be read as a
	// row of a [runtime.Table].
	Prefix string
	// Params identifies whatever decides the result besides the graph, such as a source vertex. The job can be resumed
	// only with the same Params.
	Params string
	// IgnoresOwn promises that Update never calls [Scope.Value], which saves fetching it. See also [Scope.Following].
	IgnoresOwn bool
	// WritesNeighbors allows [Scope.SetNeighbor], at the price of more locks where locks are taken.
	WritesNeighbors bool
	// ReadsIncoming fills in [Scope.Incoming], and ReadsDegrees allows [Scope.Degree].
	ReadsIncoming, ReadsDegrees bool
	// First, if not nil, lists the vertices to start with. Any other vertex is updated only when it is scheduled.
	First []Vertex
	// FirstNamed is First for vertices that are given by name, as those of a stored graph must be.
	FirstNamed []string
	// Update updates one vertex. It may be undone and repeated, so it must change nothing except through its Scope.
	Update func(*Scope[T]) error

	// The other fields matter only on a stored graph.

	// OnEdge is called for each edge that has been added, removed or given another weight. It schedules the vertices whose
	// values may now be wrong. An undirected edge has a call for each direction. Like Update, it may be undone and repeated.
	// Without OnEdge, every change has the whole result computed again.
	OnEdge func(*EdgeScope[T]) error
	// StartsOverOnRemoval has the whole result recomputed when a vertex is removed. Set it if a value can name a vertex
	// that is not a neighbour, since such a value would otherwise keep naming the removed vertex.
	StartsOverOnRemoval bool
	// Meaning says how [Stored.Values] shows a value.
	Meaning Meaning
}

// Job returns the job that runs p on g. Task v updates vertex v, and the tasks are placed
// [ByStructure] to begin with.
func (p Program[T]) Job(g *Graph) runtime.Job {
	b := &boundProgram[T]{Program: p, g: g, keys: make([]string, g.Vertices())}
	if p.ReadsIncoming {
		b.reversed = g.reverse()
	}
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
	if p.First != nil || p.FirstNamed != nil {
		job.First = []int{}
	}
	for _, v := range p.First {
		job.First = append(job.First, int(v))
	}
	for _, name := range p.FirstNamed {
		if v, ok := g.Find(name); ok {
			job.First = append(job.First, int(v))
		}
	}
	return job
}

// Values reads each vertex's value from the store. A vertex that has no value gets the argument absent.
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

// Gather converts an answer on a stored graph to the form that [Program.Values] returns, so that code which checks a
// result on a [Graph] can check an answer too. The answer must be complete, and g must be the [Stored.Snapshot] at its
// AsOf.
func (p Program[T]) Gather(g *Graph, answer []Value, absent T) ([]T, error) {
	if len(answer) != g.Vertices() {
		return nil, fmt.Errorf("the answer has %d vertices, and the graph %d", len(answer), g.Vertices())
	}
	values := slices.Repeat([]T{absent}, g.Vertices())
	for _, value := range answer {
		v, ok := g.Find(value.Vertex)
		if !ok {
			return nil, fmt.Errorf("the answer has the vertex %.80q, and the graph does not", value.Vertex)
		}
		data := []byte(value.JSON)
		if string(data) == "null" {
			continue
		}
		var err error
		if p.Meaning == AsVertex {
			data, err = numberIn(g, value)
		}
		if err == nil {
			values[v], err = p.table().Decode(data)
		}
		if err != nil {
			return nil, fmt.Errorf("the vertex %.80q: %w", value.Vertex, err)
		}
	}
	return values, nil
}

// numberIn returns, as JSON, the number that g has for the vertex which a value names.
func numberIn(g *Graph, value Value) ([]byte, error) {
	var name string
	if err := value.Decode(&name); err != nil {
		return nil, err
	}
	v, ok := g.Find(name)
	if !ok {
		return nil, fmt.Errorf("its value is %.80q, which is no vertex of the graph", name)
	}
	return strconv.AppendInt(nil, int64(v), 10), nil
}

func (p Program[T]) table() runtime.Table[T] { return runtime.Table[T]{Prefix: p.Prefix} }
