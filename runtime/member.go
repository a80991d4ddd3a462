package runtime

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/stream"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
)

// A member is the coordinator's view of one client.
type member struct {
	join
	addr    transport.Addr
	origin  hlc.Origin
	docket  *docket
	welcome *welcome
	heard   time.Time

	received, tips uint64          // attempts and tips, ever
	queue          []attemptReport // undecided, in stamp order
	last           hlc.Stamp       // of the last attempt received
	bound, floor   hlc.Stamp       // as in report, for the attempts received
	synced         hlc.Stamp

	notices stream.Sender[notice]
	resumed uint64

	drained   bool
	drainedOf uint64 // how many notices it had when it said so
	starved   bool
	rivals    []hlc.Origin

	told     verdict // the last one sent, without its notices
	lastTold time.Time
}

// holds returns the stamp past which the member keeps the horizon from moving.
func (m *member) holds() hlc.Stamp {
	// When an epoch ends, a client takes its attempts up to the horizon to be
	// committed unless it has heard otherwise, and keeps only the tasks that it has been
	// handed. So it must have heard.
	held := m.synced
	for i := range m.notices.Unacked() {
		if n := &m.notices.Unacked()[i]; n.Rollback != 0 || n.Scheduled != nil {
			held = hlc.Min(held, n.Stamp.Prev())
		}
	}
	return held
}

// oldestFloor returns how much was settled when the member's oldest unchecked
// read was made. Up to there, the monitor may forget.
func (m *member) oldestFloor() hlc.Stamp {
	if len(m.queue) > 0 {
		return m.queue[0].Floor
	}
	return m.floor
}

func (c *coordinator) onJoin(from transport.Addr, j *join, now time.Time) {
	if m := c.byAddr[from]; m != nil {
		c.send(from, m.welcome)
		return
	}
	if _, left := c.left[from]; left {
		return // a stray copy; nobody would hold the seat
	}
	// A join that seems behind may only have been slow, and a slow clock does no harm.
	if offset := j.Now.Sub(hlc.FromWall(c.wall(now))); offset > hlc.DefaultMaxOffset {
		c.send(from, &welcome{Refusal: fmt.Sprintf("its clock is %v ahead of the coordinator's, and the limit is %v",
			offset.Round(time.Millisecond), hlc.DefaultMaxOffset)})
		return
	}
	if !c.admits(from, j, now) {
		c.send(from, &welcome{Restored: true})
		return
	}
	if !c.current(j) {
		c.send(from, &welcome{Replan: j.Generation})
		return
	}
	if j.Generation != 0 && !c.crews[j.Run].agrees(j) {
		c.send(from, &welcome{Misplaced: true})
		return
	}
	if !c.ready() {
		c.waiting[from] = waiting{j, now}
		return
	}
	if c.seats++; c.seats == wire.MaxSeats {
		c.fail(causeSeats, now)
		return
	}
	if len(c.members) == 0 {
		c.passUndone() // before a strategy can hold the horizon where it is
		c.quiet = hlc.Max(c.marks.Decided, hlc.EndOf(c.latest))
	}
	if d := c.dockets[j.Run]; d != nil && (d.generation != j.Generation || d.placed != j.Placed) {
		c.fail(causeCrew, now) // the last of an earlier crew are still seated, or some that are to be refused
		return
	} else if d == nil {
		c.dockets[j.Run] = c.newDocket(j, now)
	}
	m := &member{
		docket: c.dockets[j.Run],
		join:   *j,
		addr:   from,
		origin: c.state.Epoch.Origin(c.seats, j.Client),
		heard:  now,
		bound:  c.marks.Decided,
		synced: c.marks.Decided,
		floor:  c.marks.Settled,
	}
	m.docket.members[j.Client] = m
	m.docket.missing--
	m.welcome = &welcome{Origin: m.origin, Marks: c.marks, Quiet: c.quiet, Roster: c.roster(), Turn: c.turnOf(m), Sequential: m.docket.strategy != j.Strategy}
	c.members, c.byAddr[from] = append(c.members, m), m
	c.send(from, m.welcome)
}

func (c *coordinator) onReport(from transport.Addr, r *report, now time.Time) {
	m := c.byAddr[from]
	if m == nil || m.origin != r.Origin {
		c.dismiss(from, r.Origin)
		return
	}
	if c.tooFarAhead(r.Bound.Time, now) || r.Untidy && !r.Leaving {
		c.fail(causeClock, now)
		return
	}
	m.heard, m.RoundTrip = now, r.RoundTrip
	m.notices.Ack(r.Notices, now)
	m.resumed = max(m.resumed, r.Resumed)
	attempts, wholeAttempts := r.Attempts.News(m.received)
	tips, wholeTips := r.Tips.News(m.tips)
	for _, t := range tips {
		if m.tips++; t.Accusation == nil {
			m.docket.prime(t)
		} else if !c.accuse(accusation{t.Accusation, m, t.Known}) {
			c.fail(causePlain, now)
			return
		}
	}
	if len(attempts) > 0 {
		m.queue = append(m.queue, attempts...)
		m.received += uint64(len(attempts))
		m.last = attempts[len(attempts)-1].Stamp
	}
	// Each stream is sent again in its own time. The rest of the report rests on both.
	if !wholeAttempts || !wholeTips || r.Bound.Before(m.bound) {
		return
	}
	m.synced = hlc.Max(m.synced, r.Synced)
	m.bound, m.floor, m.starved, m.rivals = r.Bound, r.Floor, r.Starved, r.Rivals
	m.drained, m.drainedOf = r.Drained, r.Notices
	m.docket.short = m.docket.short || r.Stopping
	c.latest = max(c.latest, r.Bound.Time)
	if r.Leaving {
		c.left[from] = now
		c.release(m, r.Untidy, now)
	}
}

// release frees the seat of a member that is leaving.
func (c *coordinator) release(m *member, untidy bool, now time.Time) {
	// Whoever plans next reads the job's progress from any node, so none may still show what was doomed.
	if untidy || m.last.After(c.marks.Settled) {
		c.fail(causeLeft, now)
		return
	}
	m.dropNotices()
	c.members = slices.DeleteFunc(c.members, func(other *member) bool { return other == m })
	delete(c.byAddr, m.addr)
	if delete(m.docket.members, m.Client); len(m.docket.members) == 0 {
		delete(c.dockets, m.Run)
		delete(c.fruitless, m.Run)
		c.endRestore()
	}
	c.dismiss(m.addr, m.origin)
}

// dismiss tells a client that has no seat how its attempts ended.
func (c *coordinator) dismiss(to transport.Addr, origin hlc.Origin) {
	switch epoch := wire.EpochOf(origin); {
	case epoch == c.state.Epoch: // it left with nothing above the horizon
		c.send(to, &dismissal{Origin: origin, Cut: &cut{Epoch: epoch, Horizon: c.marks.Horizon}})
	case epoch < c.state.Epoch: // of a later one, only this coordinator's successor knows
		c.send(to, &dismissal{Origin: origin, Cut: c.state.cutOf(epoch)})
	}
}

// dropNotices stops any rollback from waiting for a member that is gone.
func (m *member) dropNotices() {
	m.notices = stream.From[notice](m.notices.Pushed())
	m.resumed, m.starved = m.notices.Acked(), false
}

// A waiting join came while the nodes were still undoing the last epoch.
type waiting struct {
	*join
	since time.Time
}

func (c *coordinator) seatWaiting(now time.Time) {
	if !c.ready() {
		return
	}
	for from, w := range c.waiting {
		// A client that is still there has asked again lately.
		if delete(c.waiting, from); now.Sub(w.since) < c.timing.Patience() {
			c.onJoin(from, w.join, now)
		}
	}
}

func (c *coordinator) expire(now time.Time) {
	if len(c.members) == 0 && c.recovered() && now.Sub(c.restorerHeard) > c.timing.Lease() {
		c.endRestore() // whoever began it never came for the seat
	}
	if len(c.members) == 0 || len(c.left) > MaxClients {
		maps.DeleteFunc(c.left, func(_ transport.Addr, at time.Time) bool { return now.Sub(at) > 10*c.timing.Lease() })
	}
	if slices.ContainsFunc(c.members, func(m *member) bool { return now.Sub(m.heard) > c.timing.Lease() }) {
		c.fail(causeLease, now)
	}
	for job := range c.crews {
		c.dismissHands(job, now, func(h hand) bool { return now.Sub(h.heard) > c.timing.Lease() })
	}
}

// passTurn gives the turn to one starved member at a time, in rotation.
func (c *coordinator) passTurn() {
	if c.turn != nil && c.turn.starved {
		return
	}
	start := slices.Index(c.members, c.turn) + 1
	c.turn = nil
	for i := range c.members {
		if m := c.members[(start+i)%len(c.members)]; m.starved {
			c.turn = m
			return
		}
	}
}

func (c *coordinator) turnOf(m *member) turn {
	switch {
	case c.halt != nil, m.docket.missing > 0, m.Guarded && m.docket.guard == nil:
		return turnWait
	case c.turn == m:
		return turnYours
	case c.turn != nil && slices.Contains(c.turn.rivals, m.origin):
		return turnWait
	}
	return turnNone
}

func (c *coordinator) tellMember(m *member, now time.Time) {
	v := verdict{Origin: m.origin, Marks: c.marks, Attempts: m.received, Tips: m.tips, Now: c.latest, Turn: c.turnOf(m), Done: m.docket.done, Roster: c.roster()}
	notices := m.notices.Next(now, c.timing.Patience())
	lagging := c.latest.Sub(m.bound.Time) > c.timing.Patience()/2
	news := len(notices.Items) > 0 || v.Marks != m.told.Marks || v.Attempts != m.told.Attempts || v.Tips != m.told.Tips || v.Done != m.told.Done || v.Roster != m.told.Roster || v.Turn != m.told.Turn
	if news || lagging || now.Sub(m.lastTold) >= c.timing.Patience()/4 {
		m.told, m.lastTold = v, now
		v.Notices = notices
		c.send(m.addr, &v)
	}
}
