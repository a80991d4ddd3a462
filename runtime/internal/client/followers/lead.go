package followers

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/sessions"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/views"
)

// A Step is a runtime.Step.
type Step struct {
	Writes []kv.Write
	AsOf   hlc.Stamp
}

// A Lead is a runtime.Lead.
type Lead struct {
	job, term string
	site      *local.Site
	session   *sessions.Session
	// ctx ends with a *loss if Follow is to go on, or else with the error that Follow is to return.
	ctx context.Context
	end context.CancelCauseFunc
	// These are set when the lead is taken.
	fresh bool
	began hlc.Stamp

	mu   sync.Mutex
	last *Pending // the last step that was sent, or nil
	// The steps up to number steps are known to have committed, the last of them with stamp committed.
	steps     uint64
	committed hlc.Stamp
	effects   []func() // of the views since the last step that had an AsOf
}

// A Pending is a step that has been sent.
type Pending struct {
	number uint64 // from 1, in its term
	done   chan struct{}
	err    error // set before done is closed
}

// Wait is as in runtime.Pending.
func (p *Pending) Wait(ctx context.Context) error {
	select {
	case <-p.done:
	case <-ctx.Done():
	}
	select {
	case <-p.done:
		return p.err
	default:
		return sessions.InDoubt(context.Cause(ctx))
	}
}

// await returns once p has its answer, as all the steps before it then have. It returns at once if p is nil.
func (p *Pending) await() {
	if p != nil {
		<-p.done
	}
}

// take runs the transaction that takes the lead.
func (l *Lead) take(c claim) error {
	var fresh bool
	taking := l.session.Go(l.ctx, func(tx *txn.Tx) (err error) {
		fresh, err = c.take(tx, l.term)
		return err
	})
	if err := taking.Wait(l.ctx); err != nil {
		return err
	}
	l.fresh, l.began, l.committed = fresh, taking.Stamp(), taking.Stamp()
	return nil
}

// fail ends the lead, because one of its transactions has failed with err.
func (l *Lead) fail(err error) {
	lost, wasLost := errors.AsType[*loss](err)
	switch {
	case wasLost:
		l.end(lost)
	case isFinal(err):
		l.end(err)
	default:
		l.end(&loss{err})
	}
}

// Fresh is as in runtime.Lead.
func (l *Lead) Fresh() bool { return l.fresh }

// Began is as in runtime.Lead.
func (l *Lead) Began() hlc.Stamp { return l.began }

// Committed is as in runtime.Lead.
func (l *Lead) Committed() hlc.Stamp {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.committed
}

// View is as in runtime.Lead.
func (l *Lead) View(ctx context.Context, at hlc.Stamp, read func(*txn.Tx) error) error {
	if at.IsZero() {
		return fmt.Errorf("%w: a lead's view needs a stamp", wire.ErrInvalid)
	}
	var outcome views.Outcome
	views.Run(ctx, l.site.At(at), txn.Config{Rules: &txn.Rules{}}, &outcome, read)
	if len(outcome.Effects) > 0 {
		l.mu.Lock()
		l.effects = append(l.effects, outcome.Effects...)
		l.mu.Unlock()
	}
	return cmp.Or(outcome.Interrupted, outcome.Err)
}

// Commit is as in runtime.Lead.
func (l *Lead) Commit(ctx context.Context, step Step) *Pending {
	step.Writes = cloneWrites(step.Writes) // the transaction runs later, and perhaps several times
	p := &Pending{number: 1, done: make(chan struct{})}
	var effects []func()
	l.mu.Lock()
	previous := l.last
	if previous != nil {
		p.number = previous.number + 1
	}
	l.last = p
	if !step.AsOf.IsZero() {
		effects, l.effects = l.effects, nil
	}
	l.mu.Unlock()

	if l.ctx.Err() != nil {
		go func() {
			defer close(p.done)
			previous.await()
			p.err = l.notSent()
		}()
		return p
	}
	ctx, cancel := context.WithCancelCause(ctx)
	unwatch := context.AfterFunc(l.ctx, func() { cancel(context.Cause(l.ctx)) })
	sent := l.session.Go(ctx, func(tx *txn.Tx) error { return writeStep(tx, l.job, l.term, p.number, step) })
	go func() {
		defer close(p.done)
		defer cancel(nil)
		defer unwatch()
		p.err = l.awaitStep(previous, sent, effects)
	}()
	return p
}

func cloneWrites(writes []kv.Write) []kv.Write {
	clones := make([]kv.Write, len(writes))
	for i, w := range writes {
		clones[i] = kv.Write{Key: w.Key, Value: bytes.Clone(w.Value)}
	}
	return clones
}

// notSent returns the error of a step that cannot commit, because the lead had ended before it.
func (l *Lead) notSent() error {
	cause := context.Cause(l.ctx)
	if errors.Is(cause, ErrDeposed) {
		return cause
	}
	return fmt.Errorf("%w: %w", ErrDeposed, cause)
}

// awaitStep waits for the fate of a step, after that of the previous one. It calls the effects if the step commits, and otherwise
// ends the lead.
func (l *Lead) awaitStep(previous *Pending, sent *sessions.Pending, effects []func()) error {
	previous.await()
	if previous != nil && previous.err != nil && !errors.Is(previous.err, sessions.ErrInDoubt) {
		return l.notSent()
	}
	if err := sent.Wait(l.ctx); err != nil {
		l.fail(err)
		return err
	}
	l.mu.Lock()
	l.steps, l.committed = l.steps+1, sent.Stamp()
	l.mu.Unlock()
	engine.CallEffects(effects)
	return nil
}

// awaitSteps returns once every step that has been sent has its answer. That is soon if the lead has ended.
func (l *Lead) awaitSteps() {
	l.mu.Lock()
	last := l.last
	l.mu.Unlock()
	last.await()
}

// watchRecord ends the lead if the job's record changes under it, or cannot be read. A lead that has no step to send would
// otherwise never find that out.
func (l *Lead) watchRecord(period time.Duration) {
	for l.ctx.Err() == nil {
		pause(l.ctx, period)
		err := l.checkRecord()
		if errors.Is(err, errRecordChanged) || isOutage(err) {
			l.end(&loss{err})
		}
	}
}

// checkRecord returns errRecordChanged unless the committed record has this lead's term, and all its steps that are known to have committed.
func (l *Lead) checkRecord() error {
	l.mu.Lock()
	steps, committed := l.steps, l.committed
	l.mu.Unlock()
	view, err := l.site.Open(l.ctx, local.Options{After: committed})
	if err != nil {
		return err
	}
	record, err := progress.ViewRecord(l.ctx, view, l.job)
	if err != nil {
		return err
	}
	if !inTerm(record, l.term) || record.Following.Step < steps {
		return errRecordChanged
	}
	return nil
}
