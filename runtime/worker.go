package runtime

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// errDoomed is why an attempt is given up that could never have survived.
var errDoomed = errors.New("the attempt read a value that no longer stands")

// stepAside is why a clean attempt is given up.
type stepAside struct{ undecided hlc.Stamp }

func (stepAside) Error() string { return "the attempt steps aside until what it reads is decided" }

// work runs the client's tasks until all are committed or ctx ends, and leaves.
func (c *client) work(ctx context.Context) {
	stop := make(chan struct{})
	var beating sync.WaitGroup
	beating.Go(func() { c.heartbeat(stop) })
	if c.run.undoes() {
		beating.Go(func() { c.watchdog(stop) })
	}
	defer func() {
		close(stop)
		beating.Wait()
		c.session.Close()
	}()

	var next *task
	for c.await(ctx, func() bool { next = c.next(); return next != nil || c.idle() && c.backlog.empty() }) && next != nil {
		c.attempt(ctx, next)
	}

	// What has been sent gets a while to end as it would have. Failing that, the
	// coordinator ends the epoch: on hearing that we leave, or when the lease runs out.
	grace := func(condition func() bool) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 4*c.network.Patience())
		defer cancel()
		c.await(ctx, condition)
	}
	grace(c.idle)
	grace(func() bool {
		c.seat.leaving = true
		return c.seat.origin == 0
	})
}

// await waits until condition holds, which it tests under the lock. It is false if
// ctx ends first.
func (c *client) await(ctx context.Context, condition func() bool) bool {
	for ctx.Err() == nil {
		c.mu.Lock()
		holds := condition()
		c.mu.Unlock()
		if holds {
			return true
		}
		select {
		case <-c.wake:
		case <-ctx.Done():
		}
	}
	return false
}

// idle reports whether every replica shows the outcome of the client's attempts.
func (c *client) idle() bool {
	return len(c.open) == 0 && !c.marks.Settled.Before(c.lastStamp) && c.seat.origin != 0
}

// next returns the task to attempt now, or nil.
func (c *client) next() *task {
	s := &c.seat
	switch {
	case s.origin == 0, s.leaving, c.paused, s.turn == turnWait:
		return nil
	case len(c.open) >= maxOpen, float64(len(c.open)-c.decided) >= c.reach:
		return nil
	case s.turn == turnYours && c.starved != nil:
		if c.backlog.take(c.starved) {
			return c.starved
		}
		return nil
	}
	return c.backlog.pop()
}

// attempt runs t once, and sends its writes if it gets that far.
func (c *client) attempt(ctx context.Context, t *task) {
	a := &attempt{task: t, began: time.Now()}
	tx := c.begin(ctx, t)
	defer tx.cancel(nil)

	if c.run.Keys != nil {
		a.err = tx.fetch(c.run.Keys(t.id).Reads)
	}
	started := tx.ctx.Err() == nil
	if started {
		a.err = c.execute(tx, t, a.err)
	}
	tx.over = true

	c.mu.Lock()
	c.running = nil
	stamped := c.stamp(tx, a)
	if !stamped {
		if started {
			c.emit(Abandoned, a, 0)
		}
		c.giveUp(t, tx)
	}
	c.mu.Unlock()
	if stamped && a.call != nil {
		c.replicate(ctx, a)
	}
}

func (c *client) begin(ctx context.Context, t *task) *Tx {
	tx := &Tx{client: c, wary: func(hlc.Stamp) bool { return false }}
	tx.ctx, tx.cancel = context.WithCancelCause(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.seat.origin == 0 {
		tx.cancel(errEpochEnded)
	}
	if t == c.starved && c.seat.turn == turnYours {
		// It waits out only those who are waiting for it. Stepping aside for others
		// could go on for ever; losing to them makes them rivals too.
		waiting := append(slices.Clip(t.rivals), c.seat.origin)
		tx.wary = func(undecided hlc.Stamp) bool { return slices.Contains(waiting, undecided.Origin) }
	} else if t.losses >= cleanAfter {
		tx.wary = func(hlc.Stamp) bool { return true }
	}
	tx.origin, tx.floor, c.running = c.seat.origin, c.marks.Settled, tx
	clear(c.undone)
	return tx
}

// execute calls the task's function, unless it has failed already, and returns its
// failure as a *TaskError.
func (c *client) execute(tx *Tx, t *task, err error) (failure error) {
	defer func() {
		if p := recover(); p != nil {
			failure = &TaskError{Task: t.id, Err: fmt.Errorf("panic: %v", p), Stack: debug.Stack()}
		}
	}()
	if err == nil {
		err = c.run.Run(tx, t.id)
	}
	if err == nil {
		err = tx.invalid
	}
	if err == nil {
		err = wire.CheckSize(nil, tx.writes)
	}
	if err != nil {
		return &TaskError{Task: t.id, Err: err}
	}
	return nil
}

// stamp places a in the serial order, and sends its writes and its report. A failed
// attempt is stamped too, without writes: its error counts only if it survives.
func (c *client) stamp(tx *Tx, a *attempt) (ok bool) {
	s := &c.seat
	reads, newest := tx.reads()
	if c.readUndone(reads) {
		tx.cancel(errDoomed)
	}
	if tx.ctx.Err() != nil {
		return false
	}
	s.observe(newest.Time)
	a.stamp, a.stamped = hlc.Stamp{Time: s.clock.Now(), Origin: s.origin}, time.Now()
	report := attemptReport{Attempt: monitor.Attempt{Stamp: a.stamp}, Task: a.task.id, Floor: tx.floor}
	if c.run.checked() {
		report.Reads = reads
	}
	if c.run.undoes() {
		a.reads = reads
	}

	var writes []retrolog.Change
	if a.err == nil {
		writes = tx.writes
		report.Writes = make([]monitor.Write, len(writes))
		for i := range writes {
			report.Writes[i] = monitor.Write{Key: writes[i].Key}
		}
		if c.run.Name != "" {
			writes = append(writes, retrolog.Change{Key: c.run.doneKey(a.task.id), Version: retrolog.Version{Value: []byte{}}})
		}
	}
	for i := range writes {
		writes[i].Version.Stamp, writes[i].Version.Clock.Floor = a.stamp, a.stamp
	}
	if len(writes) > 0 {
		a.call = c.session.Send(wire.Request{Tentative: writes}, c.run.W, false)
	}
	s.reports.push(report)
	c.open, c.lastStamp = append(c.open, a), a.stamp
	c.emit(Stamped, a, 0)
	return true
}

// giveUp puts t back after an attempt that was never stamped.
func (c *client) giveUp(t *task, tx *Tx) {
	cause := context.Cause(tx.ctx)
	// What an earlier epoch left undecided may never be decided.
	if aside, ok := errors.AsType[stepAside](cause); ok && tx.origin == c.seat.origin {
		t.decided = aside.undecided
	} else if errors.Is(cause, errDoomed) {
		t.losses++
	}
	c.retry(t)
}

// replicate waits until W replicas have a's writes, however long they are away.
func (c *client) replicate(ctx context.Context, a *attempt) {
	for {
		_, err := a.call.Wait(ctx)
		if err == nil || ctx.Err() != nil {
			return
		}
		if !errors.Is(err, quorum.ErrUnavailable) {
			c.run.fail(fmt.Errorf("the writes of task %d were refused: %w", a.task.id, err))
			return
		}
	}
}
