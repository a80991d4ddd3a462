package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/pipeline"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

var (
	// ErrEpochEnded is why work is given up whose registration is over.
	ErrEpochEnded = errors.New("the epoch ended")
	// ErrExited is the error of a user's function that ended its goroutine.
	ErrExited   = errors.New("it called runtime.Goexit, as testing.T's Fatal does")
	errUnwanted = errors.New("the attempt that this one follows is undone")
	errRepeat   = errors.New("every first attempt is to be repeated")
)

// An Attempt is one run of a task.
type Attempt struct {
	pipeline.Attempt[*Attempt]
	// Name is the task's.
	Name string
	// Effects are to be called if it commits. Writes and Scheduled are set only while its Work hears that it is Stamped.
	Effects   []func()
	Writes    []retrolog.Change
	Scheduled []protocol.Scheduled
	// Blocked is set if it is Abandoned and its transaction is to fail, as the function has run for too long.
	Blocked error
	// Called is true if the task's function was called. Wrote is true if the function wrote a key, even if it then failed.
	Called, Wrote bool

	engine *Engine
	task   *Task // nil in a Proposal
	worker *worker
	done   func(Stage) // set in a Proposal
	fatal  error       // stops the job if the attempt commits
	// It began, was stamped, and had its writes on W replicas.
	began, stamped, ended time.Time
	alone                 bool              // see protocol.AttemptReport
	broke                 bool              // its writes break a predicate, given what it read
	lockedWrites          []retrolog.Change // its writes, if its locks were released with them

	withdrawn bool
	unseated  bool // it has given its seat back while still running

	*execution // nil once it has ended
}

// An execution is the part of an attempt that lasts only while it runs.
type execution struct {
	tx     txn.Tx
	ctx    context.Context
	cancel context.CancelCauseFunc
	reg    *registration // that it began on
	floor  hlc.Stamp     // how much was settled before any of its rows was read
	r, w   int           // its quorums
	// called is when its task was, or zero. Of the time since, it has waited so long for reads, and took the rest itself.
	called       time.Time
	waited, took time.Duration
	span         protocol.SpanID
	refusal      *txn.PredicateError

	// Its claims and its turn hold others back for no longer than hold. After that they have lapsed.
	hold   time.Duration
	lapsed bool
	// turn is the number of the turn in which it began, if any. It is contested if it needs that turn.
	turn      uint64
	contested bool
	outlasts  bool // its turn, while its keys stay held
	// saw is the engine's last write when it began. It is zero if the attempt may have missed even that one.
	saw hlc.Stamp

	// refused has the keys of a read that it was given up for.
	refused []string

	locking *locking // nil unless it takes locks
	watch   watch
	inStore atomic.Bool // it is waiting for a read
}

// Fails reports whether a stops its job if it commits.
func (a *Attempt) Fails() bool { return a.fatal != nil }

// QueueEffects has a's worker call its effects, between tasks.
func (a *Attempt) QueueEffects() {
	if len(a.Effects) > 0 {
		a.worker.effects = append(a.worker.effects, a.Effects...)
		a.engine.crew.hasEffects = true
	}
}

// begin starts an attempt of a task that has its claims.
func (e *Engine) begin(t *Task, w *worker, contested bool, now time.Time) *Attempt {
	r := e.reg
	x := &execution{reg: r, floor: r.overlay.Floor(r.Marks().Settled), r: e.cfg.R, w: e.cfg.W, contested: contested, saw: r.overlay.Latest()}
	x.ctx, x.cancel = context.WithCancelCause(cmp.Or(t.Context, e.ctx))
	x.hold = e.holdFor(t)
	if e.inTurn(now) {
		x.turn = r.turn.Number()
	}
	if e.fellBack {
		majority := e.session.N()/2 + 1
		x.r, x.w = max(x.r, majority), max(x.w, majority)
	}
	if e.takesLocks() {
		x.locking = &locking{}
	}
	a := &Attempt{Name: t.name, engine: e, task: t, worker: w, began: now, alone: t.runsAlone(), execution: x}
	a.Owner = a
	e.running = append(e.running, a)
	t.Work.Reach(Started, a)
	return a
}

// run runs a, and sends its writes if it gets that far. It is called without the lock.
//
// A user's function may end its goroutine with runtime.Goexit. Nothing can stop that, but deferred calls still run, so the attempt
// is ended in one. A goroutine for each task would be simpler, and would cost a quick task a good part of its time.
func (e *Engine) run(a *Attempt) {
	t, tx := a.task, &a.tx
	tx.Init(a.ctx, a.cancel, store{a}, txn.Config{
		Worker: a.worker.number, Task: t.Number, Tasks: e.cfg.Tasks, Rules: t.Rules,
		Checked: e.cfg.Checked(), Undoable: e.cfg.Undoable(), Transaction: e.cfg.Join.Service,
		Floor: a.floor, MaxMessage: e.host.Fabric.MaxMessage, MarkBytes: e.cfg.MarkBytes + len(t.name),
	})
	var failure error
	returned := false
	defer func() {
		if crash := Crash(t.Number, recover(), returned); crash != nil {
			failure = crash
		}
		a.Called, a.Wrote = !a.called.IsZero(), len(tx.Writes) > 0
		tx.Close(failure != nil)
		a.refusal, _ = failure.(*txn.PredicateError) //nolint:errorlint // one that is wrapped is the task's own
		a.Effects = tx.Effects
		a.fatal = t.Work.Conclude(a, failure)
		e.end(a)
	}()
	failure = e.execute(a)
	returned = true
}

// Crash returns the error of a task's function that has panicked with p, or has ended its goroutine instead of returning. Otherwise it
// returns nil. It is for a deferred call.
func Crash(task int, p any, returned bool) *txn.TaskError {
	switch {
	case p != nil:
		return &txn.TaskError{Task: task, Err: fmt.Errorf("panic: %v", p), Stack: debug.Stack()}
	case !returned:
		return &txn.TaskError{Task: task, Err: ErrExited, Stack: debug.Stack()}
	}
	return nil
}

// execute fetches the declared keys, calls the task's function and readies its writes.
func (e *Engine) execute(a *Attempt) error {
	t, tx := a.task, &a.tx
	e.confirmRecord(a)
	err := e.acquire(a)
	if a.ctx.Err() != nil {
		return nil
	}
	defer e.trace(a).End()
	e.mu.Lock()
	a.called, a.waited = time.Now(), 0
	if t.setbacks != nil {
		err = cmp.Or(err, t.failure)
	}
	e.mu.Unlock()
	if err == nil {
		err = t.Work.Run(tx)
	}
	if err == nil && e.cfg.Mode == Sequential && e.cfg.Declared {
		err = tx.CheckDeclared(t.keys.Writes)
	}
	return tx.Finish(err, e.lockBytes(a))
}

// confirmRecord has Config.CheckRecord pass before the first attempt of a registration.
func (e *Engine) confirmRecord(a *Attempt) {
	confirmed := e.cfg.CheckRecord == nil
	if !confirmed {
		e.Update(func() { confirmed = a.reg.confirmed })
	}
	if confirmed {
		return
	}
	found, err := e.ask(a.ctx, wire.Request{Reads: []string{e.cfg.Record}}, a.r)
	if err != nil {
		a.cancel(err)
	} else if err := e.cfg.CheckRecord(found.Values[0].Newest()); err != nil {
		e.cfg.Fail(err)
	} else {
		e.Update(func() { a.reg.confirmed = true })
	}
}

// end stamps a and sends its writes, or else has its task run again. It is called without the lock.
func (e *Engine) end(a *Attempt) {
	x, t, now := a.execution, a.task, time.Now()
	defer x.cancel(nil)
	e.mu.Lock()
	if !x.called.IsZero() {
		x.took = now.Sub(x.called) - x.waited
		e.cost.add(x.took, t.keys.Len(), x.waited > 0)
	}
	e.awaitRoom(a)
	t.longest = max(t.longest, time.Since(a.began))
	e.running = slices.DeleteFunc(e.running, func(other *Attempt) bool { return other == a })
	e.scheduler.Release(&t.ticket)
	cause := e.stamp(a)
	t.called = t.called || !x.called.IsZero()
	if x.contested && x.reg == e.reg {
		e.reg.turn.Use(time.Now())
	}
	if cause != nil {
		if !x.called.IsZero() {
			e.emit(tally.Abandoned, a, 0)
		}
		a.Blocked = e.blocked(a, cause)
		t.Work.Reach(Abandoned, a)
		e.retryAbandoned(a, cause)
	}
	a.execution = nil
	direct := a.Write != nil
	e.mu.Unlock()

	if direct {
		e.replicate(e.ctx, x.reg, a.Write)
		e.Update(func() { a.ended = time.Now() })
	}
	if x.locking != nil {
		e.unlock(a, x)
	}
}

// stamp places a in the serial order, and sends its writes and its report. It returns why not, if a is given up instead. A failed
// attempt is stamped too, without writes: its error counts only if it survives.
func (e *Engine) stamp(a *Attempt) error {
	r, t, tx := a.reg, a.task, &a.tx
	if a.ctx.Err() != nil { // as it is if the registration has ended
		return context.Cause(a.ctx)
	} else if !t.Work.Wanted() {
		return errUnwanted
	}
	if e.host.RepeatFirstAttempts && !t.called && !t.Silent {
		return errRepeat
	}
	report, after := tx.Report(r.overlay.Undone)
	if follows := t.Work.Follows(); follows != nil {
		report.Reads = append(report.Reads, *follows)
	}
	if e.cfg.Undoable() {
		if err := e.check(a, &report); err != nil {
			return err
		}
		a.Reads = report.Reads
	}
	if !e.cfg.Checked() {
		report.Reads, report.Scanned, report.Folded = nil, nil, nil
	}

	r.Observe(max(after, t.After))
	a.Stamp, a.stamped = r.Stamp(a.worker.number), time.Now()
	if a.refusal != nil {
		txn.Blame(&a.refusal.Violation, a.Stamp)
	} else if tx.Broken != nil {
		txn.Blame(tx.Broken, a.Stamp)
		a.broke = true
	}
	a.Writes, a.Scheduled = tx.Writes, tx.Scheduled
	t.Work.Reach(Stamped, a)
	report.TaskName, report.Span, report.Floor = t.name, a.span, hlc.Min(a.floor, e.floor())
	report.InTurn, report.Alone, report.Failed = a.contested, a.alone, a.Fails()
	e.noteNearMisses(a)
	e.submit(a, report)
	e.emit(tally.Stamped, a, 0)
	return nil
}

// floor returns how much was settled before any row was read that a running or future attempt could report.
func (e *Engine) floor() hlc.Stamp {
	floor := e.reg.overlay.Floor(e.reg.Marks().Settled)
	for _, a := range e.running {
		if a.floor.Before(floor) && a.ctx.Err() == nil {
			floor = a.floor
		}
	}
	return floor
}

func (e *Engine) emit(kind tally.EventKind, a *Attempt, rollback uint64) {
	if a.task.Silent {
		return
	}
	now := time.Now()
	e.cfg.Tally.Event(tally.Event{
		Kind: kind, Client: a.worker.number, At: now, Task: a.task.Number, Stamp: a.Stamp,
		Began: a.began, Ended: cmp.Or(a.ended, a.stamped, now), Rollback: rollback,
	})
}

// trace starts an attempt's span, under which the task may start its own.
func (e *Engine) trace(a *Attempt) trace.Span {
	if e.host.Tracer == nil {
		return trace.SpanFromContext(context.Background())
	}
	ctx, span := e.host.Tracer.Start(a.ctx, "mulligan.attempt", trace.WithTimestamp(a.began))
	a.tx.Traced = ctx
	if s := span.SpanContext(); s.IsSampled() {
		a.span = protocol.SpanID{Trace: s.TraceID(), Span: s.SpanID()}
	}
	if span.IsRecording() {
		span.SetAttributes(attribute.String("mulligan.job", e.cfg.Join.Job), attribute.Int("mulligan.task", a.task.Number),
			attribute.Int("mulligan.client", a.worker.number), attribute.Int("mulligan.losses", a.task.lossCount()))
	}
	return span
}
