// Package partition shares a graph's vertices among clients, so that few edges cross between them, and fewer between
// regions. The result is the same on every machine.
package partition

import (
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// ByStructure returns each vertex's client, given each client's region.
func ByStructure(g *csr.Graph, regions []int) []int32 {
	// Splitting misses each share by at most one and a half clusters, which is thus 3%.
	const clustersPerClient = 50
	return finestLevel(g).partition(regions, int32(g.Vertices()/len(regions)/clustersPerClient))
}

// Borders returns the first client of each region but the first.
func Borders(regions []int) (firsts []int) {
	for client := 1; client < len(regions); client++ {
		if regions[client] != regions[client-1] {
			firsts = append(firsts, client)
		}
	}
	return firsts
}

// partition is the multilevel method: merge the vertices into clusters of at most maxSize,
// split the small graph that is left, and improve the split at each level on the way back.
// It uses integers only, so that machines cannot disagree on it.
//
// Merging the vertices of a graph with hubs removes few edges, so all its levels together would take many times the graph's memory.
// A large level is therefore dropped, and made again from l on the way back.
func (l *level) partition(regions []int, maxSize int32) []int32 {
	const largestKept = 2 << 20 // arcs
	// merges[i] has the place of each vertex of level i in the next level. kept[i] is level i, or nil if that was dropped.
	var merges [][]int32
	var kept []*level
	current := l
	for {
		coarse, clusterOf := current.merge(maxSize)
		if coarse == nil {
			break
		}
		if current != l && len(current.adjacent) > largestKept {
			current = nil
		}
		merges, kept = append(merges, clusterOf), append(kept, current)
		current = coarse
	}

	owners := current.split(regions)
	current.refine(owners, regions)
	for i, fine := range slices.Backward(kept) {
		if fine == nil {
			fine = l.remake(merges[:i], len(merges[i]))
		}
		owners = compose(merges[i], owners)
		fine.refine(owners, regions)
	}
	return owners
}

// remake returns the level of so many vertices that merges lead to from l.
func (l *level) remake(merges [][]int32, vertices int) *level {
	clusterOf := csr.Sequence[int32](l.vertices())
	for _, next := range merges {
		clusterOf = compose(clusterOf, next)
	}
	return l.contract(clusterOf, vertices)
}

// merge returns the level of l's clusters and each vertex's cluster, or nil if there would be nearly as many clusters as vertices.
func (l *level) merge(maxSize int32) (*level, []int32) {
	clusterOf, clusters := l.cluster(maxSize)
	if clusters > l.vertices()*9/10 {
		return nil, nil
	}
	return l.contract(clusterOf, clusters), clusterOf
}

// compose replaces each element of first with what second has at that index, and returns first.
func compose(first, second []int32) []int32 {
	for v, c := range first {
		first[v] = second[c]
	}
	return first
}
