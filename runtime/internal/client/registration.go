package client

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A registration is a client's standing with the coordinator. It lasts until the client
// leaves or is expelled, or the epoch ends.
type registration struct {
	origin hlc.Origin // zero while the client is not registered
	// clock is new with each registration, so that a client whose time once leapt ahead can
	// come back.
	clock    *hlc.Clock
	reports  stream.Sender[protocol.AttemptReport]
	findings stream.Sender[protocol.Finding]
	quiet    hlc.Stamp        // as in Welcome
	gone     []retrolog.Fence // as in Notice
	bound    hlc.Time         // the last one reported
	frozen   bool             // it reports no later one
	// notices counts those received, and resumed those recovered from.
	notices, resumed uint64
	turn             protocol.Turn
	beat             uint64 // as in the last Verdict
	leaving, untidy  bool
	resting          bool // it leaves only until it has work again

	// asked is when the last join was sent, and unanswered when the first was that has had no answer.
	asked, unanswered time.Time
	retired           hlc.Origin // the last origin held, whose welcome may yet be repeated
}

// A registration's clock hears only of times that a node or the coordinator has accepted.
// If one seems far ahead then this clock is behind, and does best to follow.
const trusting = 100 * 365 * 24 * time.Hour

func (s *registration) observe(t hlc.Time) { _ = s.clock.Observe(t) } // a trusting clock refuses nothing

func (s *registration) stamp() hlc.Stamp { return hlc.Stamp{Time: s.clock.Now(), Origin: s.origin} }

// failed reports whether the client with this origin has lost its registration, and with it its locks.
func (s *registration) failed(origin hlc.Origin) bool {
	return wire.EpochOf(origin) < wire.EpochOf(s.origin) || slices.ContainsFunc(s.gone, func(f retrolog.Fence) bool { return f.First <= origin && origin <= f.Last })
}

var errEpochEnded = errors.New("the epoch ended")

// heartbeat keeps in touch with the coordinator until stop is closed.
func (c *client) heartbeat(stop <-chan struct{}) {
	pace := time.Millisecond
	ticker := time.NewTicker(pace)
	defer ticker.Stop()
	for {
		timing := c.session.Timing()
		due := timing.Pace(c.run.plan.Clients)
		c.mu.Lock()
		c.beat(time.Now())
		// While nothing moves, as in an outage, a slower pulse will do.
		if c.drowsy = time.Since(c.moved) > timing.Patience(); c.drowsy {
			due = max(due, timing.Patience()/8)
		}
		c.mu.Unlock()
		if due != pace {
			pace = due
			ticker.Reset(pace)
		}
		select {
		case <-stop:
			return
		case <-ticker.C:
		case <-c.stirred:
		}
	}
}

// stir notes that something has moved.
func (c *client) stir(now time.Time) {
	if c.moved = now; c.drowsy {
		signal(c.stirred)
	}
}

// join asks the coordinator for a registration.
func (c *client) join(now time.Time) {
	s, r, timing := &c.reg, c.run, c.session.Timing()
	s.asked = now
	if s.unanswered.IsZero() {
		s.unanswered = now
	}
	c.session.Link.Send(transport.Coordinator, &protocol.Join{
		Job: r.Name, Run: r.id, Process: r.nonce, Name: processName(), Client: c.id, Service: r.service, Deleting: r.deleting,
		Registrations: r.plan.Registrations, Generation: r.plan.Generation, Placed: r.placed, Rank: r.plan.Rank,
		Strategy: r.Rollback, CheckpointEvery: r.CheckpointEvery, Restores: r.restores, Restoring: r.restoring,
		Now: hlc.FromWall(c.session.Link.Now()), RoundTrip: timing.Farthest, Delay: timing.Coordinator / 2,
		Unanswered: now.Sub(s.unanswered) > timing.Patience(),
	})
}

// processName tells an operator where to find this process.
var processName = sync.OnceValue(func() string {
	host, _ := os.Hostname() // the number alone is still of use
	return fmt.Sprintf("process %d on %s", os.Getpid(), cmp.Or(host, "an unknown host"))
})

func (c *client) beat(now time.Time) {
	s, link, timing := &c.reg, c.session.Link, c.session.Timing()
	paused := c.paused
	if c.resume(now); len(c.backlog.ready) > 0 || paused != c.paused || c.role.retirements > 0 && !c.backlog.empty() {
		signal(c.wake)
	}
	needed := c.intake == nil || c.tend(now)
	if s.origin == 0 {
		if needed && !s.leaving && now.Sub(s.asked) >= timing.Patience()/4 {
			c.join(now)
		}
		return
	}

	c.flush()
	c.ahead.expire(now)
	c.share(now)
	// The worker stamps under the same lock, so each later stamp is above Bound.
	if now := s.clock.Now(); c.watch != nil {
		s.bound = max(s.bound, c.watchBound(now))
	} else if !s.frozen {
		s.bound = c.vettedBound(now)
	}
	for ; c.synced < len(c.open) && (c.open[c.synced].call == nil || c.open[c.synced].call.Synced()); c.synced++ {
		c.vet(c.open[c.synced], 0) // the last word, which must go with this report
	}
	r := &protocol.Report{
		Findings:  s.findings.Next(now, timing.Patience()),
		Drained:   c.stopping || !c.attempting && c.backlog.empty() && !c.run.service,
		Stopping:  c.stopping,
		Idle:      c.wantsWork(now),
		Burdened:  c.burdened(),
		Untidy:    s.untidy,
		Origin:    s.origin,
		Attempts:  s.reports.Next(now, timing.Patience()),
		Bound:     hlc.EndOf(s.bound),
		Floor:     c.floor(c.marks.Settled),
		Notices:   s.notices,
		Resumed:   s.resumed,
		Leaving:   s.leaving || s.resting,
		Resting:   !s.leaving,
		RoundTrip: timing.Farthest,
		Beat:      s.beat,
	}
	if c.run.service {
		r.Nearest = c.session.Nearest()
	}
	if r.Synced = r.Bound; c.synced < len(c.open) {
		r.Synced = hlc.Min(r.Bound, c.open[c.synced].stamp.Prev())
	}
	if c.starved != nil && c.starved.dropped {
		c.starved = nil
	}
	if c.needsTurn() {
		r.Starved, r.Rivals = true, slices.Clip(c.starved.rivals)
	}
	r.Attempts = r.Attempts.Split(protocol.PieceBytes, (*protocol.AttemptReport).Size, func(piece stream.Stretch[protocol.AttemptReport]) {
		link.Send(transport.Coordinator, &protocol.Report{Origin: r.Origin, Attempts: piece, RoundTrip: r.RoundTrip}) // with no bound
	})
	r.Findings = r.Findings.Split(protocol.PieceBytes, (*protocol.Finding).Size, func(piece stream.Stretch[protocol.Finding]) {
		link.Send(transport.Coordinator, &protocol.Report{Origin: r.Origin, Findings: piece, RoundTrip: r.RoundTrip})
	})
	link.Send(transport.Coordinator, r)
}

func (c *client) onWelcome(w *protocol.Welcome) {
	s := &c.reg
	s.unanswered = time.Time{}
	switch {
	case s.origin != 0:
		return
	case w.Clash && c.run.deleting:
		c.run.fail(c.run.errRunning())
		s.leaving = true
		return
	case w.Clash:
		c.run.fail(fmt.Errorf("%w: job %q is being deleted", wire.ErrInvalid, c.run.Name))
		s.leaving = true
		return
	case w.Refusal != "" && c.intake != nil:
		c.intake.abort(fmt.Errorf("the coordinator refused this process: %s", w.Refusal))
		return
	case w.Restored:
		c.run.fail(ErrRestored)
		s.leaving = true
		return
	case w.Misplaced:
		c.run.fail(fmt.Errorf("%w: %q is running with its tasks placed otherwise; give every process the same partition, regions and network", wire.ErrOtherJob, c.run.Name))
		s.leaving = true
		return
	case w.Replan != 0:
		c.run.fail(errReplan)
		s.leaving = true
		return
	case w.Refusal != "" && !c.run.begun.Load(): // in mid-job, it keeps asking until its clock is mended
		c.run.fail(fmt.Errorf("the coordinator refused client %d: %s", c.id, w.Refusal))
		s.leaving = true
		return
	case w.Origin <= s.retired:
		return
	case w.Sequential:
		c.adaptation = adaptation{strict: true, pinned: true}
		c.run.tally.fellBack()
	}
	c.run.begun.Store(true)
	c.stir(time.Now())
	s.origin, s.quiet, s.gone, s.turn, s.bound = w.Origin, w.Quiet, w.Gone, w.Turn, w.Bound.Time
	c.roster, c.watchWait = w.Roster, watchWait{}
	c.session.Learn(w.Membership)
	c.session.SetRoster(wire.EpochOf(w.Origin), w.Roster)
	c.backlog.begin(time.Now(), c.run.Repeat)
	s.clock = hlc.New(hlc.Config{Source: c.session.Link.Now, Floor: max(w.Bound.Time, w.Quiet.Time, c.run.input), MaxOffset: trusting})
	c.advance(w.Marks)
}

// onDismissal gives up the registration. If its epoch has ended, so have the attempts above
// its end, through no fault of their tasks.
func (c *client) onDismissal(d *protocol.Dismissal) {
	s := &c.reg
	if d.Origin != s.origin {
		return
	}
	if d.Violation != nil {
		c.run.violation(*d.Violation)
	}
	var ended protocol.EpochEnd
	if d.End != nil {
		ended = *d.End
		c.commit(ended.Horizon)
		if !s.leaving && !s.resting {
			c.pause()
		}
	} else if len(c.open)+len(c.parents) > 0 {
		err := fmt.Errorf("client %d was away while more than %d epochs ended or processes were expelled", c.id, protocol.EndsKept)
		if c.doubt(); c.intake != nil {
			c.intake.forget(c.open, err)
		} else {
			c.fail(err)
		}
		c.open = nil
	}
	for _, a := range c.open {
		if c.intake != nil {
			c.intake.closed(a)
		}
		if !a.doomed && a.handed != nil {
			c.takeBack(a)
		} else if !a.doomed {
			c.emit(Undone, a, ended.Rollback)
			a.disown()
			c.redo(a.task)
		}
	}
	for _, p := range c.parents {
		p.undone = true
	}
	c.parents = nil
	for _, tx := range c.running {
		tx.cancel(errEpochEnded)
	}
	c.open, c.decided, c.synced = nil, 0, 0
	c.ahead.rows, c.ahead.unsent, c.ahead.writes, c.ahead.size = nil, nil, nil, 0
	c.role.taker, c.role.shared = protocol.Nobody, hlc.Stamp{}
	c.session.SetRoster(0, c.roster)
	c.lastStamp = hlc.Min(c.lastStamp, ended.Horizon)
	c.stopAwaiting(func(hlc.Stamp) bool { return true })
	*s = registration{retired: s.origin, leaving: s.leaving}
	c.advance(c.marks)
	c.beat(time.Now())
}
