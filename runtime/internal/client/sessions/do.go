package sessions

import (
	"context"
	"errors"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/views"
)

// A transaction that only reads could lose to the writers of a hot key again and again. So if its first attempt fails without
// having written, the second commits first and reads afterwards: an empty attempt, which nothing can doom, gives it a place in the
// serial order, and the function then reads a view at that place. If it writes after all, it goes on as any transaction does.

// errOnlyRead ends a transaction whose first attempt came to nothing, and had not written.
var errOnlyRead = errors.New("the transaction is to read a view")

// Do runs a transaction in region. It returns once run has committed, or ctx has ended and run is not running.
func (s *Service) Do(ctx context.Context, region int, run func(*txn.Tx) error) (err error) {
	ctx, span := s.trace(ctx)
	defer func() { endSpan(span, err) }()
	c := call{service: s, region: region, number: s.nextNumber(), run: run}
	err = c.submit(ctx, &Pending{run: run, mayView: true}).err
	if err != errOnlyRead { //nolint:errorlint // one that is wrapped is the caller's own
		return err
	}
	err = c.readView(ctx)
	if err != errNoView { //nolint:errorlint // likewise
		return err
	}
	return c.submit(ctx, &Pending{run: run}).err
}

// A call is one of Do.
type call struct {
	service        *Service
	region, number int
	run            func(*txn.Tx) error
}

// submit runs p in a session of its own, and returns it once it has an answer.
func (c call) submit(ctx context.Context, p *Pending) *Pending {
	p.impatient, p.task.Number = true, c.number
	c.service.NewSession(c.region).submit(ctx, p)
	<-p.done
	return p
}

// errNoView says that the transaction has written, or that the view could not be read.
var errNoView = errors.New("the transaction cannot be run in a view")

func (c call) readView(ctx context.Context) error {
	began := time.Now()
	ctx, leave, err := c.service.enter(ctx)
	if err != nil {
		return notCommitted(err)
	}
	defer leave()
	site, err := c.service.siteIn(c.region)
	if err != nil {
		return notCommitted(err)
	}
	newest, err := site.Newest(ctx) // a plain write from before the call may have a stamp that is ahead of this process's clock
	if err != nil {
		return errNoView
	}
	place := c.submit(ctx, &Pending{run: func(*txn.Tx) error { return nil }, task: engine.Task{Silent: true, After: newest.Time}})
	if doubt, ok := errors.AsType[inDoubt](place.err); ok {
		return notCommitted(doubt.cause)
	} else if place.err != nil {
		return place.err
	}
	view, err := c.service.host.Sites.In(c.region).Open(ctx, local.Options{At: place.stamp})
	if err != nil {
		return errNoView
	}
	if _, limited := ctx.Deadline(); !limited {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, engine.MaxTransactionTime, engine.ErrPastLimit)
		defer cancel()
	}
	outcome := c.runInView(ctx, view)
	switch {
	case ctx.Err() != nil:
		c.emit(tally.Abandoned, hlc.Stamp{}, began)
		return notCommitted(context.Cause(ctx))
	case outcome.Interrupted != nil:
		c.emit(tally.Abandoned, hlc.Stamp{}, began)
		return errNoView
	}
	c.emit(tally.Stamped, place.stamp, began)
	c.emit(tally.Committed, place.stamp, began)
	engine.CallEffects(outcome.Effects)
	return outcome.Err
}

// runInView gives the function a goroutine of its own, in case it ends that.
func (c call) runInView(ctx context.Context, view local.View) (outcome views.Outcome) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		returned := false
		defer func() {
			if failure := engine.Crash(c.number, recover(), returned); failure != nil {
				outcome.Err = failure
			}
		}()
		views.Run(ctx, view, txn.Config{Worker: c.region, Task: c.number, Rules: &c.service.terms.Load().rules}, &outcome, c.run)
		returned = true
	}()
	<-done
	return outcome
}

func (c call) emit(kind tally.EventKind, stamp hlc.Stamp, began time.Time) {
	now := time.Now()
	c.service.tally.Event(tally.Event{Kind: kind, Client: c.region, At: now, Task: c.number, Stamp: stamp, Began: began, Ended: now})
}
