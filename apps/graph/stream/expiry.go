package stream

import (
	"container/heap"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
)

// An expiry turns sightings of edges into changes. It holds the edges that were last seen less than span before the newest sighting.
type expiry struct {
	span     time.Duration
	directed bool

	newest time.Time // meaningful once alive is not empty, which it then never is again
	alive  map[[2]string]*liveEdge
	byAge  edgeHeap // has the same edges as alive
}

type liveEdge struct {
	ends [2]string // in order of name, unless the graph is directed
	seen time.Time // its latest sighting
	slot int       // in the heap
}

func newExpiry(span time.Duration, directed bool) *expiry {
	return &expiry{span: span, directed: directed, alive: map[[2]string]*liveEdge{}}
}

// isExpired reports whether an edge that was last seen at this time is gone by now.
func (x *expiry) isExpired(seen time.Time) bool {
	return len(x.alive) > 0 && !seen.After(x.newest.Add(-x.span))
}

// see notes a sighting, which must not have expired. It emits the removals that its time brings, and then any addition.
func (x *expiry) see(from, to string, at time.Time, emit func(graph.Change) error) error {
	if len(x.alive) == 0 || at.After(x.newest) {
		x.newest = at
	}
	ends := [2]string{from, to}
	if !x.directed && to < from {
		ends = [2]string{to, from}
	}
	edge, known := x.alive[ends]
	switch {
	case !known:
		edge = &liveEdge{ends: ends, seen: at}
		x.alive[ends] = edge
		heap.Push(&x.byAge, edge)
	case at.After(edge.seen):
		edge.seen = at
		heap.Fix(&x.byAge, edge.slot)
	}
	for x.isExpired(x.byAge[0].seen) {
		old := heap.Pop(&x.byAge).(*liveEdge)
		delete(x.alive, old.ends)
		if err := emit(graph.Change{From: old.ends[0], To: old.ends[1], Remove: true}); err != nil {
			return err
		}
	}
	if known {
		return nil
	}
	return emit(graph.Change{From: from, To: to, Weight: 1})
}

// An edgeHeap is a [heap.Interface] with the edge that has been unseen for longest at the top.
type edgeHeap []*liveEdge

func (h edgeHeap) Len() int           { return len(h) }
func (h edgeHeap) Less(i, j int) bool { return h[i].seen.Before(h[j].seen) }

func (h edgeHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i, j
}

func (h *edgeHeap) Push(x any) {
	edge := x.(*liveEdge)
	edge.slot = len(*h)
	*h = append(*h, edge)
}

func (h *edgeHeap) Pop() any {
	last := len(*h) - 1
	edge := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return edge
}
