package coordinator

import (
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A candidate is an attempt whose time has come, with the client that made it.
type candidate struct {
	*protocol.AttemptReport
	client *clientState
}

// worker returns the number of the job's client that ran a.
func (a candidate) worker() int {
	number, _ := wire.ClientOf(a.Stamp.Origin)
	return number
}

// A doom is an attempt that must be undone, and why.
type doom struct {
	candidate
	violation *monitor.Violation
	known     bool
}

// decide walks, in stamp order, the attempts that no other can now come before.
func (c *coordinator) decide(now time.Time) {
	wall := c.wall(now)
	var dooms []doom
	ripe := c.ripe()
	for i, a := range ripe {
		violation, known := c.judge(a, wall)
		strategy := a.client.job.strategy
		if violation != nil && strategy != protocol.Off && strategy != protocol.Selective {
			c.global = &globalRollback{doom{a, violation, known}, wall, ripe[i+1:]}
			break
		}
		c.marks.Decided = hlc.Max(c.marks.Decided, a.Stamp)
		if violation == nil || strategy == protocol.Off {
			c.admit(a)
			if violation != nil {
				a.client.notices.Push(protocol.Notice{Violation: *violation})
			}
			continue
		}
		c.serial.Doom(&a.Attempt)
		a.revoke()
		dooms = append(dooms, doom{a, violation, known})
	}
	c.rollBack(dooms, wall)
	if c.global == nil {
		c.passUndone()
	}
}

// passUndone decides as far as the writes that an earlier epoch left, which no attempt of this one need ever
// reach. They are undone, but a node can neither trim its log nor restart its window until the horizon is past
// them. Every attempt below the bound must have been walked.
func (c *coordinator) passUndone() {
	c.marks.Decided = hlc.Max(c.marks.Decided, hlc.Min(c.bound(), c.tentative))
}

// followReaders has the horizon pass the plain writes, which views and watchers see only then. It trails the time of day, in steps,
// so that few plain writes are overtaken on their way, and a stream of them costs the journal little.
func (c *coordinator) followReaders(now time.Time) {
	const step = 20 * time.Millisecond
	latest := hlc.EndOf(hlc.FromWall(c.wall(now).Truncate(step).Add(-step)))
	for n := range c.present {
		goal := hlc.Min(n.wanted, latest)
		if n.wanted == wire.LatePlace(c.marks.Horizon) { // a late write's place, after a horizon that some clock may have taken far ahead
			goal = n.wanted
		}
		c.tentative = hlc.Max(c.tentative, goal)
	}
}

// bound returns the stamp up to which no attempt is still to come.
func (c *coordinator) bound() hlc.Stamp {
	bound := hlc.EndOf(math.MaxInt64)
	for _, m := range c.clients {
		bound = hlc.Min(bound, m.bound)
	}
	return bound
}

// ripe takes from the clients' queues the attempts that are below every bound.
func (c *coordinator) ripe() []candidate {
	bound := c.bound()
	var ripe []candidate
	for _, m := range c.clients {
		for len(m.queue) > 0 && !m.queue[0].Stamp.After(bound) {
			ripe, m.queue = append(ripe, candidate{&m.queue[0], m}), m.queue[1:]
		}
	}
	slices.SortFunc(ripe, func(a, b candidate) int { return a.Stamp.Compare(b.Stamp) })
	return ripe
}

// rollBack undoes what was doomed in this tick, with one rollback for each job. The dooms are in stamp order.
func (c *coordinator) rollBack(dooms []doom, now time.Time) {
	for len(dooms) > 0 {
		job := dooms[0].client.job
		c.rollBackJob(slices.DeleteFunc(slices.Clone(dooms), func(d doom) bool { return d.client.job != job }), now)
		dooms = slices.DeleteFunc(dooms, func(d doom) bool { return d.client.job == job })
	}
}

func (c *coordinator) rollBackJob(dooms []doom, now time.Time) {
	r := newRollback(dooms[0], protocol.Selective, now)
	paused, undone := map[*clientState]uint64{}, make([]candidate, len(dooms))
	for i, d := range dooms {
		undone[i], r.Order.Stamps = d.candidate, append(r.Order.Stamps, d.Stamp)
		r.Violations = append(r.Violations, *d.violation)
		r.AffectedClients = append(r.AffectedClients, d.worker())
		if d.InTurn {
			c.turns.spoil(c.state.Rollbacks + 1)
		}
		d.client.notices.Push(protocol.Notice{Violation: *d.violation, Known: d.known, Rollback: c.state.Rollbacks + 1, Stamp: d.Stamp})
		paused[d.client] = d.client.notices.Pushed()
	}
	list(&r, undone)
	c.begin(r, paused)
}

func newRollback(first doom, strategy protocol.Strategy, detected time.Time) journal.Rollback {
	return journal.Rollback{
		Job:       first.client.Job,
		Predicate: first.violation.Predicate,
		TViolate:  first.violation.TViolate,
		Strategy:  strategy,
		Detected:  detected,
		Phases:    journal.Phases{Detect: max(0, detected.Sub(first.Stamp.Time.Wall()))},
	}
}

// mostListed bounds the attempts that a rollback by fences tells of.
const mostListed = 1000

func list(r *journal.Rollback, attempts []candidate) {
	keys := map[string]struct{}{}
	for _, a := range attempts {
		undone := journal.UndoneAttempt{Stamp: a.Stamp, Client: a.worker(), Task: a.Task, TaskName: a.TaskName}
		for _, w := range a.Writes {
			undone.Keys, keys[w.Key] = append(undone.Keys, w.Key), struct{}{}
		}
		if r.Undone = append(r.Undone, undone); a.Span != (protocol.SpanID{}) {
			r.Links = append(r.Links, link(a.Span))
		}
	}
	r.Keys = len(keys)
}

// An ongoing rollback is one that has been decided and is not yet finished.
type ongoing struct {
	journal.Rollback
	// paused has, for each affected client, its count of notices up to this rollback.
	paused map[*clientState]uint64
	// When each phase ended, or zero.
	journaledAt, pausedAt, swappedAt, resumedAt time.Time
}

// begin numbers r, and has it journaled and then carried out.
func (c *coordinator) begin(r journal.Rollback, paused map[*clientState]uint64) uint64 {
	c.state.Rollbacks++
	r.ID = c.state.Rollbacks
	slices.Sort(r.AffectedClients)
	r.AffectedClients = append([]int{}, slices.Compact(r.AffectedClients)...)
	c.out.decided = append(c.out.decided, r)
	c.dispatch(r, paused)
	return r.ID
}

func (c *coordinator) dispatch(r journal.Rollback, paused map[*clientState]uint64) {
	for n := range c.present {
		n.undos.Push(r.Order)
	}
	c.ongoing = append(c.ongoing, &ongoing{Rollback: r, paused: paused})
}

// written notes that the effects of the last tick are on disk.
func (c *coordinator) written(now time.Time) {
	for _, o := range slices.Backward(c.ongoing) {
		if !o.journaledAt.IsZero() {
			break
		}
		o.journaledAt = c.wall(now)
	}
}

func (c *coordinator) noteSwap(node int, s wire.Swap) {
	if i := slices.IndexFunc(c.ongoing, func(o *ongoing) bool { return o.ID == s.Rollback }); i >= 0 {
		o := c.ongoing[i]
		o.Swaps = append(o.Swaps, journal.NodeSwap{
			Node: node, Keys: s.Keys, Method: s.Method,
			Began: s.Began, Snapshot: s.Built.Sub(s.Began), Swap: s.Done.Sub(s.Built),
		})
	}
}

// finish notes the phases that have ended, and closes the rollbacks that have no
// more. They are closed in order, so that one number tells the journal which have.
func (c *coordinator) finish(now time.Time) {
	swapped, now := c.swapped(), c.wall(now)
	reach := func(at *time.Time, reached bool) {
		if reached && at.IsZero() {
			*at = now
		}
	}
	for _, o := range c.ongoing {
		paused, resumed := true, true
		for m, notices := range o.paused {
			paused = paused && m.notices.Acked() >= notices
			resumed = resumed && m.resumed >= notices
		}
		if !o.journaledAt.IsZero() {
			reach(&o.pausedAt, paused)
			reach(&o.swappedAt, o.ID <= swapped)
			reach(&o.resumedAt, paused && resumed)
		}
	}
	for len(c.ongoing) > 0 && !c.ongoing[0].swappedAt.IsZero() && !c.ongoing[0].resumedAt.IsZero() {
		o := c.ongoing[0]
		o.Phases.Decide = o.journaledAt.Sub(o.Detected)
		o.Phases.Pause = o.pausedAt.Sub(o.journaledAt)
		o.Phases.Swap = o.swappedAt.Sub(o.journaledAt)
		o.Phases.Resume = o.resumedAt.Sub(o.pausedAt)
		if len(o.Order.Fences) > 0 { // only the nodes know what it caught
			swappedKeys := 0
			for _, s := range o.Swaps {
				swappedKeys += s.Keys
			}
			o.Keys = max(o.Keys, (swappedKeys+c.replicas-1)/c.replicas)
		}
		c.out.finished = append(c.out.finished, o.Rollback)
		c.state.Finished, c.ongoing = o.ID, c.ongoing[1:]
	}
}
