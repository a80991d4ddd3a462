// Package graph loads and generates the graphs that workloads run on.
//
// A [Graph] is immutable, so goroutines may share it, and has no loops or repeated
// edges. It is undirected and unweighted unless [Options] asks otherwise.
// Its vertices are numbered from 0 and keep the names that the input gave them.
// When every name is a plain integer (no plus sign or leading zero) the numbers
// follow numeric order, and otherwise the order of first appearance.
//
// # Input
//
// [Load] and [Read] tell the [Format], gzip, the encoding and the line endings
// from the content and the name; docs/formats.md has the rules. Repeated and
// reverse edges merge, keeping the least weight, and a loop is dropped but its
// vertex kept.
//
// Input is not misread in silence. An ambiguous file, a bad row or a size past a
// limit is an [*InputError]; whatever is merged, dropped or doubtful goes to
// [Options.Warn]. Each message is one line that is safe to print.
package graph

import (
	"bytes"
	"slices"
	"strconv"
	"sync"
)

// The limits on input. Each is checked before memory is spent past it.
const (
	MaxVertices  = 25_000_000
	MaxEdges     = 100_000_000 // counted before repeats merge
	MaxLineBytes = 1 << 20
	MaxNameBytes = 1 << 30 // of all distinct names together

	MaxGridSide         = 5_000
	MaxPowerLawVertices = 10_000_000
)

// A Vertex is an index into a Graph, from 0 to Vertices()-1.
type Vertex int32

// A Graph is a simple graph in compressed sparse rows.
type Graph struct {
	// adjacent[offsets[v]:offsets[v+1]] holds the neighbours of v in strictly
	// increasing order, never v itself. An undirected edge is there from both ends.
	offsets  []uint32
	adjacent []Vertex
	weights  []float64 // parallel to adjacent, or nil
	directed bool

	names     *nameList // nil where each vertex is named by its number plus firstName
	firstName int
	byName    func() []Vertex // set with names; sorts on first use, as few jobs look names up
}

func (g *Graph) setNames(names *nameList) {
	g.names = names
	g.byName = sync.OnceValue(func() []Vertex {
		order := make([]Vertex, names.len())
		for v := range order {
			order[v] = Vertex(v)
		}
		slices.SortFunc(order, func(u, v Vertex) int { return bytes.Compare(names.at(u), names.at(v)) })
		return order
	})
}

// Directed reports whether the edges are arcs, each listed only at its tail.
func (g *Graph) Directed() bool { return g.directed }

// Vertices returns the number of vertices.
func (g *Graph) Vertices() int { return max(len(g.offsets)-1, 0) }

// Edges returns the number of edges, each counted once, or of arcs if g is directed.
func (g *Graph) Edges() int {
	if g.directed {
		return len(g.adjacent)
	}
	return len(g.adjacent) / 2
}

// Name returns the input's own name for v. No two vertices share a name.
func (g *Graph) Name(v Vertex) string {
	if g.names == nil {
		return strconv.Itoa(int(v) + g.firstName)
	}
	return string(g.names.at(v))
}

// Find returns the vertex that has exactly the given name, if there is one.
func (g *Graph) Find(name string) (Vertex, bool) {
	target := []byte(name)
	if g.names == nil {
		n, ok := plainInteger(target)
		if v := int(n) - g.firstName; ok && v >= 0 && v < g.Vertices() {
			return Vertex(v), true
		}
		return 0, false
	}
	order := g.byName()
	i, ok := slices.BinarySearchFunc(order, target, func(v Vertex, target []byte) int { return bytes.Compare(g.names.at(v), target) })
	if !ok {
		return 0, false
	}
	return order[i], true
}

// Weights returns the weights of the edges to Neighbors(v), in the same order, or
// nil if the input had none or they were not kept. The caller must not change them.
func (g *Graph) Weights(v Vertex) []float64 {
	if g.weights == nil {
		return nil
	}
	start, end := g.offsets[v], g.offsets[v+1]
	return g.weights[start:end:end]
}

// Neighbors returns the neighbours of v in increasing order: in a directed graph,
// the heads of its arcs. The slice is the graph's own storage: the caller must
// not change its elements.
func (g *Graph) Neighbors(v Vertex) []Vertex {
	start, end := g.offsets[v], g.offsets[v+1]
	return g.adjacent[start:end:end]
}
