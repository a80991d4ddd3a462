// Package graph loads and generates the graphs that workloads run on.
//
// A [Graph] is simple, undirected and immutable, so goroutines may share it.
// Its vertices are numbered from 0 and keep the names that the input gave them.
// When every name is a plain integer (no plus sign or leading zero) the numbers
// follow numeric order, and otherwise the order of first appearance.
//
// # Edge lists
//
// [Read] takes one edge a row: two names, then an optional numeric weight and
// any further columns, which it ignores.
//
//	# Comments start with # or %.
//	1 2
//	2 "New York" 0.5
//
// The first row settles whether spaces, tabs, commas or semicolons separate the
// fields; it may be a header such as "source,target". Double quotes protect a
// name as they do in CSV. The content tells gzip, Unicode encodings and line
// endings. Repeated and reverse edges merge, and a loop is dropped but its
// vertex kept.
//
// Input is not misread in silence. Another format, a bad row or a size past a
// limit is an [*InputError]; whatever is merged, dropped or doubtful goes to
// [Options.Warn]. Each message is one line that is safe to print.
package graph

import "strconv"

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

// A Graph is a simple undirected graph in compressed sparse rows.
type Graph struct {
	// adjacent[offsets[v]:offsets[v+1]] holds the neighbours of v in strictly
	// increasing order, never v itself. Every edge is there from both ends.
	offsets  []uint32
	adjacent []Vertex
	names    *nameList // nil where each vertex is named by its number
}

// Vertices returns the number of vertices.
func (g *Graph) Vertices() int { return max(len(g.offsets)-1, 0) }

// Edges returns the number of edges, each counted once.
func (g *Graph) Edges() int { return len(g.adjacent) / 2 }

// Name returns the input's own name for v. No two vertices share a name.
func (g *Graph) Name(v Vertex) string {
	if g.names == nil {
		return strconv.Itoa(int(v))
	}
	return string(g.names.at(v))
}

// Neighbors returns the neighbours of v in increasing order. The slice is the
// graph's own storage: the caller must not change its elements.
func (g *Graph) Neighbors(v Vertex) []Vertex {
	start, end := g.offsets[v], g.offsets[v+1]
	return g.adjacent[start:end:end]
}
