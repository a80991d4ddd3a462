package sessions

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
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

// InDoubt returns the error of a transaction that may still commit, and that its caller has stopped waiting for because of cause.
func InDoubt(cause error) error { return inDoubt{cause} }

func notCommitted(cause error) error { return fmt.Errorf("%w; the transaction did not commit", cause) }

// A Session is a runtime.Session. Its engine's lock guards it.
type Session struct {
	service *Service
	region  int
	slots   chan struct{} // one for each transaction that is unfinished

	site *site
	// queue has those that have not committed, in order. The first next of them have attempts that stand.
	queue   []*Pending
	next    int
	running *Pending // the one whose function may be running
	// The committed wait here for their effects to be called. Whoever calls them leaves each in place until it is done.
	committed []*Pending
}

// A Pending is a runtime.Pending. Its engine's lock guards it.
type Pending struct {
	task    engine.Task
	session *Session
	run     func(*txn.Tx) error
	span    trace.Span              // nil if its caller has one
	cancel  context.CancelCauseFunc // ends task.Context
	unwatch func() bool

	attempt *engine.Attempt // the one that is open and not known to be doomed
	outcome error           // what the caller gets if the last attempt commits
	// Once its context has ended, an impatient one does not wait to hear the fate of its attempt. One that is over has left the queue.
	impatient, over bool
	// mayView says that no attempt of it has written, so that it may give way to a view. See do.go.
	mayView bool

	done chan struct{}
	// These are set before done is closed. The stamp is that of its commit.
	err   error
	stamp hlc.Stamp
}

// Go is as in runtime.Session.
func (s *Session) Go(ctx context.Context, run func(*txn.Tx) error) *Pending {
	p := &Pending{run: run, task: engine.Task{Number: s.service.nextNumber()}}
	ctx, p.span = s.service.trace(ctx)
	s.submit(ctx, p)
	return p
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

// Stamp returns the stamp of p's commit. It may be called once Wait has returned nil.
func (p *Pending) Stamp() hlc.Stamp { return p.stamp }

func (s *Session) submit(ctx context.Context, p *Pending) {
	p.session, p.done = s, make(chan struct{})
	site, err := s.service.siteIn(s.region)
	if err == nil {
		select {
		case s.slots <- struct{}{}:
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-s.service.ctx.Done():
			err = context.Cause(s.service.ctx)
		}
	}
	if err != nil {
		p.resolve(notCommitted(err))
		return
	}
	ctx, p.cancel = context.WithCancelCause(ctx)
	site.Update(func() {
		p.task.Work, p.task.Rules, p.task.Context = work{p}, &s.service.terms.Load().rules, ctx
		p.unwatch = context.AfterFunc(ctx, func() { site.Update(p.review) })
		if len(site.busy) == 0 {
			site.since, site.active = time.Now(), time.Now()
		}
		s.site, s.queue, site.busy[s] = site, append(s.queue, p), struct{}{}
		if err := context.Cause(s.service.ctx); err != nil {
			p.cancel(err)
		}
		p.review()
	})
}

// review ends p if its context has ended and nothing stands in the way, and then lets its session go on.
func (p *Pending) review() {
	s := p.session
	switch cause := context.Cause(p.task.Context); {
	case cause == nil || s.running == p || p.over:
	case p.attempt == nil:
		p.drop(notCommitted(cause))
	case p.impatient:
		p.resolve(inDoubt{cause})
	}
	if s.next < len(s.queue) && s.running == nil && s.queue[s.next].due() {
		s.site.Add(&s.queue[s.next].task)
	}
}

// due reports whether it is p's turn to run.
func (p *Pending) due() bool {
	s := p.session
	first := s.next < len(s.queue) && s.queue[s.next] == p
	return first && p.attempt == nil && (s.running == nil || s.running == p) && p.task.Context.Err() == nil
}

// work is a Pending as an engine.Work.
type work struct{ *Pending }

func (work) Declare() (keys scheduler.Keys, name string) { return keys, "" }
func (work) Contested() bool                             { return false }
func (w work) Run(tx *txn.Tx) error                      { return w.run(tx) }
func (w work) Wanted() bool                              { return w.due() }

func (w work) Conclude(_ *engine.Attempt, failure error) (fatal error) {
	w.outcome = failure
	if own, ok := failure.(*txn.TaskError); ok && own.Stack == nil { //nolint:errorlint // one that is wrapped is the caller's own
		w.outcome = own.Err
	}
	return nil
}

func (w work) Follows() *monitor.Read {
	if s := w.session; s.next > 0 {
		return &monitor.Read{Key: orderKey, Version: s.queue[s.next-1].attempt.Stamp}
	}
	return nil
}

func (w work) Reach(stage engine.Stage, a *engine.Attempt) {
	p, s := w.Pending, w.session
	switch stage {
	case engine.Started:
		s.running = p
	case engine.Abandoned:
		s.running = nil
		if a.Blocked != nil {
			p.drop(notCommitted(a.Blocked))
		} else {
			p.considerView(a)
		}
	case engine.Stamped:
		s.running, p.attempt = nil, a
		s.next++
	case engine.Withdrawn, engine.Undone:
		if i := slices.Index(s.queue[:s.next], p); i >= 0 {
			s.next = i
		}
		if stage == engine.Undone {
			p.attempt = nil
			p.considerView(a)
		}
	case engine.Committed:
		p.commit()
	case engine.InDoubt:
		p.drop(inDoubt{cmp.Or(context.Cause(s.service.ctx), engine.ErrForgotten)})
		for _, later := range s.queue { // they cannot run without knowing
			later.cancel(engine.ErrForgotten)
		}
	}
	p.review()
}

// considerView ends p if a, which has come to nothing, was its first attempt and wrote nothing.
func (p *Pending) considerView(a *engine.Attempt) {
	p.mayView = p.mayView && !a.Wrote
	if p.mayView && a.Called && !p.over && p.task.Context.Err() == nil {
		p.drop(errOnlyRead)
	}
}

// leave takes p out of the queue.
func (p *Pending) leave() {
	s := p.session
	i := slices.Index(s.queue, p)
	if i < s.next {
		s.next--
	}
	copy(s.queue[1:], s.queue[:i])
	s.queue[0], s.queue, p.over = nil, s.queue[1:], true
	if len(s.queue) == 0 {
		delete(s.site.busy, s)
	}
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

// commit ends p once its effects have been called, after those of the transactions before it.
func (p *Pending) commit() {
	s := p.session
	p.leave()
	p.stamp = p.attempt.Stamp
	if len(p.attempt.Effects) == 0 && len(s.committed) == 0 {
		p.finish(p.outcome)
		return
	}
	s.committed = append(s.committed, p)
	if len(s.committed) == 1 {
		s.service.working.Go(p.takeEffect)
	}
}

// takeEffect has a goroutine of its own, so that an effect can wait for a transaction of another session.
func (p *Pending) takeEffect() {
	for s := p.session; p != nil; {
		engine.CallEffects(p.attempt.Effects)
		s.site.Update(func() {
			p.finish(p.outcome)
			p, s.committed[0], s.committed = nil, nil, s.committed[1:]
			if len(s.committed) > 0 {
				p = s.committed[0]
			}
		})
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
	p.err = err
	if p.span != nil {
		endSpan(p.span, err)
	}
	close(p.done)
}
