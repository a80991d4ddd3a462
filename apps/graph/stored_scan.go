package graph

import (
	"context"
	"fmt"
	"iter"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
)

// A StoredVertex is a vertex of a stored graph, with the number of edges out of it.
type StoredVertex struct {
	Name   string
	Degree int
}

// Vertices yields the vertices that the graph had at a stamp in the window, in order of name. An error comes last.
func (s *Stored) Vertices(ctx context.Context, at hlc.Stamp) iter.Seq2[StoredVertex, error] {
	return func(yield func(StoredVertex, error) bool) {
		err := s.scan(ctx, at, s.keys.Vertex(""), func(name string, value []byte) (bool, error) {
			degree, err := layout.ParseDegree(value)
			return err == nil && yield(StoredVertex{name, degree}, nil), err
		})
		if err != nil {
			yield(StoredVertex{}, err)
		}
	}
}

// Edges yields the edges that the graph had at a stamp in the window, in order of From and then of To. An undirected edge
// comes once, with the lesser name as From. An error comes last.
func (s *Stored) Edges(ctx context.Context, at hlc.Stamp) iter.Seq2[Edge, error] {
	return func(yield func(Edge, error) bool) {
		err := s.scan(ctx, at, s.keys.Edges(layout.Out), func(rest string, value []byte) (bool, error) {
			from, to := layout.SplitEdge(rest)
			if !s.Directed() && to < from {
				return true, nil
			}
			weight, err := layout.ParseWeight(value)
			return err == nil && yield(Edge{from, to, weight}, nil), err
		})
		if err != nil {
			yield(Edge{}, err)
		}
	}
}

// scan calls visit with each key under prefix, less that prefix, until visit returns false or an error.
func (s *Stored) scan(ctx context.Context, at hlc.Stamp, prefix string, visit func(rest string, value []byte) (more bool, _ error)) error {
	archive := s.cluster.Store().Archive()
	defer archive.Close()
	state, err := archive.At(ctx, at)
	if err != nil {
		return err
	}
	var entry []byte
	for item, err := range state.Range(ctx, kv.Range{Prefix: s.keys.Entry(), Limit: 1}) {
		if err != nil {
			return err
		}
		entry = item.Value // if that is the entry of a graph with a longer name, its ID differs
	}
	if err := s.checkEntry(entry, layout.Ready); err != nil {
		return err
	}
	for item, err := range state.Scan(ctx, prefix) {
		if err != nil {
			return err
		}
		more, err := visit(item.Key[len(prefix):], item.Value)
		if !more {
			return err
		}
	}
	return nil
}

// Snapshot reads into memory the whole graph as it stood at a stamp in the window. Its vertices are numbered as if they had
// been listed in a file in order of name. With directed false, a directed graph is read as undirected, and two opposite edges
// become one with the lesser weight.
func (s *Stored) Snapshot(ctx context.Context, at hlc.Stamp, directed bool) (*Graph, error) {
	names, numbers := new(csr.Names), map[string]csr.Vertex{}
	for v, err := range s.Vertices(ctx, at) {
		if err != nil {
			return nil, err
		}
		if names.Len() == MaxVertices || len(names.Text)+len(v.Name) > MaxNameBytes {
			return nil, s.tooLarge()
		}
		numbers[v.Name] = csr.Vertex(names.Len())
		names.Add([]byte(v.Name))
	}

	set := csr.EdgeSet{Directed: directed && s.Directed()}
	weighted := false
	for edge, err := range s.Edges(ctx, at) {
		if err != nil {
			return nil, err
		}
		if len(set.Edges) == MaxEdges {
			return nil, s.tooLarge()
		}
		from, hasFrom := numbers[edge.From]
		to, hasTo := numbers[edge.To]
		if !hasFrom || !hasTo {
			return nil, fmt.Errorf("the graph %q is damaged: it has an edge from %.80q to %.80q, but not both vertices", s.Name(), edge.From, edge.To)
		}
		set.Edges = append(set.Edges, csr.Edge{U: from, V: to})
		set.Weights = append(set.Weights, edge.Weight)
		weighted = weighted || edge.Weight != 1
	}
	if !weighted {
		set.Weights = nil
	}
	return wrap(build(ctx, names, set))
}

func (s *Stored) tooLarge() error {
	return fmt.Errorf("%w: the graph %q is too large to hold in memory, where the limits are %d vertices, %d edges and %d bytes of names",
		kv.ErrInvalid, s.Name(), MaxVertices, MaxEdges, MaxNameBytes)
}

// build renumbers the vertices if all their names are plain integers, and returns the rows.
func build(ctx context.Context, names *csr.Names, set csr.EdgeSet) (*csr.Graph, error) {
	order, err := names.NumericOrder(ctx)
	if err == nil && order != nil {
		err = names.Reorder(ctx, order, set.Edges)
	}
	if err != nil {
		return nil, err
	}
	rows, err := set.Build(ctx, names.Len())
	if err != nil {
		return nil, err
	}
	rows.Names = names
	return rows, nil
}
