package client

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// Tasks on one client never lose to each other, and tasks on several run side by side. Which is worth more shows only as the
// job runs, so tasks move. A client that loses so much that one client alone would outrun all those like it retires for a while,
// and hands its tasks to the job's first client, the hub. One with a long backlog hands half to a client that is idle.
//
// A handover is an attempt that does nothing but schedule the tasks. So if it is undone, they come back, and what the other
// client made of them is undone too.

const (
	hub = 0
	// The others begin with this reach, since all that they do before the first verdict may be for nothing.
	firstReach   = 32
	maxHandedOut = 1 << 16 // in one handover
	// A backlog that takes no longer than this, or than two decisions, is not worth sharing.
	shortBacklog = 50 * time.Millisecond
)

// productivity is how much of a client's recent time has gone into attempts that stand.
type productivity struct {
	since       time.Time
	stood, lost float64
	cost        time.Duration // of an attempt, apart from fetching its declared keys
}

func (p *productivity) stamped(now time.Time, cost, decision time.Duration) {
	if p.since.IsZero() {
		p.since, p.cost = now.Add(-cost), cost
	}
	// An attempt that was held up says little of the next, and so counts as no more than twice the usual.
	p.cost += (min(cost, 2*p.cost+time.Microsecond) - p.cost) / 8
	if p.stood++; now.Sub(p.since) > 8*decision {
		p.since, p.stood, p.lost = now.Add(-now.Sub(p.since)/2), p.stood/2, p.lost/2
	}
}

func (p *productivity) undone() { p.stood, p.lost = p.stood-1, p.lost+1 }

// time returns how long so many attempts take. A little of the cost is not the worker's, and so is not measured.
func (p *productivity) time(attempts float64) time.Duration {
	return time.Duration(attempts * float64(p.cost+5*time.Microsecond))
}

// A role is a client's part in moving tasks.
type role struct {
	productivity
	retiredUntil time.Time
	retirements  int
	gathers      bool      // it is the hub, and has taken over tasks
	taker        int       // an idle client, or none
	shared       hlc.Stamp // its last handover
}

// moves reports whether the job's tasks may leave the clients that they were placed on.
func (r *run) moves() bool {
	return r.Movable && r.Mode == Optimistic && r.Rollback == protocol.Selective && r.Repeat == 0 && !r.service
}

func (c *client) retired(now time.Time) bool { return now.Before(c.role.retiredUntil) }

// reconsider retires the client if that is likely to pay. It is called after a loss to another's write.
func (c *client) reconsider(now time.Time) {
	r := &c.role
	if !c.run.moves() || c.id == hub || c.retired(now) || r.lost < 2 || r.time(r.stood*float64(len(c.run.plan.Regions))) > now.Sub(r.since) {
		return
	}
	c.retire(now)
}

// superfluous reports whether the client is waiting for its first verdict, in a job that the hub could finish in a few more.
// Where some region has no replica of a key, the hub may be far from it.
func (c *client) superfluous() bool {
	return c.id != hub && c.session.N() >= len(c.run.fabric.Map.Regions) &&
		c.role.retirements == 0 && c.reach == firstReach && c.undecided() >= firstReach && c.role.time(float64(c.run.Tasks)) < 2*c.short()
}

func (c *client) retire(now time.Time) {
	r := &c.role
	r.retiredUntil, r.retirements = now.Add(c.short()<<min(2+r.retirements, 12)), r.retirements+1
	r.productivity = productivity{}
}

func (c *client) short() time.Duration { return max(2*c.decision, shortBacklog) }

// keeps reports whether a task that is scheduled for another client had better run on this one.
func (c *client) keeps() bool {
	return c.run.moves() && (c.role.gathers || c.role.time(float64(c.backlog.len())) < c.short())
}

// wantsWork reports whether the client would take another's tasks.
func (c *client) wantsWork(now time.Time) bool {
	return c.run.moves() && c.id < len(c.run.plan.Regions) && c.watch == nil && !c.stopping && !c.attempting && c.backlog.empty() && !c.retired(now)
}

// burdened reports whether it has some to spare.
func (c *client) burdened() bool {
	n := c.backlog.len()
	return c.run.moves() && n > 1 && !c.role.shared.After(c.marks.Decided) && c.role.time(float64(n)) > 2*c.short()
}

// share hands tasks over if the time has come.
func (c *client) share(now time.Time) {
	s, r := &c.reg, &c.role
	if !c.run.moves() || c.stopping || s.leaving || s.untidy || s.frozen || s.turn == protocol.TurnWait {
		return
	}
	if c.superfluous() {
		c.retire(now)
	}
	// A parent that may yet be doomed would take the whole handover with it.
	settled := func(t *task) bool {
		return t.original || slices.ContainsFunc(t.parents, func(p *parent) bool { return !p.stamp.After(c.marks.Decided) })
	}
	switch {
	case c.retired(now):
		c.handOver(hub, c.backlog.extract(maxHandedOut, true, settled))
	case r.taker != protocol.Nobody && c.burdened():
		c.handOver(r.taker, c.backlog.extract(min(c.backlog.len()/2, maxHandedOut), false, settled))
		r.taker, r.gathers = protocol.Nobody, false
	}
}

func (c *client) handOver(to int, tasks []*task) {
	if len(tasks) == 0 {
		return
	}
	slices.SortFunc(tasks, func(t, u *task) int { return cmp.Compare(t.id, u.id) })
	a := &attempt{task: &task{id: -1}, handed: tasks, stamp: c.reg.stamp(), stamped: time.Now()}
	report := protocol.AttemptReport{Attempt: monitor.Attempt{Stamp: a.stamp}, Task: a.task.id, Floor: c.floor(c.marks.Settled)}
	for _, t := range tasks {
		if read, _ := c.lineage(t); read != nil {
			a.reads = append(a.reads, *read)
		}
		h := protocol.Scheduled{Client: to, Task: t.id, Priority: t.priority}
		if t.dropped = true; t.original {
			h.Priority = math.Inf(-1)
		}
		report.Scheduled = append(report.Scheduled, h)
	}
	report.Reads = a.reads
	c.report(a, report)
	c.role.shared = a.stamp
}

// takeBack undoes a handover.
func (c *client) takeBack(a *attempt) { c.backlog.ready = append(c.backlog.ready, a.handed...) }

// gather readies the hub for the tasks of a client that has retired, whose conflicts with it are now over.
func (c *client) gather() {
	c.role.gathers, c.reach, c.adaptation.losing = true, maxOpen, 0
}
