// Package partition shares a graph's vertices among clients, so that few edges cross between them, and fewer between
// regions. The result is the same on every machine.
package partition

import "github.com/mulligan-kv/mulligan/apps/graph/internal/csr"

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
func (l *level) partition(regions []int, maxSize int32) []int32 {
	var owners []int32
	if coarse, clusterOf := l.coarsen(maxSize); coarse == nil {
		owners = l.split(regions)
	} else {
		owners = compose(clusterOf, coarse.partition(regions, maxSize))
	}
	l.refine(owners, regions)
	return owners
}

// coarsen returns the next level to keep and each vertex's place in that level, or nil if l hardly shrinks.
//
// Every level that is kept stays in memory until the way back. Merging the vertices of a graph with hubs removes few edges, so a
// large level is kept only if it has at most half of l's edges, or is the last.
func (l *level) coarsen(maxSize int32) (coarse *level, clusterOf []int32) {
	const smallLevel = 2 << 20 // arcs
	coarse, clusterOf = l.merge(maxSize)
	for coarse != nil && len(coarse.adjacent) > max(smallLevel, len(l.adjacent)/2) {
		coarser, next := coarse.merge(maxSize)
		if coarser == nil {
			break
		}
		coarse, clusterOf = coarser, compose(clusterOf, next)
	}
	return coarse, clusterOf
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
