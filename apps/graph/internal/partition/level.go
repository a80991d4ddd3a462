package partition

import (
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// A level is an undirected graph whose vertices stand for clusters of the original's.
type level struct {
	offsets  []uint32
	adjacent []csr.Vertex
	strength []int32 // original edges behind each of adjacent; nil if 1 each
	size     []int32 // original vertices in each vertex
	total    int     // the sum of size
}

func finestLevel(g *csr.Graph) *level {
	n := g.Vertices()
	l := &level{offsets: g.Offsets, adjacent: g.Adjacent, size: slices.Repeat([]int32{1}, n), total: n}
	if !g.Directed {
		return l
	}
	// An arc makes its ends share keys whichever way it points.
	l.offsets, l.adjacent = make([]uint32, n+1), make([]csr.Vertex, 2*len(g.Adjacent))
	for _, u := range g.Adjacent {
		l.offsets[u+1]++
	}
	for v := range n {
		l.offsets[v+1] += l.offsets[v] + uint32(len(g.Neighbors(csr.Vertex(v))))
	}
	next := slices.Clone(l.offsets)
	for v := range csr.Vertex(n) {
		for _, u := range g.Neighbors(v) {
			l.adjacent[next[v]], l.adjacent[next[u]] = u, v
			next[v]++
			next[u]++
		}
	}
	return l
}

func (l *level) vertices() int { return len(l.size) }

func (l *level) strengthAt(arc uint32) int32 {
	if l.strength == nil {
		return 1
	}
	return l.strength[arc]
}

// rounds returns how often to repeat a pass over l: up to most, where that is cheap.
func (l *level) rounds(most int) int {
	const budget = 8 << 20 // vertices and arcs visited
	return max(1, min(most, budget/(l.vertices()+len(l.adjacent))))
}

// A tally sums the strength of edges by the group that they lead to.
type tally struct {
	sum    []int32
	groups []int32 // those whose sum is not zero
}

func newTally(groups int) *tally { return &tally{sum: make([]int32, groups)} }

func (t *tally) add(l *level, v int, groupOf []int32) {
	for arc := l.offsets[v]; arc < l.offsets[v+1]; arc++ {
		group := groupOf[l.adjacent[arc]]
		if t.sum[group] == 0 {
			t.groups = append(t.groups, group)
		}
		t.sum[group] += l.strengthAt(arc)
	}
}

func (t *tally) reset() {
	for _, group := range t.groups {
		t.sum[group] = 0
	}
	t.groups = t.groups[:0]
}

// cluster has each vertex join the cluster with room that it is most tied to. Matching
// pairs instead would take three times the levels, and stall on a social graph's hubs.
func (l *level) cluster(maxSize int32) (clusterOf []int32, clusters int) {
	const growth = 12 // of the mean size, in one level
	n := l.vertices()
	maxSize = min(maxSize, int32(growth*l.total/n))
	clusterOf = csr.Sequence[int32](n)
	load, ties := slices.Clone(l.size), newTally(n)
	for range l.rounds(3) {
		for v, size := range l.size {
			ties.add(l, v, clusterOf)
			best := clusterOf[v]
			load[best] -= size
			for _, c := range ties.groups {
				if gain := ties.sum[c] - ties.sum[best]; gain >= 0 && load[c]+size <= maxSize && (gain > 0 || load[c] < load[best]) {
					best = c
				}
			}
			clusterOf[v] = best
			load[best] += size
			ties.reset()
		}
	}
	l.groupLoners(clusterOf, load, maxSize)

	number := make([]int32, n) // from 1
	for v, c := range clusterOf {
		if number[c] == 0 {
			clusters++
			number[c] = int32(clusters)
		}
		clusterOf[v] = number[c] - 1
	}
	return clusterOf, clusters
}

// groupLoners merges lone vertices that have no edge, or one edge to the same cluster.
// Otherwise the leaves of a full hub would stay at every level.
func (l *level) groupLoners(clusterOf, load []int32, maxSize int32) {
	open := map[int32]int32{} // the cluster being filled, by the one that it hangs from
	for v, size := range l.size {
		own, degree := clusterOf[v], l.offsets[v+1]-l.offsets[v]
		if load[own] != size || degree > 1 {
			continue
		}
		hub := int32(-1)
		if degree == 1 {
			hub = clusterOf[l.adjacent[l.offsets[v]]]
		}
		if c, ok := open[hub]; ok && load[c]+size <= maxSize {
			clusterOf[v], load[c], load[own] = c, load[c]+size, 0
		} else {
			open[hub] = own
		}
	}
}

// contract returns the level that has a vertex for each cluster.
func (l *level) contract(clusterOf []int32, clusters int) *level {
	coarse := &level{
		offsets: make([]uint32, 1, clusters+1), size: make([]int32, clusters), total: l.total,
		adjacent: make([]csr.Vertex, 0, len(l.adjacent)), strength: make([]int32, 0, len(l.adjacent)),
	}
	// Each cluster's members are a linked list, which -1 ends.
	first, next := slices.Repeat([]int32{-1}, clusters), make([]int32, l.vertices())
	for v, c := range clusterOf {
		first[c], next[v] = int32(v), first[c]
		coarse.size[c] += l.size[v]
	}
	ties := newTally(clusters)
	for c, v := range first {
		for ; v >= 0; v = next[v] {
			ties.add(l, int(v), clusterOf)
		}
		for _, other := range ties.groups {
			if int(other) != c {
				coarse.adjacent, coarse.strength = append(coarse.adjacent, csr.Vertex(other)), append(coarse.strength, ties.sum[other])
			}
		}
		coarse.offsets = append(coarse.offsets, uint32(len(coarse.adjacent)))
		ties.reset()
	}
	return coarse
}
