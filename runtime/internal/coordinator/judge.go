package coordinator

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A jobState is what the coordinator knows of one job that has clients.
type jobState struct {
	clients    map[int]*clientState // its engines, by the number of their first worker
	generation uint64               // of its group
	placed     uint64               // as in Join
	since      hlc.Time             // when its first client joined
	opened     time.Time            // likewise, by the coordinator's steady time
	missing    int                  // clients yet to be registered; the job starts when there are none
	// A job is short once a client has stopped or a task has failed. It may drain, but it is not done
	// then: only a new plan can find what is left.
	done, short bool
	strategy    protocol.Strategy
	admitted    int // attempts
	// If the strategy holds commits back, they go no further than commitPoint, which was
	// set at pointSet, after committable attempts. A checkpoint sets it every period.
	commitPoint hlc.Stamp
	pointSet    time.Time
	committable int
	period      time.Duration
}

func (c *coordinator) newJob(j *protocol.Join, now time.Time) *jobState {
	d := &jobState{
		strategy: j.Strategy, clients: map[int]*clientState{}, since: j.Now, opened: now, missing: j.Registrations, generation: j.Generation, placed: j.Placed, commitPoint: c.marks.Decided, pointSet: now, period: j.CheckpointEvery,
	}
	// Under locks only a predicate or an undeclared key can cause a violation. Selective rollback
	// retries such a task until it gets through.
	if c.fruitless[j.Run] >= maxFruitless {
		d.strategy = protocol.Selective
	}
	return d
}

// workers counts those of all the job's engines.
func (d *jobState) workers() (count int) {
	for _, m := range d.clients {
		count += m.Workers
	}
	return count
}

// engineOf returns the engine that has the worker with this number, or nil.
func (d *jobState) engineOf(worker int) *clientState {
	for _, m := range d.clients {
		if m.Client <= worker && worker < m.Client+m.Workers {
			return m
		}
	}
	return nil
}

// drained reports whether the job has no attempt left to make or to be decided.
func (d *jobState) drained() bool {
	for _, m := range d.clients {
		if !m.drained || m.drainedOf < m.notices.Pushed() || len(m.queue) > 0 {
			return false
		}
	}
	return d.missing == 0
}

// close notes whether the job is done, given how much has settled.
func (d *jobState) close(settled hlc.Stamp) {
	if d.done || d.short || !d.drained() {
		return
	}
	for _, m := range d.clients {
		if m.last.After(settled) {
			return
		}
	}
	d.done = true
}

// judge returns what there is against a, or nil. It is known if its finder has told
// the job of it already.
func (c *coordinator) judge(a candidate, now time.Time) (v *monitor.Violation, known bool) {
	if v, known = c.uphold(a); v != nil {
		return v, known
	}
	if v = c.serial.Check(&a.Attempt); v == nil {
		v = c.serial.CheckRanges(&a.Attempt, a.Scanned)
	}
	if v == nil {
		v = c.serial.CheckFolds(&a.Attempt, a.Folded)
	}
	if v == nil { // its reads are fresh, so what it found with them is true
		v = a.Broken
	}
	if v == nil {
		return nil, false
	}
	found := *v // a report is not ours to change
	found.Detection = max(0, now.Sub(a.Stamp.Time.Wall()))
	return &found, false
}

func (c *coordinator) admit(a candidate) {
	for _, x := range c.accused.against[a.Stamp] {
		c.report(x, a.Writes)
	}
	c.serial.Admit(&a.Attempt)
	a.client.job.admitted++
	for id := range c.absent.All() {
		c.nodes[id].missed++
	}
	c.admitted = append(c.admitted, a)
}
