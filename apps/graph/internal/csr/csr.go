// Package csr holds a graph in compressed sparse rows, which the readers build and the partitioner walks.
package csr

// A Vertex is an index into a graph.
type Vertex int32

// A Graph has no loops or repeated edges.
type Graph struct {
	// Adjacent[Offsets[v]:Offsets[v+1]] holds the neighbours of v in strictly
	// increasing order, never v itself. An undirected edge is there from both ends.
	Offsets  []uint32
	Adjacent []Vertex
	weights  []float64 // parallel to Adjacent, or nil
	Directed bool
	// Loops has the weight of each vertex's loops. It is nil unless those were kept.
	Loops []float64

	Names     *Names // nil where each vertex is named by its number plus FirstName
	FirstName int

	// Format and Columns tell how it was read, if it was.
	Format  string
	Columns []string
	// These say that the input had a direction or weights which were not kept.
	DroppedDirection, DroppedWeights bool
}

// Vertices returns the number of vertices.
func (g *Graph) Vertices() int { return max(len(g.Offsets)-1, 0) }

// Edges counts each edge once.
func (g *Graph) Edges() int {
	if g.Directed {
		return len(g.Adjacent)
	}
	return len(g.Adjacent) / 2
}

// Neighbors returns v's row.
func (g *Graph) Neighbors(v Vertex) []Vertex {
	start, end := g.Offsets[v], g.Offsets[v+1]
	return g.Adjacent[start:end:end]
}

// Weights returns those of v's row, or nil.
func (g *Graph) Weights(v Vertex) []float64 {
	if g.weights == nil {
		return nil
	}
	start, end := g.Offsets[v], g.Offsets[v+1]
	return g.weights[start:end:end]
}

// Sequence returns the first n vertices, in order.
func Sequence[V ~int32](n int) []V {
	all := make([]V, n)
	for v := range all {
		all[v] = V(v)
	}
	return all
}

// DropWeights leaves the graph without weights.
func (g *Graph) DropWeights() { g.weights, g.Loops = nil, nil }
