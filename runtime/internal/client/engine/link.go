package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/overlay"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/pipeline"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

var (
	// ErrReplan stops a process's engines because the job's group has changed.
	ErrReplan = errors.New("the job's processes have changed")
	// ErrRestored is runtime.ErrRestored.
	ErrRestored = errors.New("the store was restored while the job ran; resume it")
	// ErrJobRunning is runtime.ErrJobRunning.
	ErrJobRunning = errors.New("the job is running")
	// ErrForgotten is why the fate of some attempts will never be known.
	ErrForgotten = fmt.Errorf("the process was away while more than %d epochs ended or processes were expelled", protocol.EndsKept)
)

// ProcessName tells an operator where to find this process.
var ProcessName = sync.OnceValue(func() string {
	host, _ := os.Hostname() // the number alone is still of use
	return fmt.Sprintf("process %d on %s", os.Getpid(), cmp.Or(host, "an unknown host"))
})

// link is the state of the engine's exchange with the coordinator.
type link struct {
	// asked is when the last join was sent, and unanswered when the first was that has had no answer.
	asked, unanswered time.Time
	heard             time.Time  // from the coordinator
	dismissed         hlc.Origin // the last origin held, whose welcome may yet be repeated
	recovered         uint64     // how many notices it had before the message in hand
	// moved is when it last had work or news. The heartbeat is drowsy if it has slowed down since.
	moved  time.Time
	drowsy bool
	// started is when it last started a task, and swept when it last called Sweep.
	started, swept time.Time
}

// Heard returns when the coordinator last spoke.
func (e *Engine) Heard() time.Time { return e.link.heard }

// Marks returns the watermarks, which are zero while the engine is not registered.
func (e *Engine) Marks() protocol.Watermarks {
	if e.reg == nil {
		return protocol.Watermarks{}
	}
	return e.reg.Marks()
}

// Active reports whether the engine is registered and may start tasks. Taker is then an idle engine of the job, or protocol.Nobody.
func (e *Engine) Active() (taker int, active bool) {
	if r := e.reg; r != nil && !r.hold && !r.untidy && !e.stopped() {
		return r.taker, true
	}
	return protocol.Nobody, false
}

// Accuse passes a finding to the coordinator. Without a registration the epoch has ended, and the finding is of no more use.
func (e *Engine) Accuse(f protocol.Finding) {
	if e.reg != nil {
		e.reg.Accuse(f)
	}
}

// heartbeat keeps in touch with the coordinator until ctx ends.
func (e *Engine) heartbeat(ctx context.Context) {
	pace := time.Millisecond
	ticker := time.NewTicker(pace)
	defer ticker.Stop()
	for {
		timing := e.Timing()
		due := timing.Pace(e.cfg.Join.Registrations)
		e.mu.Lock()
		e.beat(time.Now())
		// While nothing moves, as in an outage, a slower pulse will do.
		e.link.drowsy = time.Since(e.link.moved) > timing.RetryTimeout()
		if e.link.drowsy {
			due = max(due, timing.RetryTimeout()/8)
		}
		e.mu.Unlock()
		if due != pace {
			pace = due
			ticker.Reset(pace)
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-e.stirred:
		}
	}
}

// stir notes that something has moved, and wakes a drowsy heartbeat.
func (e *Engine) stir(now time.Time) {
	e.link.moved = now
	if e.link.drowsy {
		select {
		case e.stirred <- struct{}{}:
		default:
		}
	}
}

// beat does all that waits for the time, and tells the coordinator how the engine stands.
func (e *Engine) beat(now time.Time) {
	defer e.changed.Broadcast()
	timing := e.Timing()
	if now.Sub(e.link.swept) > timing.RetryTimeout() {
		e.link.swept = now
		e.Sweep()
	}
	if err := e.host.Fabric.Banned(); err != nil && !e.stopped() {
		e.cfg.Fail(err)
	}
	e.release(now)
	e.lapse(now)
	if e.reg != nil {
		e.resume(now)
	}
	e.dispatch(now)
	standing := e.source.Tend(now)
	if e.reg != nil {
		e.report(standing, now)
	} else if !standing.Asleep && e.phase != leaving && now.Sub(e.link.asked) >= timing.RetryTimeout()/4 {
		e.askToJoin(now)
	}
}

func (e *Engine) askToJoin(now time.Time) {
	l, timing, join := &e.link, e.Timing(), e.cfg.Join
	l.asked, l.unanswered = now, cmp.Or(l.unanswered, now)
	join.Name, join.Now = ProcessName(), hlc.FromWall(e.session.Link.Now())
	join.RoundTrip, join.Delay = timing.Farthest, timing.Coordinator/2
	join.Unanswered = now.Sub(l.unanswered) > timing.RetryTimeout()
	e.session.Link.Send(transport.Coordinator, &join)
}

func (e *Engine) report(standing Standing, now time.Time) {
	r, timing := e.reg, e.Timing()
	e.flush()
	r.overlay.Expire(now)
	floor := e.floor()
	r.overlay.Forget(floor)
	r.resting = r.resting || standing.Resting && r.Idle()
	drained := standing.Drained && e.crew.busy+e.Waiting() == 0
	report := protocol.Report{
		Floor: floor, Resumed: r.Notices(), RoundTrip: timing.Farthest, Bid: e.bid(now),
		Drained: drained || e.stopped(), Stopping: e.stopped(), Idle: drained && standing.Spare && !e.stopped(), Burdened: standing.Burdened,
		Leaving: e.phase == leaving || r.resting, Resting: e.phase != leaving, Untidy: r.untidy, Nearest: e.session.Nearest(),
	}
	if len(e.crew.paused) > 0 {
		report.Resumed = e.crew.paused[0].pause.notices
	}
	beat := pipeline.Beat{Report: report, Now: now, Wall: e.session.Link.Now(), RetryTimeout: timing.RetryTimeout(), Vouchers: 1, Limit: e.cfg.LimitBound}
	if e.cautious {
		beat.Vouchers = e.session.N()/2 + 1
	}
	if r.frozen {
		beat.Limit = func(hlc.Time) hlc.Time { return 0 }
	}
	r.Heartbeat(beat)
	e.apply(now)
}

// handle takes in a message. It is called without the lock.
func (e *Engine) handle(from transport.Addr, m transport.Message) {
	e.mu.Lock()
	defer e.mu.Unlock()
	now, r := time.Now(), e.reg
	if from == transport.Coordinator {
		e.link.heard = now
	}
	if w, ok := m.(*protocol.Welcome); ok {
		e.onWelcome(w, now)
	} else if r != nil {
		before := r.Marks()
		e.link.recovered = r.Notices()
		switch m := m.(type) {
		case *protocol.Verdict:
			e.onVerdict(m, now)
		case *protocol.Dismissal:
			e.onDismissal(m, now)
		case *wire.Undone:
			r.Undone(m.Stamps)
			e.apply(now, m.Stamps...)
		case *wire.Published:
			r.Published(m)
			e.apply(now)
		}
		if r.Marks() != before {
			e.stir(now)
		}
	}
	e.dispatch(now)
	e.changed.Broadcast()
}

func (e *Engine) onWelcome(w *protocol.Welcome, now time.Time) {
	e.link.unanswered = time.Time{}
	if e.reg != nil {
		return
	}
	if err := e.refusal(w); err != nil {
		e.phase = leaving
		e.cfg.Fail(err)
		return
	}
	if w.Origin <= e.link.dismissed {
		return
	}
	if w.Sequential {
		e.fellBack = true
		e.cfg.Tally.Update(func(s *tally.Summary) { s.FellBack = true })
	}
	e.session.Learn(w.Membership)
	e.session.SetRoster(wire.EpochOf(w.Origin), w.Roster)
	e.reg = &registration{Pipeline: pipeline.New[*Attempt](w, e.session.Link.Now, e.cfg.Input), overlay: overlay.New(), hold: w.Hold, taker: protocol.Nobody}
	e.reads.open, e.link.recovered = map[bool]*batch{}, 0
	e.source.Registered(now)
	e.resume(now)
	e.stir(now)
}

// refusal returns the error with which w ends the engine's work, or nil.
func (e *Engine) refusal(w *protocol.Welcome) error {
	job := e.cfg.Join.Job
	switch {
	case w.Clash && e.cfg.Join.Deleting:
		return JobRunning(job)
	case w.Clash:
		return fmt.Errorf("%w: job %q is being deleted", wire.ErrInvalid, job)
	case w.Restored:
		return ErrRestored
	case w.Misplaced:
		return fmt.Errorf("%w: %q is running with its tasks placed otherwise; give every process the same partition, regions and network", wire.ErrOtherJob, job)
	case w.Replan != 0:
		return ErrReplan
	case w.Refusal != "" || w.Denial != nil:
		err := fmt.Errorf("the coordinator refused this process: %s", w.Refusal)
		if w.Denial != nil {
			err = w.Denial
		}
		if e.cfg.Tolerate == nil || !e.cfg.Tolerate(err) {
			return err
		}
	}
	return nil
}

// JobRunning returns the error for the deletion of a job that has a process.
func JobRunning(job string) error { return fmt.Errorf("%w: %q; stop it first", ErrJobRunning, job) }

func (e *Engine) onVerdict(v *protocol.Verdict, now time.Time) {
	r := e.reg
	if v.Origin != r.Welcome().Origin {
		return
	}
	if v.Awaited {
		e.stir(now)
	}
	e.session.SetRoster(wire.EpochOf(v.Origin), v.Roster)
	if whole := r.Verdict(v, now); !whole {
		return
	}
	r.hold, r.taker = v.Hold, v.Taker
	e.hearTurn(v.Turn, now)
	e.apply(now)
	if v.Done && e.cfg.Finish != nil {
		e.site.Tell(v.Marks.Horizon) // the job's other processes have committed too
		e.cfg.Finish()
	} else if v.Replan && !v.Done {
		e.cfg.Fail(ErrReplan)
	}
}

// onDismissal gives up the registration. If its epoch has ended, so have the attempts above its end, through no fault of their tasks.
func (e *Engine) onDismissal(d *protocol.Dismissal, now time.Time) {
	r := e.reg
	if d.Origin != r.Welcome().Origin {
		return
	}
	if d.Violation != nil {
		e.cfg.Tally.Violation(*d.Violation)
	}
	if d.End != nil && e.phase != leaving && !r.resting {
		for _, w := range e.crew.workers {
			e.pause(w, now)
		}
	}
	for _, a := range e.running {
		a.cancel(ErrEpochEnded)
	}
	if d.End == nil && len(r.Open()) > 0 && !e.cfg.Join.Service {
		e.cfg.Fail(ErrForgotten)
	}
	e.source.Dismissed(d.End)
	r.End(d.End)
	e.apply(now)
	e.session.SetRoster(0, r.Welcome().Roster)
	e.contested.Hear(nil)
	e.reg, e.link.dismissed, e.link.asked = nil, d.Origin, time.Time{}
	e.beat(now)
}

// apply carries out the pipeline's effects. The undone writes are other engines'.
func (e *Engine) apply(now time.Time, undone ...hlc.Stamp) {
	r, out := e.reg, e.reg.Take()
	var withdrawn []hlc.Stamp
	for _, event := range out.Events {
		switch event.Kind {
		case pipeline.Noticed:
			e.onNotice(event.Notice)
			continue
		case pipeline.Withdrawn:
			withdrawn = append(withdrawn, event.Attempt.Stamp)
			fallthrough
		case pipeline.Doomed:
			undone = append(undone, event.Attempt.Stamp)
		}
		e.onEvent(event.Attempt.Owner, event, now)
	}
	for _, stamp := range undone {
		r.overlay.Undo(stamp)
	}
	for i := 0; len(undone) > 0 && i < len(e.running); i++ {
		if a := e.running[i]; a.tx.HasRead(r.overlay.Undone) {
			a.cancel(txn.ErrStale)
		}
	}
	if len(withdrawn) > 0 {
		e.session.Broadcast(&wire.Withdraw{Stamps: withdrawn})
	}
	for _, m := range out.Messages {
		e.session.Link.Send(transport.Coordinator, m)
	}
}

func (e *Engine) onNotice(n *protocol.Notice) {
	switch {
	case n.Gone != nil: // the pipeline keeps those
	case n.Scheduled != nil || n.Revoked:
		e.reg.Observe(n.Stamp.Time)
		e.Refresh() // the tasks are to see what their parent wrote
		e.source.Noticed(n)
	case !n.Known:
		e.cfg.Tally.Violation(n.Violation)
	}
}

var stages = map[pipeline.EventKind]Stage{
	pipeline.Withdrawn: Withdrawn, pipeline.Doomed: Undone, pipeline.Lost: Undone, pipeline.Committed: Committed, pipeline.InDoubt: InDoubt,
}

func (e *Engine) onEvent(a *Attempt, event pipeline.Event[*Attempt], now time.Time) {
	t, n := a.task, event.Notice
	if event.Kind == pipeline.Doomed && !n.Known {
		e.cfg.Tally.Violation(n.Violation)
	}
	if event.Kind == pipeline.Committed {
		e.site.Tell(a.Stamp)
	}
	if t == nil {
		if event.Kind != pipeline.Withdrawn {
			a.done(stages[event.Kind])
		}
		return
	}
	switch event.Kind {
	case pipeline.Objected:
		e.cautious, e.reads.roots = true, nil
		t.noteOverwrite(event.Plain[0].Key)
		e.session.Send(wire.Request{Final: event.Plain, Relay: wire.Repaired}, 1, false) // the replica that the task reads may never get them otherwise
		return
	case pipeline.Withdrawn:
		e.pause(a.worker, now)
		a.withdrawn = true
	case pipeline.Doomed:
		if !a.withdrawn { // one that was withdrawn has had its pause
			e.pause(a.worker, now)
			a.worker.pause.detected = append(a.worker.pause.detected, n.Stamp.Time.Wall().Add(n.Violation.Detection))
		}
		e.emit(tally.Undone, a, n.Rollback)
		e.retryDoomed(a, &n.Violation, now)
	case pipeline.Lost:
		e.emit(tally.Undone, a, n.Rollback)
		e.enqueue(t)
	case pipeline.Committed:
		if a.fatal != nil {
			e.cfg.Fail(a.fatal)
			return
		}
		e.emit(tally.Committed, a, 0)
	case pipeline.InDoubt:
		e.cfg.Tally.Update(func(s *tally.Summary) { s.InDoubt = true })
	}
	t.Work.Reach(stages[event.Kind], a)
}
