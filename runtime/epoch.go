package runtime

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// To end an epoch is to undo all that is above the horizon and to fence off every client,
// which then joins again. It is the answer to every failure: undoing only a lost client's
// work would need its unreported writes and everyone's readers of them to be traced, in
// code that hardly ever runs.
//
// It is also how the whole store is rolled back. The strategies that do so differ only in
// where they have let the horizon get to.

// Why an epoch ended, if not for a violation. Each stands as the rollback's predicate.
const (
	causeCrash   = "coordinator-restarted"
	causeLease   = "lease-expired"
	causeClock   = "clock-refused"
	causeLeft    = "client-left"
	causePlain   = "plain-write-missed"
	causeSeats   = "seats-used-up"
	causeRestore = "restore"
)

func (c *coordinator) fail(cause string, now time.Time) {
	c.endEpoch(Rollback{Predicate: cause, TViolate: c.marks.Horizon, Strategy: Global, Detected: c.wall(now)}, dismissal{}, nil)
}

// endEpoch carries out r. The member to blame, if any, also gets the news.
func (c *coordinator) endEpoch(r Rollback, news dismissal, blamed *member) {
	ended := cut{c.state.Epoch, c.marks.Horizon, c.state.Rollbacks + 1}
	for _, m := range c.members {
		if m.Client < MaxClients {
			r.AffectedClients = append(r.AffectedClients, m.Client)
		}
		m.dropNotices()
		d := dismissal{Origin: m.origin, Cut: &ended}
		if m == blamed {
			d.Violation = news.Violation
		}
		c.send(m.addr, &d)
	}
	c.state.endEpoch(ended)
	r.order.Fences = []retrolog.Fence{{Last: c.state.Epoch.Origin(0, 0) - 1, After: ended.Horizon}}
	c.barrier = c.begin(r, nil)

	c.members, c.seats, c.serial, c.accused, c.halt = nil, 0, monitor.NewSerial(), accusations{}, nil
	c.refilled = c.state.Away &^ c.absent
	clear(c.byAddr)
	clear(c.dockets)
	if r.Predicate != causeRestore {
		c.endRestore()
	}
}

// recovered reports whether every node has undone what the last epoch left open.
func (c *coordinator) recovered() bool { return c.swapped() >= c.barrier }

// A halt is a rollback of the whole store that waits for the horizon, so that the work
// which is to stay is final by the time that the rest goes.
type halt struct {
	doom
	detected time.Time
	rest     []candidate // ripe, and never walked
}

// ceiling returns the highest that the horizon may go.
func (c *coordinator) ceiling(now time.Time) hlc.Stamp {
	ceiling := c.marks.Decided
	for _, d := range c.dockets {
		if d.holdsBack() {
			if c.halt == nil && (d.drained() || d.strategy == Checkpoint && now.Sub(d.pointSet) >= d.period) {
				d.commitPoint, d.committable, d.pointSet = c.marks.Decided, d.admitted, now
			}
			ceiling = hlc.Min(ceiling, d.commitPoint)
		}
	}
	return ceiling
}

// holdsBack reports whether the job's strategy may return to before its last violation.
func (d *docket) holdsBack() bool { return d.strategy == Checkpoint || d.strategy == Restart }

// checkpoint has the nodes keep the state that a rollback would now return to.
func (c *coordinator) checkpoint(now time.Time) {
	for _, d := range c.dockets {
		if d.holdsBack() && d.commitPoint == c.marks.Horizon && (c.kept == nil || c.kept.Horizon != d.commitPoint) {
			c.kept = &snapshot.Kept{
				Name:     "auto-" + c.wall(now).UTC().Format("20060102T150405.000000Z"),
				Moment:   snapshot.Moment{At: hlc.Max(d.commitPoint, hlc.EndOf(hlc.FromWall(c.wall(now)))), Horizon: d.commitPoint},
				Periodic: true,
			}
		}
	}
}

// A job falls back on sequential mode after this many rollbacks in a row, each of which
// kept fewer than this many tasks a client. Locks would have done better.
const (
	maxFruitless  = 3
	worthwhileRun = 3
)

func (c *coordinator) rollBackAll() {
	h, d := c.halt, c.halt.member.docket
	kept, through := d.admitted, c.marks.Decided
	if d.holdsBack() {
		kept, through = d.committable, d.commitPoint
	}
	if c.marks.Horizon.Before(through) {
		kept = 0 // another job held it back
	}
	if c.fruitless[h.member.Run]++; kept >= worthwhileRun*len(d.members) {
		delete(c.fruitless, h.member.Run)
	}

	r := newRollback(h.doom, h.detected)
	r.Violations, r.order = []monitor.Violation{*h.violation}, wire.Rollback{Directory: true}
	if d.holdsBack() && c.kept != nil && c.kept.Horizon == c.marks.Horizon {
		r.Snapshot, r.order.Base = c.kept.Name, c.kept.Name
	}
	undone := append([]candidate{h.candidate}, h.rest...)
	for _, m := range c.members {
		for i := range m.queue {
			undone = append(undone, candidate{&m.queue[i], m})
		}
	}
	const mostListed = 1000
	r.list(undone[:min(len(undone), mostListed)])

	var news dismissal
	if !h.known {
		news.Violation = h.violation
	}
	c.endEpoch(r, news, h.member)
}
