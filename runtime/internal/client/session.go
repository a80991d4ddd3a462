package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
)

// A transaction is a task that somebody waits for. Its attempt counts as having read the write of the one before it in its
// session, unless that has committed. So when one is doomed, so are all after it, and the session starts again from there.

// orderKey is the key of that read. Nobody writes it.
const orderKey = wire.Reserved + "session"

// MaxPending is the most transactions that a session has unfinished.
const MaxPending = 1024

// ErrInDoubt is runtime.ErrInDoubt.
var ErrInDoubt = errors.New("some tasks may or may not have committed")

// inDoubt is the error of a transaction that its caller has stopped waiting for.
type inDoubt struct{ cause error }

func (e inDoubt) Error() string   { return fmt.Sprintf("%v; the transaction may still commit", e.cause) }
func (e inDoubt) Unwrap() []error { return []error{e.cause, ErrInDoubt} }

func notCommitted(cause error) error { return fmt.Errorf("%w; the transaction did not commit", cause) }

// A Session is a runtime.Session. Its client's lock guards it.
type Session struct {
	service *Service
	region  int
	slots   chan struct{} // one for each transaction that is unfinished

	client *client
	// queue has those that have not committed, in order. The first next of them have attempts that stand.
	queue   []*Pending
	next    int
	running bool // one has been handed to a goroutine
	// The committed wait here for their effects to be called. Whoever calls them leaves each in place until it is done.
	committed []*attempt
}

// A Pending is a runtime.Pending. Its client's lock guards it.
type Pending struct {
	task    task
	session *Session
	run     func(*Tx) error
	rules   *rules
	span    trace.Span
	ctx     context.Context
	cancel  context.CancelCauseFunc
	unwatch func() bool

	attempt   *attempt // the one that is open and not known to be doomed
	executing bool     // run may be running
	// Once ctx has ended, an impatient one does not wait to hear the fate of its attempt. One that is over has left the queue.
	impatient, over bool

	done chan struct{}
	err  error // set before done is closed
}

// Go is as in runtime.Session.
func (s *Session) Go(ctx context.Context, run func(*Tx) error) *Pending {
	return s.submit(ctx, run, false)
}

// Do returns once run has committed, or ctx has ended and run is not running.
func (s *Session) Do(ctx context.Context, run func(*Tx) error) error {
	p := s.submit(ctx, run, true)
	<-p.done
	return p.err
}

// Wait is as in runtime.Pending.
func (p *Pending) Wait(ctx context.Context) error {
	select {
	case <-p.done:
	case <-ctx.Done():
		if !p.resolved() {
			return inDoubt{context.Cause(ctx)}
		}
	}
	return p.err
}

func (s *Session) submit(ctx context.Context, run func(*Tx) error, impatient bool) *Pending {
	p := &Pending{session: s, run: run, impatient: impatient, done: make(chan struct{})}
	p.ctx, p.span = s.service.trace(ctx)
	c, err := s.service.clientIn(s.region)
	if err != nil {
		p.resolve(notCommitted(err))
		return p
	}
	select {
	case s.slots <- struct{}{}:
	case <-ctx.Done():
		p.resolve(notCommitted(context.Cause(ctx)))
		return p
	case <-s.service.ctx.Done():
		p.resolve(notCommitted(context.Cause(s.service.ctx)))
		return p
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p.task, p.rules = task{id: int(s.service.count.Add(1) - 1), pending: p, dropped: true}, &s.service.terms.Load().rules
	p.ctx, p.cancel = context.WithCancelCause(p.ctx)
	p.unwatch = context.AfterFunc(p.ctx, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		p.review()
	})
	s.client, s.queue = c, append(s.queue, p)
	if c.receive(s); s.service.ctx.Err() != nil {
		p.cancel(context.Cause(s.service.ctx))
	}
	p.review()
	return p
}

// review ends p if its context has ended and nothing stands in the way, and then lets its session go on.
func (p *Pending) review() {
	switch cause := context.Cause(p.ctx); {
	case cause == nil || p.executing || p.over:
	case p.attempt == nil:
		p.drop(notCommitted(cause))
	case p.impatient:
		p.resolve(inDoubt{cause})
	}
	s := p.session
	if s.next == len(s.queue) {
		return
	}
	if next := s.queue[s.next]; next.task.dropped && next.due() {
		next.task.dropped, s.client.backlog.ready = false, append(s.client.backlog.ready, &next.task)
		signal(s.client.wake)
	}
}

// due reports whether it is p's turn to run.
func (p *Pending) due() bool {
	s := p.session
	return s.next < len(s.queue) && s.queue[s.next] == p && p.attempt == nil && (!s.running || p.executing) && p.ctx.Err() == nil
}

// lineage returns the read that ties p, which is due, to the transaction before it.
func (p *Pending) lineage() *monitor.Read {
	if s := p.session; s.next > 0 {
		return &monitor.Read{Key: orderKey, Version: s.queue[s.next-1].attempt.stamp}
	}
	return nil
}

// executed notes that run has returned, and that the attempt is stamped or given up.
func (p *Pending) executed() {
	p.executing = false
	p.review()
}

// rewind takes the session back to p, whose attempt is bound to be undone.
func (p *Pending) rewind() {
	if i := slices.Index(p.session.queue[:p.session.next], p); i >= 0 {
		p.session.next = i
	}
}

// undone lets p run again, in its turn.
func (p *Pending) undone() {
	if c := p.session.client; p.attempt != nil {
		c.intake.lose(p.attempt.stamp, c.floor(c.marks.Settled))
	}
	p.attempt = nil
	p.review()
}

// leave takes p out of the queue.
func (p *Pending) leave() {
	s := p.session
	i := slices.Index(s.queue, p)
	if i < s.next {
		s.next--
	}
	copy(s.queue[1:], s.queue[:i])
	if s.queue[0], s.queue, p.over = nil, s.queue[1:], true; len(s.queue) == 0 {
		delete(s.client.intake.busy, s)
	}
	if p.attempt == nil && !p.task.dropped {
		s.client.backlog.forget(&p.task)
	}
	p.task.dropped = true
	p.unwatch()
	p.cancel(nil)
}

func (p *Pending) drop(err error) {
	p.leave()
	p.finish(err)
}

func (p *Pending) finish(err error) {
	<-p.session.slots
	p.resolve(err)
}

// committed ends p once its effects have been called, after those of the transactions before it.
func (p *Pending) committed(a *attempt) {
	s := p.session
	if p.leave(); len(a.effects) == 0 && len(s.committed) == 0 {
		p.finish(a.outcome)
	} else if s.committed = append(s.committed, a); len(s.committed) == 1 {
		s.service.working.Go(func() { s.takeEffect(a) })
	}
}

// takeEffect has a goroutine of its own, so that an effect can wait for a transaction of another session.
func (s *Session) takeEffect(a *attempt) {
	for a != nil {
		callEffects(a.effects)
		s.client.mu.Lock()
		a.task.pending.finish(a.outcome)
		if a, s.committed[0], s.committed = nil, nil, s.committed[1:]; len(s.committed) > 0 {
			a = s.committed[0]
		}
		s.client.mu.Unlock()
	}
}

func (p *Pending) resolved() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// resolve gives p's caller its answer, unless it has one.
func (p *Pending) resolve(err error) {
	if p.resolved() {
		return
	}
	if p.err = err; err != nil {
		p.span.SetStatus(codes.Error, err.Error())
	}
	p.span.End()
	close(p.done)
}
