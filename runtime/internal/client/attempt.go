package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// errDoomed is why an attempt is given up that could never have survived.
var errDoomed = errors.New("the attempt read a value that no longer stands")

// stepAside is why a clean attempt is given up.
type stepAside struct{ undecided hlc.Stamp }

func (stepAside) Error() string { return "the attempt steps aside until what it reads is decided" }

// attempt runs t once, and sends its writes if it gets that far.
func (c *client) attempt(ctx context.Context, t *task) {
	a := &attempt{task: t, began: time.Now()}
	tx := c.begin(t.context(ctx), a)
	defer tx.cancel(nil)

	if !tx.ahead && !c.run.service {
		c.settle(ctx)
	}
	c.confirmRecord(tx)
	keys := c.keysOf(t.id)
	if tx.locking {
		a.err = c.acquire(tx, t, keys)
	} else {
		a.err = tx.fetchSome(keys.Reads, true)
	}
	if tx.ctx.Err() != nil {
		c.end(ctx, tx, a)
		return
	}
	defer c.traceAttempt(tx, a).End()
	waited := tx.waited
	a.started = time.Now()
	c.shield(t, func() error { return c.execute(tx, keys, a.err) }, func(failure error) {
		c.run.noteThink(time.Since(a.started) - (tx.waited - waited))
		c.conclude(tx, a, failure)
		c.end(ctx, tx, a)
	})
}

// end stamps a and sends its writes, or else puts its task back.
func (c *client) end(ctx context.Context, tx *Tx, a *attempt) {
	t := a.task
	tx.over = true
	c.mu.Lock()
	c.running = slices.DeleteFunc(c.running, func(other *Tx) bool { return other == tx })
	stamped := c.stamp(tx, a)
	if stamped {
		c.role.stamped(a.stamped, a.stamped.Sub(a.started), c.short()/2)
	} else {
		if !a.started.IsZero() {
			c.emit(Abandoned, a, 0)
		}
		c.giveUp(t, tx)
	}
	if t.pending != nil {
		t.pending.executed()
	}
	if c.adaptation.strict && tx.locking {
		c.adaptation.locked(tx.contended)
	}
	c.mu.Unlock()
	if stamped && len(tx.writes) > 0 && !tx.ahead {
		c.replicate(ctx, a)
		c.mu.Lock()
		a.ended = time.Now()
		c.mu.Unlock()
	}
	if tx.locking {
		c.unlock(tx)
		c.yield(ctx, errors.Is(context.Cause(tx.ctx), errLockBusy), time.Since(a.began))
	}
}

// begin decides how carefully a is to run.
func (c *client) begin(ctx context.Context, a *attempt) *Tx {
	t := a.task
	tx := &Tx{client: c, task: t, name: c.run.nameOf(t.id), rules: &c.run.rules, r: c.run.R, w: c.run.W, wary: func(hlc.Stamp) bool { return false }}
	if t.pending != nil {
		tx.rules = t.pending.rules
	}
	tx.locking = c.run.Mode == Locked || c.run.Mode == Sequential
	tx.ctx, tx.cancel = context.WithCancelCause(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	// The epoch may have ended since the task was taken, and the next may still lack a client that
	// the task schedules work for.
	if c.reg.origin == 0 || c.reg.turn == protocol.TurnWait {
		tx.cancel(errEpochEnded)
	}
	if c.adaptation.strict {
		majority := c.session.N()/2 + 1
		tx.locking, tx.r, tx.w = true, max(tx.r, majority), max(tx.w, majority)
	}
	if a.alone = t == c.starved && c.reg.turn == protocol.TurnYours; a.alone {
		// It waits out only those who are waiting for it. Stepping aside for others
		// could go on for ever; losing to them makes them rivals too.
		waiting := t.rivals
		tx.wary = func(undecided hlc.Stamp) bool { return slices.Contains(waiting, undecided.Origin) }
	} else if t.losses >= cleanAfter && !c.adaptation.strict {
		tx.wary = func(hlc.Stamp) bool { return true }
	}
	tx.invalid = t.checkOverwrites()
	if tx.ahead = c.looksAhead(tx); !tx.ahead || len(c.undone) > 4*maxOpen {
		c.ahead.rows = nil
	}
	if c.ahead.expire(a.began); c.ahead.rows != nil {
		c.ahead.used++
	} else if len(c.running) == 0 || len(c.undone) > 4*maxOpen { // to forget costs at most an attempt
		clear(c.undone)
	}
	tx.origin, tx.floor = c.reg.origin, c.marks.Settled
	if c.ahead.rows != nil {
		tx.floor = c.ahead.floor
	}
	c.running = append(c.running, tx)
	return tx
}

// execute calls the task's function, unless fetching its keys has failed, and readies its writes. It returns the
// task's failure as a *TaskError, or its refusal as a *PredicateError.
func (c *client) execute(tx *Tx, keys Keys, fetchErr error) error {
	err := cmp.Or(fetchErr, tx.invalid)
	if err == nil {
		err = c.callTask(tx, keys)
	}
	if err == nil {
		err = tx.vetPredicates()
	}
	if err == nil && tx.broken != nil && tx.rules.refuses {
		return &PredicateError{Task: tx.task.id, Violation: *tx.broken, Refused: true}
	}
	if err == nil {
		err = tx.seal()
	}
	if err != nil {
		return &TaskError{Task: tx.task.id, Err: err}
	}
	return nil
}

// callTask runs the user's function, and checks that it kept to the rules.
func (c *client) callTask(tx *Tx, keys Keys) (err error) {
	prefetched := len(tx.fetched)
	if p := tx.task.pending; p != nil {
		err = p.run(tx)
	} else {
		err = c.run.Run(tx, tx.task.id)
	}
	err = cmp.Or(err, tx.invalid, wire.CheckSize(nil, tx.writes))
	if err == nil && c.run.Mode == Sequential && c.run.Keys != nil {
		return checkDeclared(tx, keys, prefetched)
	}
	return err
}

// seal gives the attempt's writes the form in which they are sent. That can make them larger, so it ends by checking
// their size.
func (tx *Tx) seal() error {
	r := tx.client.run
	if r.undoes() {
		if err := tx.confirmAbsent(); err != nil {
			return err
		}
	}
	if err := tx.rootDeltas(); err != nil {
		return err
	}
	if r.service {
		if err := tx.fetchOverwritten(); err != nil {
			return err
		}
	}
	tx.reported = make([]monitor.Write, len(tx.writes))
	for i := range tx.writes {
		tx.reported[i].Key = tx.writes[i].Key
	}
	return tx.checkSizes()
}

// conclude records how the task ended, and adds to its writes the marks of its having been done.
func (c *client) conclude(tx *Tx, a *attempt, err error) {
	r := c.run
	a.err = err
	if err != nil {
		tx.writes, tx.reported, tx.scheduled, tx.effects, tx.broken = nil, nil, nil, nil, nil
	}
	failure, _ := a.err.(*TaskError)       //nolint:errorlint // one that is wrapped is the task's own
	a.refusal, _ = a.err.(*PredicateError) //nolint:errorlint // likewise
	switch {
	case r.service:
		if a.err, a.outcome = nil, a.err; failure != nil && failure.Stack == nil {
			a.outcome = failure.Err
		}
	case a.refusal != nil:
		a.err, tx.effects = nil, []func(){func() { r.OnRefusal(a.refusal) }}
	case failure != nil && failure.Stack == nil && r.OnError != nil:
		a.err, tx.effects = nil, []func(){func() { r.OnError(failure) }}
	}
	a.effects = tx.effects
	if a.err != nil || !r.keepsProgress() {
		return
	}
	tx.writes = append(tx.writes, retrolog.Change{Key: r.doneKey(a.task.id)})
	for _, h := range tx.scheduled {
		tx.writes = append(tx.writes, retrolog.Change{Key: r.wantKey(h.Task)})
	}
}

// stamp places a in the serial order, and sends its writes and its report. A failed
// attempt is stamped too, without writes: its error counts only if it survives.
func (c *client) stamp(tx *Tx, a *attempt) (ok bool) {
	s := &c.reg
	reads, newest := tx.reads()
	a.conditional = c.run.undoes() && tx.condition(reads)
	if c.run.service {
		reads = tx.appendCreations(reads)
	}
	lineage, wanted := c.lineage(a.task)
	if lineage != nil {
		reads = append(reads, *lineage)
	}
	if !wanted || c.readUndone(reads) {
		tx.cancel(errDoomed)
	}
	if c.intake != nil && tx.ctx.Err() == nil {
		if keys := c.contested(tx, a, reads); keys != nil {
			tx.cancel(overtaken{keys})
		}
	}
	if tx.ctx.Err() != nil {
		return false
	}
	s.observe(max(newest.Time, tx.newestRoot.Time))
	a.stamp, a.stamped = s.stamp(), time.Now()
	if a.refusal != nil {
		blame(&a.refusal.Violation, a.stamp)
	} else if tx.broken != nil {
		blame(tx.broken, a.stamp)
	}
	report := protocol.AttemptReport{
		Attempt: monitor.Attempt{Stamp: a.stamp, Writes: tx.reported},
		Task:    a.task.id, TaskName: tx.name, Floor: c.floor(tx.floor), Held: tx.held, Alone: a.alone, Failed: a.err != nil, Span: a.span,
		Scheduled: c.schedule(a, tx.scheduled), Broken: tx.broken,
	}
	if c.run.checked() {
		report.Reads, report.Scanned, report.Folded = reads, tx.scanned, tx.folds()
	}
	if c.run.undoes() {
		a.reads = reads
	}

	for i := range tx.writes {
		v := &tx.writes[i].Version
		if v.Stamp, v.Clock.Floor = a.stamp, a.stamp; i >= len(tx.reported) {
			v.Value = markValue(a.stamp, tx.name)
		}
	}
	request := wire.Request{Tentative: tx.writes, Awaited: c.run.service}
	// The lock of a whole job is not stored beside the data, so it is freed afterwards.
	if len(tx.locks) > 0 && c.run.Keys != nil {
		request = c.release(tx, a.stamp)
		request.Tentative, a.lockedWrites = append(request.Tentative, tx.writes...), tx.writes
	}
	if request.Writes() && tx.ahead {
		c.post(a, tx.writes, len(tx.reported))
	} else if request.Writes() {
		a.call = c.session.Send(request, tx.w, false)
		report.Replicas = a.call.Asked()
	}
	if c.intake != nil {
		c.intake.stamped(a, tx.writes)
	}
	c.report(a, report)
	c.emit(Stamped, a, 0)
	return true
}

// report makes a open, and queues its report for the coordinator.
func (c *client) report(a *attempt, report protocol.AttemptReport) {
	c.reg.reports.Push(report)
	c.open, c.lastStamp = append(c.open, a), a.stamp
	c.stir(a.stamped)
}

// floor returns the least of given and the floors of the running attempts and the lookahead. So each that is reported holds for all that follow.
func (c *client) floor(given hlc.Stamp) hlc.Stamp {
	if len(c.running) > 0 {
		given = hlc.Min(given, c.running[0].floor)
	}
	if c.ahead.rows != nil {
		given = hlc.Min(given, c.ahead.floor)
	}
	return given
}

// giveUp puts t back after an attempt that was never stamped.
func (c *client) giveUp(t *task, tx *Tx) {
	cause := context.Cause(tx.ctx)
	if t.dropped = !t.wanted(); t.dropped {
		return
	}
	if o, ok := errors.AsType[overtaken](cause); ok {
		if c.backlog.claim(t, o.keys) {
			return
		}
		cause = errDoomed
	}
	// What an earlier epoch or an expelled client left undecided may never be decided.
	if aside, ok := errors.AsType[stepAside](cause); ok && tx.origin == c.reg.origin && !c.reg.failed(aside.undecided.Origin) {
		t.decided = aside.undecided
		c.adapt(true)
	} else if errors.Is(cause, errDoomed) {
		t.losses++
	}
	c.retry(t)
}

// replicate waits until W replicas have a's writes, however long they are away.
func (c *client) replicate(ctx context.Context, a *attempt) {
	for {
		_, err := a.call.Wait(ctx)
		switch {
		case err == nil, ctx.Err() != nil, errors.Is(err, quorum.ErrStale):
			return
		case errors.Is(err, quorum.ErrUnavailable):
			continue
		}
		// The attempt has been reported, so only the end of the registration can take it back.
		c.mu.Lock()
		c.reg.untidy = c.reg.untidy || c.reg.origin == a.stamp.Origin
		c.mu.Unlock()
		if errors.Is(err, kv.ErrInvalid) {
			c.run.fail(fmt.Errorf("the writes of task %d were refused: %w", a.task.id, err))
		}
		return
	}
}

// traceAttempt starts an attempt's span, under which the task may start its own.
func (c *client) traceAttempt(tx *Tx, a *attempt) (span trace.Span) {
	if c.run.host.Tracer == nil {
		return trace.SpanFromContext(context.Background())
	}
	tx.traced, span = c.run.host.Tracer.Start(tx.ctx, "mulligan.attempt", trace.WithTimestamp(a.began))
	if a.span = sampled(span); span.IsRecording() {
		span.SetAttributes(attribute.String("mulligan.job", c.run.Name), attribute.Int("mulligan.task", a.task.id),
			attribute.Int("mulligan.client", c.id), attribute.Int("mulligan.losses", a.task.losses))
	}
	return span
}

func sampled(span trace.Span) protocol.SpanID {
	if s := span.SpanContext(); s.IsSampled() {
		return protocol.SpanID{Trace: s.TraceID(), Span: s.SpanID()}
	}
	return protocol.SpanID{}
}
