package graph

import (
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// Stats describes a graph as simple and undirected, whatever direction it kept.
type Stats struct {
	Vertices   int `json:"vertices"`
	Edges      int `json:"edges"`
	MaxDegree  int `json:"max_degree"`
	Components int `json:"components"`
}

// Stats counts them afresh, in one pass over the edges.
func (g *Graph) Stats() Stats {
	s := Stats{Vertices: g.Vertices(), Components: g.Vertices()}
	degree, parent := make([]int32, s.Vertices), csr.Sequence[Vertex](s.Vertices)
	root := func(v Vertex) Vertex {
		for parent[v] != v {
			parent[v] = parent[parent[v]]
			v = parent[v]
		}
		return v
	}
	for v := range Vertex(s.Vertices) {
		for _, u := range g.Neighbors(v) {
			if u < v && (!g.Directed() || g.hasArc(u, v)) {
				continue // counted from u
			}
			s.Edges++
			degree[u]++
			degree[v]++
			s.MaxDegree = max(s.MaxDegree, int(degree[u]), int(degree[v]))
			if a, b := root(u), root(v); a != b {
				parent[max(a, b)] = min(a, b)
				s.Components--
			}
		}
	}
	return s
}

func (g *Graph) hasArc(tail, head Vertex) bool {
	_, found := slices.BinarySearch(g.Neighbors(tail), head)
	return found
}
