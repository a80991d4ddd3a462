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
	clusterOf, clusters := l.cluster(maxSize)
	if clusters > l.vertices()*9/10 {
		owners = l.split(regions)
	} else {
		coarse := l.contract(clusterOf, clusters).partition(regions, maxSize)
		owners = clusterOf
		for v, c := range clusterOf {
			owners[v] = coarse[c]
		}
	}
	l.refine(owners, regions)
	return owners
}
