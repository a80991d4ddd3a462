package partition

import (
	"container/heap"
	"math"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// A splitter cuts a level in two again and again: between regions first, then within each.
type splitter struct {
	*level
	regions []int   // by client
	owners  []int32 // the first of the clients that a vertex may still go to
	gain    []int32 // how much the cut would shrink if a vertex joined the growing side
}

func (l *level) split(regions []int) []int32 {
	s := splitter{l, regions, make([]int32, l.vertices()), make([]int32, l.vertices())}
	s.share(csr.Sequence[csr.Vertex](l.vertices()), 0, len(regions))
	return s.owners
}

// share gives members, whose owner is lo, to the clients from lo to hi-1.
func (s *splitter) share(members []csr.Vertex, lo, hi int) {
	if hi-lo == 1 || len(members) == 0 {
		return
	}
	mid := (lo + hi) / 2
	if firsts := Borders(s.regions[lo:hi]); len(firsts) > 0 {
		mid = lo + firsts[len(firsts)/2]
	}
	total := 0
	for _, v := range members {
		total += int(s.size[v])
	}
	target := (total*(hi-mid) + (hi-lo)/2) / (hi - lo)

	var best []csr.Vertex
	least, tries := math.MaxInt, min(s.rounds(16), len(members))
	for try := range tries {
		if side, cut := s.grow(members, try*len(members)/tries, target, int32(mid)); cut < least {
			best, least = side, cut
		}
		for _, v := range members {
			s.owners[v] = int32(lo)
		}
	}
	for _, v := range best {
		s.owners[v] = int32(mid)
	}
	s.share(slices.DeleteFunc(members, func(v csr.Vertex) bool { return s.owners[v] != int32(lo) }), lo, mid)
	s.share(best, mid, hi)
}

// grow moves members to a new owner, from members[seed] on and always the one that adds least
// to the cut, until their size is nearest to target.
func (s *splitter) grow(members []csr.Vertex, seed, target int, to int32) (side []csr.Vertex, cut int) {
	from := s.owners[members[0]]
	for _, v := range members {
		s.gain[v] = 0
		for arc := s.offsets[v]; arc < s.offsets[v+1]; arc++ {
			if s.owners[s.adjacent[arc]] == from {
				s.gain[v] -= s.strengthAt(arc)
			}
		}
	}
	var next frontier
	for size := 0; len(side) < len(members); {
		var v csr.Vertex
		if len(next) > 0 {
			v = heap.Pop(&next).(candidate).vertex
		} else { // a new component
			v, seed = members[seed], (seed+1)%len(members)
		}
		if s.owners[v] != from {
			continue
		}
		if 2*size+int(s.size[v]) > 2*target {
			break
		}
		s.owners[v], side = to, append(side, v)
		size, cut = size+int(s.size[v]), cut-int(s.gain[v])
		for arc := s.offsets[v]; arc < s.offsets[v+1]; arc++ {
			if u := s.adjacent[arc]; s.owners[u] == from {
				s.gain[u] += 2 * s.strengthAt(arc)
				heap.Push(&next, candidate{u, s.gain[u]})
			}
		}
	}
	return side, cut
}

type candidate struct {
	vertex csr.Vertex
	gain   int32
}

// A frontier is a heap with the greatest gain on top. Gains only rise, so a vertex's
// older entries surface after its newest, and need no removing.
type frontier []candidate

func (f frontier) Len() int           { return len(f) }
func (f frontier) Less(i, j int) bool { return f[i].gain > f[j].gain }
func (f frontier) Swap(i, j int)      { f[i], f[j] = f[j], f[i] }
func (f *frontier) Push(c any)        { *f = append(*f, c.(candidate)) }

func (f *frontier) Pop() any {
	last := (*f)[len(*f)-1]
	*f = (*f)[:len(*f)-1]
	return last
}

// refine moves single vertices to the client that they are most tied to, where both clients
// stay within 3% of the mean.
func (l *level) refine(owners []int32, region []int) {
	clients := len(region)
	const regionCost = 3 // of an edge between regions, on top of the 1 between clients
	most := max(l.total*103/100/clients, (l.total+clients-1)/clients)
	least := min(l.total*97/100/clients+1, l.total/clients)
	load, byRegion := make([]int, clients), make([]int, slices.Max(region)+1)
	for v, owner := range owners {
		load[owner] += int(l.size[v])
	}
	ties := newTally(clients)
	for round, moved := l.rounds(12), true; round > 0 && moved; round-- {
		moved = false
		for v, own := range owners {
			size := int(l.size[v])
			if load[own]-size < least {
				continue
			}
			ties.add(l, v, owners)
			clear(byRegion)
			for _, c := range ties.groups {
				byRegion[region[c]] += int(ties.sum[c])
			}
			pull := func(c int32) int { return int(ties.sum[c]) + regionCost*byRegion[region[c]] }
			best := own
			load[own] -= size
			for _, c := range ties.groups {
				if gain := pull(c) - pull(best); load[c]+size <= most && (gain > 0 || gain == 0 && load[c] < load[best]) {
					best = c
				}
			}
			load[best] += size
			owners[v], moved = best, moved || best != own
			ties.reset()
		}
	}
}
