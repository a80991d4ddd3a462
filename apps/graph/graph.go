// Package graph runs graph algorithms on Mulligan.
//
// Write an algorithm as a [Program], which updates one vertex at a time from its neighbours. A program runs on two
// kinds of graph:
//   - A [Graph] is fixed, and is held in memory. Get one from [Load], and run the program with [Program.Job].
//   - A [Stored] graph lives in the store, where transactions change it. [Program.Follow] keeps the program's values
//     right as it changes; docs/live.md explains how.
//
// A Graph is immutable, so goroutines may share it. It has no loops or repeated edges, and is undirected and unweighted
// unless [Options] asks otherwise. Its vertices are numbered from 0, and keep the names that the input gave them. If
// every name is a plain integer, with no plus sign or leading zero, the numbers follow numeric order. Otherwise they
// follow the order of first appearance.
//
// # Input
//
// [Load] and [Read] recognise the [Format], the compression, the encoding and the line endings from the content and the
// name; docs/formats.md has the rules. Repeated and reversed edges are merged into one, which keeps the smallest
// weight. A loop is dropped, but its vertex is kept.
//
// Input is never misread silently. An ambiguous file, a bad row or a size past a limit gives an [*InputError]. Whatever
// is merged, dropped or doubtful is reported to [Options.Warn]. Each message is one line that is safe to print.
package graph

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unsafe"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/formats"
)

// The limits on input. Each is checked before memory is spent past it.
const (
	MaxVertices  = formats.MaxVertices  // 25 million
	MaxEdges     = formats.MaxEdges     // 100 million, counted before repeats merge
	MaxLineBytes = formats.MaxLineBytes // 1 MiB, of a line that holds one edge
	MaxRowBytes  = formats.MaxRowBytes  // 128 MiB, of one that holds all of a vertex's
	MaxIdleBytes = formats.MaxIdleBytes // 256 MiB, once unpacked, with no vertex or edge among them
	MaxNesting   = formats.MaxNesting   // 100 levels of XML, JSON, GML or DOT
	MaxNameBytes = formats.MaxNameBytes // 1 GiB of all distinct names together

	MaxGridSide         = formats.MaxGridSide         // 5,000
	MaxPowerLawVertices = formats.MaxPowerLawVertices // 10 million
)

// A Vertex is an index into a Graph, from 0 to Vertices()-1.
type Vertex int32

// A Graph is a simple graph in compressed sparse rows.
type Graph struct {
	rows   csr.Graph
	byName func() []Vertex // sorts on first use, as few jobs look names up
	under  string          // see Under
}

func wrap(rows *csr.Graph, err error) (*Graph, error) {
	if bad, ok := errors.AsType[*formats.InputError](err); ok {
		return nil, (*InputError)(bad)
	} else if err != nil {
		return nil, err
	}
	return &Graph{rows: *rows, byName: sync.OnceValue(func() []Vertex {
		order := csr.Sequence[Vertex](rows.Vertices())
		slices.SortFunc(order, func(u, v Vertex) int {
			if rows.Names == nil {
				return strings.Compare(strconv.Itoa(int(u)+rows.FirstName), strconv.Itoa(int(v)+rows.FirstName))
			}
			return bytes.Compare(rows.Names.At(csr.Vertex(u)), rows.Names.At(csr.Vertex(v)))
		})
		return order
	})}, nil
}

// Directed reports whether the edges are arcs, each listed only at its tail.
func (g *Graph) Directed() bool { return g.rows.Directed }

// Vertices returns the number of vertices.
func (g *Graph) Vertices() int { return g.rows.Vertices() }

// Edges returns the number of edges, each counted once, or of arcs if g is directed.
func (g *Graph) Edges() int { return g.rows.Edges() }

// Name returns the input's own name for v. No two vertices share a name.
func (g *Graph) Name(v Vertex) string {
	if g.rows.Names == nil {
		return strconv.Itoa(int(v) + g.rows.FirstName)
	}
	return string(g.rows.Names.At(csr.Vertex(v)))
}

// Find returns the vertex that has exactly the given name, if there is one.
func (g *Graph) Find(name string) (Vertex, bool) {
	target := []byte(name)
	if g.rows.Names == nil {
		n, ok := csr.PlainInteger(target)
		if v := int(n) - g.rows.FirstName; ok && v >= 0 && v < g.Vertices() {
			return Vertex(v), true
		}
		return 0, false
	}
	order := g.byName()
	i, ok := slices.BinarySearchFunc(order, target, func(v Vertex, target []byte) int { return bytes.Compare(g.rows.Names.At(csr.Vertex(v)), target) })
	if !ok {
		return 0, false
	}
	return order[i], true
}

// Weights returns the weights of the edges to Neighbors(v), in the same order, or
// nil if the input had none or they were not kept. The caller must not change them.
func (g *Graph) Weights(v Vertex) []float64 { return g.rows.Weights(csr.Vertex(v)) }

// Neighbors returns the neighbours of v in increasing order: in a directed graph,
// the heads of its arcs. The slice is the graph's own storage: the caller must
// not change its elements.
func (g *Graph) Neighbors(v Vertex) []Vertex {
	row := g.rows.Neighbors(csr.Vertex(v))
	return unsafe.Slice((*Vertex)(unsafe.SliceData(row)), len(row)) // the two types differ only in name
}

// Loop returns the weight of v's loops together. It is zero unless g was read with [Options.Summed]. Loops are not among the Neighbors.
func (g *Graph) Loop(v Vertex) float64 {
	if g.rows.Loops == nil {
		return 0
	}
	return g.rows.Loops[v]
}

// Unweighted returns g without its weights.
func (g *Graph) Unweighted() *Graph {
	plain := *g
	plain.rows.DropWeights()
	return &plain
}
