package repair

import (
	"cmp"
	"container/heap"
	"math"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
)

// A worklist finds the vertices that have one mark. The marks are in the rows, so the list itself may forget.
//
// While the marked vertices are few, it keeps their names in a heap, and they run in order of priority. Once they are many,
// it drops the heap and sweeps over all the vertices in order of name. That bounds its memory, and lets one scan fetch
// the edges of many vertices.
type worklist struct {
	mark result.Mark

	heap   entries
	pushes int
	// overflowed says that some marked vertices are not listed, and that no sweep is going to reach them.
	overflowed bool

	// A sweep has listed the vertices up to swept. page has the marked ones among the last of those, which run before the heap.
	sweeping bool
	swept    string
	page     []entry
}

type entry struct {
	name     string
	priority float64
	order    int
	// fetched is one more than the cache's count of rotations when the vertex's surroundings were last fetched.
	fetched int
}

func (w *worklist) hasWork() bool { return len(w.heap) > 0 || w.sweeping || w.overflowed }

func (w *worklist) overflow() { w.heap, w.overflowed = nil, true }

// mark has v run from a worklist. Marks that find it still waiting merge, with the lowest priority.
func (r *repairer) mark(w *worklist, v *vertex, priority float64) {
	if v.Marks&w.mark != 0 && priority >= v.priority {
		return
	}
	r.rows.touch(v)
	v.Marks |= w.mark
	v.priority = priority
	switch {
	case w.overflowed, w.sweeping && v.name > w.swept:
	case len(w.heap) >= r.heapLimit():
		w.overflow()
	default:
		w.pushes++
		heap.Push(&w.heap, entry{name: v.name, priority: priority, order: w.pushes})
	}
}

// heapLimit returns how many entries a worklist's heap may hold. Past an eighth of a large graph, a sweep is cheaper.
func (r *repairer) heapLimit() int {
	const cacheBytesPerEntry = 2 << 10 // which keeps the heaps to a small share of the job's memory
	worthwhile := max(r.rows.round.Vertices/8, 4<<10)
	affordable := max(r.CacheBytes/cacheBytesPerEntry, 1)
	return min(worthwhile, affordable)
}

// runNext takes one step towards emptying w: it runs a task, or lists more of a sweep.
func (r *repairer) runNext(w *worklist, run func(*Task) error) error {
	var upcoming []entry
	switch {
	case len(w.page) > 0:
		upcoming = w.page
	case w.sweeping:
		return r.sweepPage(w)
	case w.overflowed:
		w.overflowed, w.sweeping, w.swept = false, true, ""
		return nil
	default:
		upcoming = w.heap // whose first entries are among its least
	}

	task, ready := r.cachedTask(upcoming[0].name, w.mark)
	if !ready {
		return r.fetchAhead(upcoming, w.mark)
	}
	if len(w.page) > 0 {
		w.page = w.page[1:]
	} else {
		heap.Pop(&w.heap)
	}
	if task == nil {
		return nil
	}
	r.rows.touch(task.self)
	task.self.Marks &^= w.mark
	task.self.priority = math.Inf(1)
	return run(task)
}

// sweepPage lists the marked vertices among the next few.
func (r *repairer) sweepPage(w *worklist) error {
	at := r.rows.round.AsOf
	listed, err := r.edges.vertices(at, w.swept)
	if err != nil {
		return err
	}
	if len(listed) == 0 {
		w.sweeping = false
		return nil
	}
	w.swept = listed[len(listed)-1].name

	names := make([]string, len(listed))
	for i, v := range listed {
		names[i] = v.name
	}
	vertices, err := r.rows.load(names)
	if err != nil {
		return err
	}
	var uncached []string
	for _, v := range vertices {
		if v.Marks&w.mark == 0 {
			continue
		}
		w.page = append(w.page, entry{name: v.name})
		if _, cached := r.edges.lists.get(v.name); !cached {
			uncached = append(uncached, v.name)
		}
	}
	const skippable = 8 // vertices, whose edges cost as much to pass over as one more request does
	if len(uncached)*skippable < len(listed) {
		return nil
	}
	return r.edges.loadRun(at, uncached)
}

// fetchAhead brings into the cache what the first of the upcoming tasks reads, and what the next few do.
func (r *repairer) fetchAhead(upcoming []entry, mark result.Mark) error {
	const mostTasks, mostRows = 256, 16 << 10
	now := 1 + r.rows.rotations
	var names []string
	for i := range upcoming[:min(len(upcoming), mostTasks)] {
		if e := &upcoming[i]; i == 0 || e.fetched != now {
			e.fetched = now
			names = append(names, e.name)
		}
	}
	vertices, err := r.rows.load(names)
	if err != nil {
		return err
	}
	names = names[:0]
	for _, v := range vertices {
		if v.Marks&mark != 0 {
			names = append(names, v.name)
		}
	}
	lists, err := r.edges.load(r.rows.round.AsOf, names)
	if err != nil {
		return err
	}
	names = names[:0]
	for _, list := range lists {
		for _, a := range slices.Concat(list.out, list.in) {
			names = append(names, a.neighbor)
		}
		if len(names) >= mostRows {
			break
		}
	}
	_, err = r.rows.load(names)
	return err
}

// entries is a heap, with the lowest priority first and equal ones in the order that they came.
type entries []entry

func (h entries) Len() int      { return len(h) }
func (h entries) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *entries) Push(e any)   { *h = append(*h, e.(entry)) }

func (h entries) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(h[i].priority, h[j].priority), cmp.Compare(h[i].order, h[j].order)) < 0
}

func (h *entries) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil // the caller has looked at it already
}
