// Package client runs one process's tasks and transactions, without waiting to hear how they fared.
//
// It promises to report every attempt whose writes it has sent, with all that the attempt read, before any bound that is
// above its stamp; to run again whatever is undone; and to call a task's effects once, after its commit. It learns of other
// clients only through the store and the coordinator.
package client

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A client runs its share of a job, one task at a time, or else a process's transactions, many at a time.
// It does not wait to hear how an attempt fared before it starts the next.
//
// Four goroutines share it: the worker, the heartbeat (registration.go), the watchdog, and
// the link's handler (this file), which applies what the client hears.
type client struct {
	run     *run
	id      int
	session *quorum.Session
	watch   *monitor.Watch // set only in the monitors' client
	intake  *intake        // set only in a service's
	wake    chan struct{}  // the worker may have something to do
	stirred chan struct{}  // the heartbeat is to quicken
	// taskExited says that a task has exited the worker's goroutine, and that its attempt was finished.
	taskExited atomic.Bool

	mu        sync.Mutex
	reg       registration
	marks     protocol.Watermarks
	roster    wire.Roster // as of its last welcome
	backlog   backlog
	ahead     lookahead
	role      role
	roots     map[string]root
	watchWait watchWait // of the monitors' client
	running   []*Tx     // in the order that they began
	// attempting: the worker has taken a task. effecting: it is calling effects. stopping: it will take no more.
	attempting, effecting, stopping bool
	// open are the attempts stamped and not yet below the horizon, in stamp order.
	// The first decided of them are decided, and the first synced are synced.
	open            []*attempt
	decided, synced int
	parents         []*parent // those above the horizon
	effects         []func()  // of committed tasks, for the worker to call
	moved           time.Time // when it last stamped, or heard that a watermark had moved
	drowsy          bool      // the heartbeat has slowed down since
	lastStamp       hlc.Stamp

	// undone has the writes found undone since the running attempts began.
	undone map[hlc.Stamp]struct{}
	// A paused client starts nothing before resumeAt, unless all its attempts are decided.
	pausedAt, resumeAt time.Time
	paused             bool
	detected           []time.Time // for each rollback in this pause, when it was decided on
	// reach is how many undecided attempts the client allows itself. It shrinks
	// with each verdict that brings a loss, and grows with each survivor.
	reach      float64
	decision   time.Duration // the recent time from a stamp to its verdict
	quickest   time.Duration // the least that decision has been
	starved    *task
	adaptation adaptation
	confirmed  hlc.Origin // see confirmRecord; the worker's own
	busy       int        // attempts in a row that found a lock taken; the worker's own
}

// The bounds of a client's speculation. When the horizon stalls, it stops at
// maxOpen, and so nobody's memory grows.
const (
	minReach = 4
	maxOpen  = 4096
)

// lateness is what a busy machine may add to a decision.
const lateness = 15 * time.Millisecond

// An attempt is one run of a task that has been stamped.
type attempt struct {
	task    *task
	stamp   hlc.Stamp
	began   time.Time
	started time.Time // when its task was called; zero if it was given up before then, and so does not count
	stamped time.Time
	ended   time.Time // when W replicas had its writes
	reads   []monitor.Read
	call    *quorum.Call // nil if it wrote nothing
	err     error        // the task's own, which stops its job
	outcome error        // what a transaction's caller gets instead
	refusal *PredicateError
	keys    []string // that a transaction wrote
	size    int      // of those writes

	span  protocol.SpanID
	alone bool // it ran in the client's turn
	// lockedWrites are its writes, if its locks were released with them.
	lockedWrites []retrolog.Change

	handed  []*task // set if it is a handover
	parent  *parent // set if it scheduled tasks on this client
	effects []func()

	conditional bool // it wrote a key that it had read, and no replica has objected yet; see vet

	withdrawn bool // it read an undone write, so its doom is only a matter of time
	doomed    bool
}

// disown takes back the tasks that a scheduled, and the transactions that followed it.
func (a *attempt) disown() {
	if a.parent != nil {
		a.parent.undone = true
	}
	if p := a.task.pending; p != nil {
		p.rewind()
	}
}

func (r *run) newClient(id, region int, tasks []int) *client {
	c := &client{
		run:     r,
		id:      id,
		wake:    make(chan struct{}, 1),
		stirred: make(chan struct{}, 1),
		backlog: backlog{fresh: tasks, rand: rand.New(rand.NewPCG(r.Seed, uint64(id)))},
		undone:  map[hlc.Stamp]struct{}{},
		reach:   maxOpen,
		role:    role{taker: protocol.Nobody},
	}
	c.quickest, c.moved = time.Hour, time.Now()
	if r.moves() && id != hub {
		c.reach = firstReach
	}
	c.mu.Lock() // the handler may run before Connect has returned
	defer c.mu.Unlock()
	c.session = r.fabric.Connect(quorum.Config{Region: region, Persistent: true, Detours: true}, c.handle)
	c.decision = c.session.Timing().Farthest + 2*c.session.Timing().Pace(r.Clients)
	return c
}

func (c *client) handle(from transport.Addr, m transport.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.intake != nil && from == transport.Coordinator {
		c.intake.heard = time.Now()
	}
	switch m := m.(type) {
	case *protocol.Welcome:
		c.onWelcome(m)
	case *protocol.Verdict:
		c.onVerdict(m)
	case *protocol.Dismissal:
		c.onDismissal(m)
	case *wire.Undone:
		c.cascade(m.Stamps)
	case *wire.Witnessed:
		// The coordinator moves the horizon past an attempt only once the client has heard whether it is doomed.
		if m.Origin == c.reg.origin {
			c.advance(protocol.Watermarks{Decided: m.Horizon, Horizon: m.Horizon})
		}
	}
	signal(c.wake)
}

func (c *client) emit(kind EventKind, a *attempt, rollback uint64) {
	e := Event{Kind: kind, Client: c.id, At: time.Now(), Rollback: rollback, Began: c.pausedAt}
	if a != nil {
		e.Task, e.Stamp, e.Began, e.Ended = a.task.id, a.stamp, a.began, cmp.Or(a.ended, a.stamped, e.At)
	}
	c.run.emit(e)
}

func (c *client) onVerdict(v *protocol.Verdict) {
	s := &c.reg
	if v.Origin != s.origin {
		return
	}
	s.beat = max(s.beat, v.Beat)
	s.reports.Ack(v.Attempts, time.Now())
	s.findings.Ack(v.Findings, time.Now())
	if s.observe(v.Now); v.Awaited {
		c.stir(time.Now())
	}
	c.session.SetRoster(wire.EpochOf(s.origin), v.Roster)
	notices, whole := v.Notices.News(s.notices)
	if !whole {
		return
	}
	s.notices += uint64(len(notices))
	s.turn, c.role.taker = v.Turn, v.Taker
	var doomed []hlc.Stamp
	surprised, stale := false, false
	for _, n := range notices {
		switch {
		case n.Gone != nil:
			s.gone = n.Gone
			c.stopAwaiting(func(write hlc.Stamp) bool { return s.failed(write.Origin) })
		case n.Scheduled != nil:
			if c.adopt(n.Stamp, n.Scheduled); n.Handover && c.id == hub {
				c.gather()
			}
		case n.Revoked:
			c.orphan(n.Stamp)
		case !n.Known:
			c.run.violation(n.Violation)
		}
		if n.Rollback == 0 {
			continue
		}
		doomed, stale = append(doomed, n.Stamp), stale || n.Violation.Witness.Stale != nil && !wire.Plain(n.Violation.Witness.Stale.Missed)
		if !c.lose(n).withdrawn && !surprised { // one that was withdrawn has had its pause
			surprised = true
			c.pause()
			c.detected = append(c.detected, n.Stamp.Time.Wall().Add(n.Violation.Detection))
		}
	}
	if surprised {
		c.reach = max(minReach, min(c.reach, float64(c.undecided()))*0.5)
	}
	if c.cascade(doomed); stale {
		c.reconsider(time.Now())
	}
	c.advance(v.Marks)
	if v.Done {
		c.run.finish()
	} else if v.Replan {
		c.run.fail(errReplan)
	}
}

// stopAwaiting frees the tasks that have stepped aside for writes which may never be decided now.
func (c *client) stopAwaiting(void func(write hlc.Stamp) bool) {
	for _, t := range c.backlog.parked {
		if void(t.decided) {
			t.decided = hlc.Stamp{}
		}
	}
}

func (c *client) findOpen(stamp hlc.Stamp) (int, bool) {
	return slices.BinarySearchFunc(c.open, stamp, func(a *attempt, s hlc.Stamp) int { return a.stamp.Compare(s) })
}

// lose puts a doomed attempt's task back in the backlog.
func (c *client) lose(n protocol.Notice) *attempt {
	i, _ := c.findOpen(n.Stamp)
	a := c.open[i] // the horizon waits for a notice, so its attempt is still open
	if a.doomed = true; a.handed != nil {
		c.takeBack(a)
		return a
	} else if !a.withdrawn {
		c.role.undone()
	}
	a.disown()
	c.emit(Undone, a, n.Rollback)

	t := a.task
	if stale := n.Violation.Witness.Stale; t.pending != nil && stale != nil && stale.Key == orderKey {
		c.redo(t) // it only followed the one at fault
		return a
	} else if t.pending != nil {
		defer t.pending.undone()
	}
	if stale := n.Violation.Witness.Stale; stale != nil && wire.Plain(stale.Missed) {
		c.endStarvation(t) // a turn does not hold kv clients back
		c.backlog.retry(t, time.Now(), c.decision)
		return a
	}
	t.losses, t.suspect = t.losses+1, t.suspect || n.Violation.Witness.Stale == nil && n.Violation.Predicate != MutualExclusion
	for _, h := range n.Violation.Witness.Cut {
		c.lostTo(t, h.Stamp)
	}
	if stale := n.Violation.Witness.Stale; stale != nil {
		c.lostTo(t, hlc.Max(stale.Missed, stale.Version))
	} else if a.alone {
		c.strike(a, n.Violation)
	}
	c.retry(t)
	return a
}

// lostTo makes a rival of the client that made write.
func (c *client) lostTo(t *task, write hlc.Stamp) {
	if write.Origin != c.reg.origin && !wire.Plain(write) && !slices.Contains(t.rivals, write.Origin) {
		t.rivals = append(t.rivals, write.Origin)
	}
}

// redo puts t back after an attempt that was undone through no fault of its own.
func (c *client) redo(t *task) {
	if t.pending == nil {
		c.backlog.ready = append(c.backlog.ready, t)
		return
	}
	t.dropped = true // its session says when
	t.pending.undone()
}

func (c *client) retry(t *task) {
	c.backlog.retry(t, time.Now(), c.decision)
	if c.starved == nil && t.setbacks >= starvedAfter && t.losses > 0 {
		c.starved = t
	}
}

// fail stops the job for a task that has left the backlog without committing. The worker may be busy, and no
// report may pass for that of a client whose work is done.
func (c *client) fail(err error) {
	c.stopping = true
	c.run.fail(err)
}

func (c *client) undecided() int { return len(c.open) - c.decided }

// pause gives the client's region time to undo the doomed writes and their readers', so that the next
// attempt does not read them. To wait for every verdict instead would save a few attempts in a hundred,
// and cost a round trip to the coordinator.
func (c *client) pause() {
	c.resumeAt = time.Now().Add(2 * c.session.Timing().Nearest)
	if !c.paused {
		c.paused, c.pausedAt = true, time.Now()
		c.emit(Paused, nil, 0)
	}
}

// cascade withdraws the attempts that read the given undone writes, and those that
// read theirs. The monitor is bound to doom them all. Taking their writes away now
// keeps others from reading them in the meantime.
func (c *client) cascade(undone []hlc.Stamp) {
	if len(undone) == 0 {
		return
	}
	for _, stamp := range undone {
		c.undone[stamp] = struct{}{}
	}
	var withdrawn []hlc.Stamp
	for _, a := range c.open[c.decided:] {
		if !a.doomed && !a.withdrawn && c.readUndone(a.reads) {
			a.withdrawn, c.undone[a.stamp] = true, struct{}{}
			withdrawn = append(withdrawn, a.stamp)
			c.role.undone()
			a.disown()
		}
	}
	if len(withdrawn) > 0 {
		c.pause()
		c.session.Broadcast(&wire.Withdraw{Stamps: withdrawn})
	}
	for _, tx := range c.running {
		for i := range tx.fetched {
			f := &tx.fetched[i]
			if _, gone := c.undone[f.Version]; gone && f.used.Load() {
				tx.cancel(errDoomed)
				break
			}
		}
	}
}

func (c *client) readUndone(reads []monitor.Read) bool {
	return len(c.undone) > 0 && slices.ContainsFunc(reads, func(r monitor.Read) bool {
		_, gone := c.undone[r.Version]
		return gone
	})
}

// advance draws the consequences of new watermarks.
func (c *client) advance(marks protocol.Watermarks) {
	now := time.Now()
	if marks = c.marks.Max(marks); marks != c.marks {
		c.marks = marks
		c.stir(now)
	}
	for ; c.decided < len(c.open) && !c.open[c.decided].stamp.After(c.marks.Decided); c.decided++ {
		a := c.open[c.decided]
		a.reads = nil
		c.adapt(a.doomed)
		c.decision += (now.Sub(a.stamped) - c.decision) / 8
		c.quickest = min(c.quickest, c.decision)
		if !a.doomed {
			c.reach = min(c.reach+8, maxOpen)
			c.endStarvation(a.task)
		}
	}
	c.commit(c.marks.Horizon)
	c.resume(now)
}

// resume lets go whatever was waiting for now, or for the watermarks.
func (c *client) resume(now time.Time) {
	c.backlog.release(now, c.marks.Decided)
	if n := c.undecided(); c.paused && c.reg.origin != 0 && (n == 0 || now.After(c.resumeAt) && float64(n) < c.reach) {
		c.paused = false
		c.emit(Resumed, nil, 0)
		for _, at := range c.detected {
			c.run.tally.recovered(c.session.Link.Now().Sub(at))
		}
		c.detected = c.detected[:0]
	}
	if !c.paused {
		c.reg.resumed = c.reg.notices
	}
}

// endStarvation gives up the client's claim to a turn, if it was made for t.
func (c *client) endStarvation(t *task) {
	if t == c.starved {
		c.starved = nil
	}
}

// commit closes the attempts up to horizon.
func (c *client) commit(horizon hlc.Stamp) {
	n := 0
	for ; n < len(c.open) && !c.open[n].stamp.After(horizon); n++ {
		a := c.open[n]
		if c.intake != nil {
			c.intake.closed(a)
		}
		if a.doomed || a.handed != nil {
			continue
		}
		c.endStarvation(a.task) // when an epoch ends, this may be the first we hear of it
		if a.err != nil {
			c.fail(a.err)
			continue
		}
		if c.emit(Committed, a, 0); c.intake != nil {
			a.task.pending.committed(a)
		} else {
			c.effects = append(c.effects, a.effects...)
		}
	}
	c.parents = slices.DeleteFunc(c.parents, func(p *parent) bool { return !p.stamp.After(horizon) })
	clear(c.open[:n])
	c.open, c.decided, c.synced = c.open[n:], max(c.decided-n, 0), max(c.synced-n, 0)
}
