package coordinator

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// To end an epoch is to undo all that is above the horizon and to fence off every client,
// which then joins again. It is the answer to a server's failure, which may have touched anyone's work.
//
// It is also how the whole store is rolled back. The strategies that do so differ only in
// where they have let the horizon get to.

// Why an epoch ended or clients were expelled, if not for a violation. Each stands as the rollback's predicate.
const (
	causeCrash         = "coordinator-restarted"
	causeLease         = "lease-expired"
	causeClock         = "clock-refused"
	causeLeft          = "client-left"
	causePlain         = "plain-write-missed"
	causeRegistrations = "seats-used-up"
	causeRestore       = "restore"
)

func (c *coordinator) fail(cause string, now time.Time) {
	c.endEpoch(journal.Rollback{Predicate: cause, TViolate: c.marks.Horizon, Strategy: protocol.Global, Detected: c.wall(now)}, protocol.Dismissal{}, nil)
}

// endEpoch carries out r. The client to blame, if any, also gets the news.
func (c *coordinator) endEpoch(r journal.Rollback, news protocol.Dismissal, blamed *clientState) {
	ended := protocol.EpochEnd{Epoch: c.state.Epoch, Horizon: c.marks.Horizon, Rollback: c.state.Rollbacks + 1}
	for _, m := range c.clients {
		r.AffectedClients = append(r.AffectedClients, m.workers()...)
		m.dropNotices()
		d := protocol.Dismissal{Origin: m.origin, End: &ended}
		if m == blamed {
			d.Violation = news.Violation
		}
		c.deferDismissal(m.addr, &d)
	}
	c.state.EndEpoch(ended)
	r.Order.Fences = []retrolog.Fence{{Last: c.state.Epoch.Origin(0, 0) - 1, After: ended.Horizon}}
	c.barrier = c.begin(r, nil)

	c.clients, c.registrations, c.serial, c.accused, c.global = nil, 0, monitor.NewSerial(), accusations{}, nil
	c.refilled, c.admitted, c.gone = c.state.Away&^c.absent, nil, nil
	clear(c.byAddr)
	clear(c.jobs)
	if r.Predicate != causeRestore {
		c.endRestore()
	}
}

// recovered reports whether every node has undone what the last epoch left open.
func (c *coordinator) recovered() bool { return c.swapped() >= c.barrier }

// A globalRollback is one of the whole store that waits for the horizon, so that the work
// which is to stay is final by the time that the rest goes.
type globalRollback struct {
	doom
	detected time.Time
	rest     []candidate // ripe, and never walked
}

// ceiling returns the highest that the horizon may go.
func (c *coordinator) ceiling(now time.Time) hlc.Stamp {
	ceiling := c.marks.Decided
	for _, d := range c.jobs {
		if d.holdsBack() {
			if c.global == nil && (d.drained() || d.strategy == protocol.Checkpoint && now.Sub(d.pointSet) >= d.period) {
				d.commitPoint, d.committable, d.pointSet = c.marks.Decided, d.admitted, now
			}
			ceiling = hlc.Min(ceiling, d.commitPoint)
		}
	}
	return ceiling
}

// holdsBack reports whether the job's strategy may return to before its last violation.
func (d *jobState) holdsBack() bool {
	return d.strategy == protocol.Checkpoint || d.strategy == protocol.Restart
}

// checkpoint has the nodes keep the state that a rollback would now return to.
func (c *coordinator) checkpoint(now time.Time) {
	for _, d := range c.jobs {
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
	h, d := c.global, c.global.client.job
	kept, through := d.admitted, c.marks.Decided
	if d.holdsBack() {
		kept, through = d.committable, d.commitPoint
	}
	if c.marks.Horizon.Before(through) {
		kept = 0 // another job held it back
	}
	if c.fruitless[h.client.Run]++; kept >= worthwhileRun*d.workers() {
		delete(c.fruitless, h.client.Run)
	}

	r := newRollback(h.doom, d.strategy, h.detected)
	r.Violations, r.Order = []monitor.Violation{*h.violation}, wire.Rollback{Directory: true}
	if d.holdsBack() && c.kept != nil && c.kept.Horizon == c.marks.Horizon {
		r.Snapshot, r.Order.Base = c.kept.Name, c.kept.Name
	}
	undone := append([]candidate{h.candidate}, h.rest...)
	for _, m := range c.clients {
		undone = append(undone, m.undecided()...)
	}
	list(&r, undone[:min(len(undone), mostListed)])

	var news protocol.Dismissal
	if !h.known {
		news.Violation = h.violation
	}
	c.endEpoch(r, news, h.client)
}

// The coordinator counts the beginnings and ends of restores, and registers only clients whose
// job was started at the present count. While one is in progress the count is odd.

// admits reports whether j may be registered as far as restores go, and begins one if j asks.
func (c *coordinator) admits(from transport.Addr, j *protocol.Join, now time.Time) bool {
	switch {
	case c.state.Restores%2 == 1:
		if from == c.restorer {
			c.restorerHeard = now
		}
		return from == c.restorer
	case j.Restores != c.state.Restores:
		return false
	case j.Restoring != nil:
		c.state.Restores++
		c.restorer, c.restorerHeard = from, now
		c.endEpoch(journal.Rollback{Predicate: causeRestore, TViolate: *j.Restoring, Strategy: protocol.Global, Detected: c.wall(now)}, protocol.Dismissal{}, nil)
	}
	return true
}

func (c *coordinator) endRestore() { c.state.Restores += c.state.Restores % 2 }
