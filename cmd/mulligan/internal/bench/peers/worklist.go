package main

import (
	"container/heap"
	"context"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
)

// A worklist gives each client its share of Mulligan's own partition, and others' tasks once it has none. It is in memory, so
// a peer schedules and steals across regions at no cost, where Mulligan pays for each.
type worklist struct {
	mu      sync.Mutex
	changed sync.Cond
	owners  []int
	queues  []queue
	waiting []bool
	// Tasks that have been added, that are queued, and that are queued or running.
	added, queued, open int
}

type entry struct {
	priority    float64
	order, task int
}

type queue []entry

func (q *queue) Len() int      { return len(*q) }
func (q *queue) Swap(i, j int) { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }
func (q *queue) Push(x any)    { *q = append(*q, x.(entry)) }

func (q *queue) Less(i, j int) bool {
	a, b := (*q)[i], (*q)[j]
	return a.priority < b.priority || a.priority == b.priority && a.order < b.order
}

func (q *queue) Pop() (last any) {
	last, *q = (*q)[len(*q)-1], (*q)[:len(*q)-1]
	return last
}

func (w *worklist) add(task int, priority float64) {
	if !w.waiting[task] {
		w.waiting[task], w.added, w.queued, w.open = true, w.added+1, w.queued+1, w.open+1
		heap.Push(&w.queues[w.owners[task]], entry{priority, w.added, task})
		w.changed.Signal()
	}
}

// take is false once the job is done, or ctx has ended.
func (w *worklist) take(ctx context.Context, client int) (task int, ok bool) {
	for w.queued == 0 && w.open > 0 && ctx.Err() == nil {
		w.changed.Wait()
	}
	if w.queued == 0 || ctx.Err() != nil {
		w.changed.Broadcast()
		return 0, false
	}
	for len(w.queues[client]) == 0 {
		client = (client + 1) % len(w.queues)
	}
	task = heap.Pop(&w.queues[client]).(entry).task
	w.waiting[task], w.queued = false, w.queued-1
	return task, true
}

func (j graphJob) runOn(ctx context.Context, g *graph.Graph, clients []client) (s bench.Sample, _ error) {
	n := g.Vertices()
	w := &worklist{owners: make([]int, n), queues: make([]queue, len(clients)), waiting: make([]bool, n)}
	w.changed.L = &w.mu
	partition, steps := graph.NewPartition(g, graph.ByStructure), make([]step, n)
	for v := range n {
		w.owners[v], steps[v] = partition.Place(v, len(clients)), step{[]int{v}, j.args(graph.Vertex(v))}
		for _, u := range g.Neighbors(graph.Vertex(v)) {
			steps[v].keys = append(steps[v].keys, int(u))
		}
		if j.first == nil {
			w.add(v, -1)
		}
	}
	for _, v := range j.first {
		w.add(v, -1)
	}

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var working sync.WaitGroup
	began := time.Now()
	for i, c := range clients {
		working.Go(func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			for task, ok := w.take(ctx, i); ok; task, ok = w.take(ctx, i) {
				w.mu.Unlock()
				done, err := c.update(ctx, j.program, steps[task])
				if w.mu.Lock(); err != nil {
					fail(err)
					continue
				}
				w.open, s.Tasks, s.Attempts = w.open-1, s.Tasks+1, s.Attempts+done.attempts
				for _, at := range done.wake {
					priority := 0.0
					if j.priority != nil {
						priority = j.priority(done.values, at)
					}
					w.add(steps[task].keys[at], priority)
				}
			}
		})
	}
	working.Wait()
	s.Seconds = time.Since(began).Seconds()
	return s, context.Cause(ctx)
}
