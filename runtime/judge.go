package runtime

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
)

// A docket is what the coordinator knows of one job that has members.
type docket struct {
	members    map[int]*member // by client
	generation uint64          // of its crew
	since      hlc.Time        // when its first client joined
	missing    int             // seats yet to be taken; the job starts when there are none
	done       bool
	strategy   Strategy
	admitted   int // attempts
	// If the strategy holds commits back, they go no further than commitPoint, which was
	// set at pointSet, after committable attempts. A checkpoint sets it every period.
	commitPoint hlc.Stamp
	pointSet    time.Time
	committable int
	period      time.Duration

	guard *monitor.Guard // nil until the job's sentinel has primed it
	// accused has the violations that the monitors of cuts found, by the stamp blamed.
	accused map[hlc.Stamp]*monitor.Violation
	blamed  []hlc.Stamp // its keys, in order of arrival
}

func (c *coordinator) newDocket(j *join, now time.Time) *docket {
	d := &docket{
		strategy: j.Strategy, members: map[int]*member{}, since: j.Now, missing: j.Seats, generation: j.Generation, commitPoint: c.marks.Decided, pointSet: now, period: j.CheckpointEvery,
		accused: map[hlc.Stamp]*monitor.Violation{},
	}
	// Under locks only a predicate or an undeclared key can cause a violation, and what sees
	// such a task through is the patience of selective rollback.
	if c.fruitless[j.Run] >= maxFruitless {
		d.strategy = Selective
	}
	return d
}

// drained reports whether the job has no attempt left to make or to be decided.
func (d *docket) drained() bool {
	for _, m := range d.members {
		if !m.drained || m.drainedOf < m.notices.Pushed() || len(m.queue) > 0 {
			return false
		}
	}
	return d.missing == 0
}

// close notes whether the job is done, given how much has settled.
func (d *docket) close(settled hlc.Stamp) {
	if d.done = d.drained(); d.done {
		for _, m := range d.members {
			d.done = d.done && !m.last.After(settled)
		}
	}
}

func (d *docket) take(t tip) {
	if v := t.Accusation; v != nil {
		if blamed := v.Blamed[0]; d.accused[blamed] == nil {
			d.accused[blamed], d.blamed = v, append(d.blamed, blamed)
		}
		return
	}
	if d.guard != nil {
		return // another process of the job was first
	}
	d.guard, _ = monitor.NewGuard(t.Predicates) // the sender has compiled them already
	for i := range t.State {
		d.guard.Admit(&t.State[i])
	}
}

// forget drops the accusations from before old. They came too late, or concern an
// attempt that was given up.
func (d *docket) forget(old hlc.Time) {
	for len(d.blamed) > 0 && d.blamed[0].Time < old {
		delete(d.accused, d.blamed[0])
		d.blamed = d.blamed[1:]
	}
}

// judge returns what there is against a, or nil. It is known if its finder has told
// the job of it already.
func (c *coordinator) judge(a candidate, now time.Time) (v *monitor.Violation, known bool) {
	d := a.member.docket
	// A cut may be only a lagging replica's view, which a task that runs alone could
	// meet for ever. That task answers to the exact checks only.
	if len(d.accused) > 0 && !a.Alone {
		for _, stamp := range [...]hlc.Stamp{a.Stamp, a.Held} {
			if v := d.accused[stamp]; v != nil && c.stands(v) {
				upheld := *v
				upheld.Blamed, upheld.TViolate = []hlc.Stamp{a.Stamp}, a.Stamp.Prev()
				return &upheld, true
			}
		}
	}
	if v = c.serial.Check(&a.Attempt); v == nil && d.guard != nil {
		v = d.guard.Check(&a.Attempt)
	}
	if v != nil {
		v.Detection = max(0, now.Sub(a.Stamp.Time.Wall()))
	}
	return v, false
}

// stands reports whether no other write in v's cut is being undone anyway.
func (c *coordinator) stands(v *monitor.Violation) bool {
	for _, h := range v.Witness.Cut {
		if c.serial.Doomed(h.Stamp) {
			return false
		}
	}
	return true
}

func (c *coordinator) admit(a candidate) {
	c.serial.Admit(&a.Attempt)
	a.member.docket.admitted++
	for id := range c.absent.All() {
		c.nodes[id].missed++
	}
	if len(a.Scheduled) > 0 {
		c.deliver(a)
	}
	if guard := a.member.docket.guard; guard != nil {
		guard.Admit(&a.Attempt)
	}
}
