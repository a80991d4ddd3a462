package client

import (
	"container/heap"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A task that is scheduled on its parent's own client may start at once. One for another client goes there by way of
// the coordinator, as soon as that hears of the parent. Until the parent commits, the task's attempt
// counts as having read the parent's write, and so shares its fate.

// A parent is an attempt that has scheduled tasks on this client.
type parent struct {
	stamp  hlc.Stamp
	undone bool
}

// wanted reports whether there is still a reason to run t.
func (t *task) wanted() bool {
	if t.pending != nil {
		return t.pending.due()
	}
	t.parents = slices.DeleteFunc(t.parents, func(p *parent) bool { return p.undone })
	return t.original || len(t.parents) > 0
}

// schedule adds a reason to run a task. If it is waiting already, once is enough.
func (b *backlog) schedule(h protocol.Scheduled, p *parent) {
	if b.waiting == nil {
		b.waiting = make(map[int]*task, len(b.fresh))
		for _, id := range b.fresh {
			b.waiting[id] = nil
		}
	}
	t, waiting := b.waiting[h.Task]
	if !waiting {
		t = &task{id: h.Task, priority: h.Priority}
		b.waiting[h.Task] = t
		heap.Push(&b.scheduled, t)
	} else if t != nil && h.Priority < t.priority {
		t.priority = h.Priority
		heap.Fix(&b.scheduled, t.index)
	}
	if t != nil {
		t.parents = append(t.parents, p)
	}
}

// schedule hands on the tasks that a has scheduled, and returns those for other clients.
func (c *client) schedule(a *attempt, tasks []protocol.Scheduled) (elsewhere []protocol.Scheduled) {
	for _, h := range tasks {
		if h.Client != c.id && !c.keeps() {
			elsewhere = append(elsewhere, h)
			continue
		}
		if a.parent == nil {
			a.parent = &parent{stamp: a.stamp}
			c.parents = append(c.parents, a.parent)
		}
		c.backlog.schedule(h, a.parent)
	}
	return elsewhere
}

// adopt takes the tasks that another client's attempt has scheduled here.
func (c *client) adopt(stamp hlc.Stamp, tasks []protocol.Scheduled) {
	p := &parent{stamp: stamp}
	c.parents = append(c.parents, p)
	c.reg.observe(stamp.Time)
	for _, h := range tasks {
		c.backlog.schedule(h, p)
	}
}

// orphan takes back the tasks that adopt took.
func (c *client) orphan(stamp hlc.Stamp) {
	for _, p := range c.parents {
		p.undone = p.undone || p.stamp == stamp
	}
}

// lineage returns the read that ties an attempt of t to a parent whose fate is open. It is
// false if t has lost all its parents.
func (c *client) lineage(t *task) (read *monitor.Read, wanted bool) {
	if wanted = t.wanted(); !wanted || t.original {
		return nil, wanted
	} else if t.pending != nil {
		return t.pending.lineage(), true
	}
	eldest := slices.MinFunc(t.parents, func(p, q *parent) int { return p.stamp.Compare(q.stamp) })
	if !eldest.stamp.After(c.marks.Horizon) {
		return nil, true
	}
	// If this parent is undone and another is not, the attempt is lost and the task is not.
	return &monitor.Read{Key: c.run.wantKey(t.id), Version: eldest.stamp}, true
}
