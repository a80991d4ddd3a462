package coordinator

import (
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A clientState is the coordinator's view of one engine, whose workers are clients of a job.
type clientState struct {
	protocol.Join
	addr    transport.Addr
	origin  hlc.Origin
	job     *jobState
	welcome *protocol.Welcome
	heard   time.Time
	hungUp  bool // its connection has closed since
	nearest int  // as in Report

	// echoed is the highest Beat that it has reported, and answered when it first did.
	echoed   uint64
	answered time.Time
	// held is what holds returned at the last tick. moved is when that last changed, or kept nothing waiting.
	held  hlc.Stamp
	moved time.Time
	// When a node first and last answered it by a detour, in the latest run of detours.
	firstDetour, lastDetour time.Time

	received, findings uint64                   // attempts and findings, ever
	queue              []protocol.AttemptReport // undecided, in stamp order
	last               hlc.Stamp                // of the last attempt received
	bound, floor       hlc.Stamp                // as in Report, for the attempts received
	synced             hlc.Stamp
	durability         durability

	notices stream.Sender[protocol.Notice]
	resumed uint64

	drained        bool
	drainedOf      uint64 // how many notices it had when it said so
	idle, burdened bool
	taker          int // as in Verdict
	bid            protocol.Bid

	told     protocol.Verdict // the last one sent, without its notices
	lastTold time.Time
}

// workers returns the numbers of the engine's clients.
func (m *clientState) workers() []int {
	numbers := make([]int, m.Workers)
	for i := range numbers {
		numbers[i] = m.Client + i
	}
	return numbers
}

// holds returns the stamp past which the client keeps the horizon from moving.
func (m *clientState) holds() hlc.Stamp {
	// When an epoch ends, a client takes its attempts up to the horizon to be
	// committed unless it has heard otherwise, and keeps only the tasks that it has been
	// handed. So it must have heard.
	held := m.synced
	for i := range m.notices.Unacked() {
		if n := &m.notices.Unacked()[i]; n.Rollback != 0 || n.Scheduled != nil || n.Revoked {
			held = hlc.Min(held, n.Stamp.Prev())
		}
	}
	return held
}

// oldestFloor returns how much was settled when the client's oldest unchecked
// read was made. Up to there, the monitor may forget.
func (m *clientState) oldestFloor() hlc.Stamp {
	if len(m.queue) > 0 {
		return m.queue[0].Floor
	}
	return m.floor
}

// undecided returns the attempts in the client's queue.
func (m *clientState) undecided() (attempts []candidate) {
	for i := range m.queue {
		attempts = append(attempts, candidate{&m.queue[i], m})
	}
	return attempts
}

func (c *coordinator) onJoin(from transport.Addr, j *protocol.Join, now time.Time) {
	if m := c.byAddr[from]; m != nil {
		c.send(from, m.welcome)
		return
	}
	if _, left := c.left[from]; left {
		return // a stray copy; nobody would hold the registration
	}
	// A join that seems behind may only have been slow, and a slow clock does no harm.
	if offset := j.Now.Sub(hlc.FromWall(c.wall(now))); offset > hlc.DefaultMaxOffset {
		c.send(from, &protocol.Welcome{Refusal: fmt.Sprintf("its clock is %v ahead of the coordinator's, and the limit is %v",
			offset.Round(time.Millisecond), hlc.DefaultMaxOffset)})
		return
	}
	if j.Service && c.state.Restores%2 == 1 || c.barred(j.Process, now) {
		c.send(from, &protocol.Welcome{}) // it keeps asking, and knows that it is heard
		return
	}
	if !j.Service && !c.admits(from, j, now) {
		c.send(from, &protocol.Welcome{Restored: true})
		return
	}
	if !c.current(j) {
		c.send(from, &protocol.Welcome{Replan: j.Generation})
		return
	}
	if j.Generation != 0 && !c.groups[j.Run].agrees(j) {
		c.send(from, &protocol.Welcome{Misplaced: true})
		return
	}
	if !c.ready() {
		c.waiting[from] = waiting{j, now}
		return
	}
	if j.Unanswered { // if it missed its welcome, everyone would wait for its first report until it was expelled
		c.send(from, &protocol.Welcome{})
		return
	}
	if slices.ContainsFunc(c.clients, func(m *clientState) bool { return clash(&m.Join, j) }) {
		c.send(from, &protocol.Welcome{Clash: true})
		return
	}
	if c.registrations++; c.registrations == wire.MaxRegistrations {
		c.fail(causeRegistrations, now)
		return
	}
	if len(c.clients) == 0 {
		c.passUndone() // before a strategy can hold the horizon where it is
	}
	if !slices.ContainsFunc(c.clients, func(m *clientState) bool { return !m.Service }) {
		c.quiet = hlc.Max(c.marks.Decided, hlc.EndOf(c.latest))
	}
	if d := c.jobs[j.Run]; d != nil && (d.generation != j.Generation || d.placed != j.Placed) {
		// The last of an earlier group are still registered, or some that are to be refused.
		c.expel(func(m *clientState) bool { return m.job == d }, causeGroup, now)
		return
	} else if d == nil {
		c.jobs[j.Run] = c.newJob(j, now)
	}
	bound := c.marks.Decided
	if slices.ContainsFunc(c.clients, func(m *clientState) bool { return m.Run != j.Run }) {
		// Nobody need wait for its first report any longer than for its later ones.
		bound = hlc.Max(bound, hlc.EndOf(min(c.latest.Add(j.Delay), hlc.FromWall(c.wall(now)).Add(j.Delay))))
	}
	m := &clientState{
		job:      c.jobs[j.Run],
		Join:     *j,
		addr:     from,
		origin:   c.state.Epoch.Origin(c.registrations, j.Client),
		heard:    now,
		answered: now,
		moved:    now,
		bound:    bound,
		synced:   bound,
		floor:    c.marks.Settled,
	}
	m.job.clients[j.Client] = m
	m.job.missing--
	m.welcome = &protocol.Welcome{Origin: m.origin, Marks: c.publicMarks(), Membership: c.ring.Membership, Bound: bound, Quiet: c.quiet, Gone: c.gone, Roster: c.roster(), Hold: c.mustHold(m), Sequential: m.job.strategy != j.Strategy}
	c.clients, c.byAddr[from] = append(c.clients, m), m
	c.send(from, m.welcome)
}

// clash reports whether one of two clients deletes the job that the other runs. A job's group keeps the two apart, but
// a job that repeats has no group.
func clash(a, b *protocol.Join) bool {
	return a.Deleting != b.Deleting && a.Job == b.Job && !a.Service && !b.Service && min(a.Generation, b.Generation) == 0
}

func (c *coordinator) onReport(from transport.Addr, r *protocol.Report, now time.Time) {
	m := c.byAddr[from]
	if m == nil || m.origin != r.Origin {
		c.dismiss(from, r.Origin, r.Floor)
		return
	}
	if c.tooFarAhead(r.Bound.Time, now) || r.Untidy && !r.Leaving {
		c.expelProcess(m, causeClock, now)
		return
	}
	m.heard, m.hungUp, m.RoundTrip = now, false, r.RoundTrip
	if r.Beat > m.echoed {
		m.echoed, m.answered = r.Beat, now
	}
	m.notices.Ack(r.Notices, now)
	m.resumed = max(m.resumed, r.Resumed)
	attempts, wholeAttempts := r.Attempts.News(m.received)
	findings, wholeFindings := r.Findings.News(m.findings)
	for _, t := range findings {
		m.findings++
		if !c.accuse(accusation{t.Accusation, m, t.Known}) {
			c.fail(causePlain, now)
			return
		}
	}
	if len(attempts) > 0 {
		if c.tooFarAhead(attempts[len(attempts)-1].Stamp.Time, now) {
			c.expelProcess(m, causeClock, now)
			return
		}
		for i := range attempts {
			candidate{&attempts[i], m}.forward()
		}
		m.queue = append(m.queue, attempts...)
		m.received += uint64(len(attempts))
		m.last = attempts[len(attempts)-1].Stamp
		c.newest = hlc.Max(c.newest, m.last)
		m.durability.expect(attempts)
	}
	// Each stream is sent again in its own time. The rest of the report rests on both.
	if !wholeAttempts || !wholeFindings || r.Bound.Before(m.bound) {
		return
	}
	m.synced = hlc.Max(m.synced, r.Synced)
	m.bound, m.floor, m.bid = r.Bound, r.Floor, r.Bid
	m.drained, m.drainedOf, m.idle, m.burdened = r.Drained, r.Notices, r.Idle, r.Burdened
	m.nearest = r.Nearest
	m.job.short = m.job.short || r.Stopping
	c.latest = max(c.latest, r.Bound.Time)
	if r.Leaving {
		if !r.Resting {
			c.left[from] = now
		}
		c.release(m, r.Untidy, now)
	}
}

// release frees the registration of a client that is leaving.
func (c *coordinator) release(m *clientState, untidy bool, now time.Time) {
	// Whoever plans next reads the job's progress from any node, so none may still show what was doomed.
	if untidy || m.last.After(c.marks.Settled) {
		c.expelProcess(m, causeLeft, now)
		return
	}
	c.unregister(m)
	c.deferDismissal(m.addr, &protocol.Dismissal{Origin: m.origin, End: &protocol.EpochEnd{Epoch: c.state.Epoch, Horizon: c.marks.Horizon}})
}

func (c *coordinator) unregister(m *clientState) {
	m.dropNotices()
	c.clients = slices.DeleteFunc(c.clients, func(other *clientState) bool { return other == m })
	delete(c.byAddr, m.addr)
	if delete(m.job.clients, m.Client); len(m.job.clients) == 0 {
		delete(c.jobs, m.Run)
		delete(c.fruitless, m.Run)
		c.endRestore()
	}
}

// dismiss tells a client that is not registered how its attempts ended. It has heard that so much is settled.
func (c *coordinator) dismiss(to transport.Addr, origin hlc.Origin, heard hlc.Stamp) {
	end, sure := c.state.ExpulsionOf(origin, heard)
	switch epoch := wire.EpochOf(origin); {
	case epoch > c.state.Epoch:
		return // only this coordinator's successor knows
	case end != nil || !sure:
	case epoch == c.state.Epoch: // it left with nothing above the horizon
		end = &protocol.EpochEnd{Epoch: epoch, Horizon: c.marks.Horizon}
	default:
		end = c.state.EndOf(epoch)
	}
	c.deferDismissal(to, &protocol.Dismissal{Origin: origin, End: end})
}

// dropNotices stops any rollback from waiting for a client that is gone.
func (m *clientState) dropNotices() {
	m.notices = stream.From[protocol.Notice](m.notices.Pushed())
	m.resumed = m.notices.Acked()
}

// A waiting join came while the nodes were still undoing the last epoch.
type waiting struct {
	*protocol.Join
	since time.Time
}

func (c *coordinator) registerWaiting(now time.Time) {
	if !c.ready() {
		return
	}
	for from, w := range c.waiting {
		// A client that is still there has asked again lately.
		if delete(c.waiting, from); now.Sub(w.since) < c.timing.RetryTimeout() {
			c.onJoin(from, w.Join, now)
		}
	}
}

// mustHold reports whether m may start no attempt for now.
func (c *coordinator) mustHold(m *clientState) bool { return c.global != nil || m.job.missing > 0 }

func (c *coordinator) tellClient(m *clientState, now time.Time) {
	v := protocol.Verdict{Origin: m.origin, Marks: c.publicMarks(), Attempts: m.received, Findings: m.findings, Now: c.latest, Hold: c.mustHold(m), Turn: c.turnOf(m), Roster: c.roster(), Taker: m.taker}
	v.Done, v.Replan, v.Awaited = m.job.done, !c.current(&m.Join), m.bound.Before(c.newest)
	notices := m.notices.Next(now, c.timing.RetryTimeout())
	lagging := c.latest.Sub(m.bound.Time) > c.timing.RetryTimeout()/2
	news := len(notices.Items) > 0 || v.Marks != m.told.Marks || v.Attempts != m.told.Attempts || v.Findings != m.told.Findings || v.Done != m.told.Done || v.Replan != m.told.Replan || v.Roster != m.told.Roster
	news = news || v.Hold != m.told.Hold || !v.Turn.Equal(m.told.Turn) || v.Taker != m.told.Taker
	if news || lagging || v.Awaited && !m.told.Awaited || now.Sub(m.lastTold) >= c.timing.RetryTimeout()/4 {
		v.Beat = m.told.Beat + 1
		m.told, m.lastTold = v, now
		v.Notices = notices.Split(protocol.PieceBytes, (*protocol.Notice).Size, func(piece stream.Stretch[protocol.Notice]) {
			// The marks, and the job's end, hold only once the client has every notice.
			c.send(m.addr, &protocol.Verdict{Origin: v.Origin, Notices: piece, Hold: v.Hold, Turn: v.Turn, Taker: v.Taker, Roster: v.Roster})
		})
		c.send(m.addr, &v)
	}
}
