package runtime

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/monitor"
)

// A candidate is an attempt whose time has come, with the member that made it.
type candidate struct {
	*attemptReport
	member *member
}

// A doom is an attempt that must be undone, and why.
type doom struct {
	candidate
	violation *monitor.Violation
	known     bool
}

// decide walks, in stamp order, the attempts that no other can now come before.
func (c *coordinator) decide(now time.Time) {
	dooms := map[string][]doom{} // by job
	var jobs []string
	for _, a := range c.ripe() {
		c.marks.Decided = hlc.Max(c.marks.Decided, a.Stamp)
		violation, known := c.judge(a, now)
		if violation == nil || a.member.Strategy == Off {
			c.admit(a)
			if violation != nil {
				a.member.notices.Push(notice{Violation: *violation})
			}
			continue
		}
		c.serial.Doom(&a.Attempt)
		if dooms[a.member.Run] == nil {
			jobs = append(jobs, a.member.Run)
		}
		dooms[a.member.Run] = append(dooms[a.member.Run], doom{a, violation, known})
	}
	for _, job := range jobs {
		c.rollBack(dooms[job], now)
	}
}

// ripe takes from the members' queues the attempts that are below every bound.
func (c *coordinator) ripe() []candidate {
	if len(c.members) == 0 {
		return nil
	}
	bound := c.members[0].bound
	for _, m := range c.members {
		bound = hlc.Min(bound, m.bound)
	}
	var ripe []candidate
	for _, m := range c.members {
		for len(m.queue) > 0 && !m.queue[0].Stamp.After(bound) {
			ripe, m.queue = append(ripe, candidate{&m.queue[0], m}), m.queue[1:]
		}
	}
	slices.SortFunc(ripe, func(a, b candidate) int { return a.Stamp.Compare(b.Stamp) })
	return ripe
}

// rollBack undoes, with one rollback, what one job's attempts were doomed for in
// this tick. They are in stamp order.
func (c *coordinator) rollBack(dooms []doom, now time.Time) {
	first := dooms[0]
	r := Rollback{
		Job:       first.member.Job,
		Predicate: first.violation.Predicate,
		TViolate:  first.violation.TViolate,
		Strategy:  first.member.Strategy,
		Detected:  now,
	}
	keys := map[string]struct{}{}
	paused := map[*member]uint64{}
	for _, d := range dooms {
		undone := UndoneAttempt{Stamp: d.Stamp, Client: d.member.Client, Task: d.Task}
		for _, w := range d.Writes {
			undone.Keys, keys[w.Key] = append(undone.Keys, w.Key), struct{}{}
		}
		r.Undone = append(r.Undone, undone)
		r.Violations = append(r.Violations, *d.violation)
		r.AffectedClients = append(r.AffectedClients, d.member.Client)
		d.member.notices.Push(notice{
			Violation: *d.violation,
			Known:     d.known,
			Rollback:  c.state.Rollbacks + 1,
			Doomed:    d.Stamp,
		})
		paused[d.member] = d.member.notices.Pushed()
	}
	r.Keys = len(keys)
	r.Phases.Detect = max(0, now.Sub(first.Stamp.Time.Wall()))
	c.begin(r, paused)
}

// An ongoing rollback is one that has been decided and is not yet finished.
type ongoing struct {
	Rollback
	// paused has, for each affected member, its count of notices up to this rollback.
	paused map[*member]uint64
	// When each phase ended, or zero.
	journaledAt, pausedAt, swappedAt, resumedAt time.Time
}

// begin numbers r, and has it journaled and then carried out.
func (c *coordinator) begin(r Rollback, paused map[*member]uint64) uint64 {
	c.state.Rollbacks++
	r.ID = c.state.Rollbacks
	slices.Sort(r.AffectedClients)
	r.AffectedClients = append([]int{}, slices.Compact(r.AffectedClients)...)
	c.out.decided = append(c.out.decided, r)
	c.dispatch(r, paused)
	return r.ID
}

func (c *coordinator) dispatch(r Rollback, paused map[*member]uint64) {
	undo := r.undo()
	for i := range c.nodes {
		c.nodes[i].undos.Push(undo)
	}
	c.ongoing = append(c.ongoing, &ongoing{Rollback: r, paused: paused})
}

// written notes that the effects of the last tick are on disk.
func (c *coordinator) written(now time.Time) {
	for _, o := range slices.Backward(c.ongoing) {
		if !o.journaledAt.IsZero() {
			break
		}
		o.journaledAt = now
	}
}

func (c *coordinator) noteSwap(node int, s wire.Swap) {
	if i := slices.IndexFunc(c.ongoing, func(o *ongoing) bool { return o.ID == s.Rollback }); i >= 0 {
		o := c.ongoing[i]
		o.Swaps = append(o.Swaps, NodeSwap{
			Node: node, Keys: s.Keys, Ingested: s.Ingested,
			Began: s.Began, Snapshot: s.Built.Sub(s.Began), Swap: s.Done.Sub(s.Built),
		})
	}
}

// finish notes the phases that have ended, and retires the rollbacks that have no
// more. They retire in order, so that one number tells the journal which have.
func (c *coordinator) finish(now time.Time) {
	swapped := c.swapped()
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
		c.out.finished = append(c.out.finished, o.Rollback)
		c.state.Finished, c.ongoing = o.ID, c.ongoing[1:]
	}
}
