package engine

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/pipeline"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// An outbox has the writes that are to go out together: when a goroutine runs out of work, and at the latest before a heartbeat.
type outbox struct {
	attempts []*Attempt
	writes   []retrolog.Change
	size     int
	flushing bool          // a goroutine is about to send them
	flushed  time.Time     // when the last writes were sent
	applied  chan struct{} // closed once a replica has all that has been sent; nil if nothing has
	// blocked counts the attempts that have run, and wait for room in the pipeline.
	blocked int
}

// awaitRoom waits until the pipeline can take a's writes.
func (e *Engine) awaitRoom(a *Attempt) {
	o := &a.reg.outbox
	o.blocked++
	e.wait(a.ctx, func() bool { return e.hasRoom(0) })
	o.blocked--
}

// submit stamps a's writes and sends them, and puts a in the pipeline.
func (e *Engine) submit(a *Attempt, report protocol.AttemptReport) {
	r, writes := e.reg, a.Writes
	for i := range writes {
		w := &writes[i]
		w.Version.Stamp, w.Version.Clock.Floor = a.Stamp, a.Stamp
		a.Size += len(w.Key) + len(w.Version.Value)
		a.Conditional = a.Conditional || w.Base != nil
	}
	report.Stamp, report.Scheduled = a.Stamp, a.Scheduled
	a.Writes, a.Scheduled = nil, nil
	report.Replicas = e.replicasOf(writes)

	request := e.requestFor(writes)
	if a.task != nil {
		r.overlay.Write(writes[:len(report.Writes)])
		request, report.Held = e.releaseWith(a, request)
	}
	switch o := &r.outbox; {
	case !request.Writes():
	case a.task == nil:
		a.Write = e.session.Send(request, 1, false)
	case !e.buffered():
		a.Write = e.session.Send(request, a.w, false)
	default:
		if o.size+wire.SizeOf(writes) > maxBatchBytes {
			e.flush()
		}
		o.attempts, o.writes, o.size = append(o.attempts, a), append(o.writes, writes...), o.size+wire.SizeOf(writes)
	}
	r.Add(&a.Attempt, report)
	e.stir(a.stamped)
}

// requestFor returns the request that carries the writes of one or more attempts. No attempt's writes may be left out.
func (e *Engine) requestFor(writes []retrolog.Change) wire.Request {
	return wire.Request{Tentative: writes, Whole: true, Awaited: e.cfg.Join.Service}
}

// replicasOf returns the nodes that writes go to.
func (e *Engine) replicasOf(writes []retrolog.Change) (nodes quorum.Set) {
	ring, n := e.session.Ring(), e.session.N()
	for i := 0; i < len(writes) && nodes != ring.Written(); i++ {
		nodes |= ring.Replicas(writes[i].Key, n) | ring.Also(writes[i].Key, n)
	}
	return nodes
}

// flushSoon sends the outbox, once the attempts that are about to end have added to it.
func (e *Engine) flushSoon() {
	r := e.reg
	if r == nil || len(r.outbox.attempts) == 0 || r.outbox.flushing {
		return
	}
	if time.Since(r.outbox.flushed) < e.Timing().Gathering() { // a later attempt or the next heartbeat will send it
		return
	}
	r.outbox.flushing = true
	e.mu.Unlock()
	runtime.Gosched()
	e.mu.Lock()
	r.outbox.flushing = false
	e.flush()
}

// flush sends the outbox. No heartbeat may go before it.
func (e *Engine) flush() {
	r := e.reg
	if r == nil || len(r.outbox.attempts) == 0 {
		return
	}
	o := &r.outbox
	call := e.session.Send(e.requestFor(o.writes), 1, false)
	for _, a := range o.attempts {
		a.Write = call
	}
	earlier, applied := o.applied, make(chan struct{})
	o.attempts, o.writes, o.size, o.applied = nil, nil, 0, applied
	o.flushed = time.Now()
	e.sending.Go(func() {
		defer close(applied)
		e.replicate(context.Background(), r, call)
		if earlier != nil {
			<-earlier
		}
	})
}

// awaitWrites returns once a replica has each write that has been stamped, or ctx has ended. It is called without the lock.
func (e *Engine) awaitWrites(ctx context.Context, r *registration) {
	e.mu.Lock()
	e.flush()
	applied := r.outbox.applied
	e.mu.Unlock()
	if applied != nil {
		select {
		case <-applied:
		case <-ctx.Done():
		}
	}
}

// replicate waits until W replicas have a write, however long they are away. It is called without the lock.
func (e *Engine) replicate(ctx context.Context, r *registration, write pipeline.Write) {
	call := write.(*quorum.Call)
	_, err := call.Wait(ctx)
	for errors.Is(err, quorum.ErrUnavailable) && ctx.Err() == nil {
		_, err = call.Wait(ctx)
	}
	if err == nil || ctx.Err() != nil || errors.Is(err, quorum.ErrStale) {
		return
	}
	// The attempts have been reported, so only the end of the registration can take them back.
	e.Update(func() { r.untidy = true })
	if errors.Is(err, wire.ErrInvalid) {
		e.cfg.Fail(fmt.Errorf("a task's writes were refused: %w", err))
	}
}

// A Proposal is a change that the runtime makes itself. It commits or is undone as a task's attempt is, and is not tried again.
type Proposal struct {
	// Reads has the versions whose fate it shares.
	Reads     []monitor.Read
	Writes    []retrolog.Change
	Scheduled []protocol.Scheduled
	// Its stamp is Stamp, if that is from Freeze, or else a new one above After.
	Stamp hlc.Stamp
	After hlc.Time
	// Done is told, with the lock held, whether it was Committed, Undone or left InDoubt.
	Done func(Stage)
}

// Propose submits p. The engine must be registered.
func (e *Engine) Propose(p Proposal) {
	r := e.reg
	r.Observe(p.After)
	a := &Attempt{Writes: p.Writes, Scheduled: p.Scheduled, done: p.Done, stamped: time.Now()}
	a.Owner, a.Reads, a.Stamp = a, p.Reads, p.Stamp
	if p.Stamp.IsZero() {
		a.Stamp = r.Stamp(e.cfg.Join.Client)
	}
	r.frozen = false
	report := protocol.AttemptReport{Attempt: monitor.Attempt{Reads: p.Reads}, Task: -1, Floor: e.floor()}
	for _, w := range p.Writes {
		if w.Key >= wire.FirstUserKey || wire.IsRecord(w.Key) { // a follower's transactions read its record
			report.Writes = append(report.Writes, monitor.Write{Key: w.Key})
		}
	}
	e.submit(a, report)
}

// The rest is for work that must all be done under one registration, named by its welcome. It is called without the lock.

// AwaitWelcome returns the welcome of the engine's registration once it has one, or nil if its context ends first.
func (e *Engine) AwaitWelcome() (w *protocol.Welcome) {
	e.await(e.ctx, func() bool {
		if e.reg != nil {
			w = e.reg.Welcome()
		}
		return w != nil
	})
	return w
}

func (e *Engine) holds(w *protocol.Welcome) bool { return e.reg != nil && e.reg.Welcome() == w }

// Commit submits p, and returns once every replica shows its outcome. It reports whether p was submitted.
func (e *Engine) Commit(w *protocol.Welcome, p Proposal) (submitted bool, _ error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.holds(w) {
		return false, ErrEpochEnded
	}
	e.Propose(p)
	if !e.wait(e.ctx, func() bool { return !e.holds(w) || e.reg.Idle() }) {
		return true, context.Cause(e.ctx)
	} else if !e.holds(w) {
		return true, ErrEpochEnded
	}
	return true, nil
}

// Freeze returns a stamp above after, for a proposal that is too large for one request and is sent with WriteThrough. The engine
// reports no later bound until that is proposed. If it leaves instead, the writes are undone.
func (e *Engine) Freeze(w *protocol.Welcome, after hlc.Time) (hlc.Stamp, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.holds(w) {
		return hlc.Stamp{}, ErrEpochEnded
	}
	e.reg.Observe(after)
	e.reg.frozen = true
	return e.reg.Stamp(e.cfg.Join.Client), nil
}

// WriteThrough returns once every replica has the stamped changes on disk.
func (e *Engine) WriteThrough(changes []retrolog.Change) error {
	_, err := e.session.Send(wire.Request{Tentative: changes}, e.session.N(), true).Wait(e.ctx)
	return err
}
