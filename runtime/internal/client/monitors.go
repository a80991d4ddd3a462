package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A PredicateError is a runtime.PredicateError.
type PredicateError struct {
	Task      int
	Violation monitor.Violation
	Refused   bool
}

func (e *PredicateError) Error() string {
	if e.Refused {
		return fmt.Sprintf("refused, as it would break predicate %q: %v", e.Violation.Predicate, e.Violation.Witness)
	} else if e.Task < 0 {
		return fmt.Sprintf("predicate %q is broken before the job starts: %v", e.Violation.Predicate, e.Violation.Witness)
	}
	return fmt.Sprintf("task %d breaks predicate %q even when it runs alone: %v", e.Task, e.Violation.Predicate, e.Violation.Witness)
}

// watched returns the predicates that the job's cuts are searched for.
func (r *run) watched() []monitor.Predicate {
	var watched []monitor.Predicate
	if r.checked() && !r.refuses {
		watched = slices.Clip(r.Predicates)
	}
	if r.Mode == Locked {
		watched = append(watched, r.exclusion())
	}
	return watched
}

// guarded reports whether the coordinator checks the job's writes in stamp order.
func (r *run) guarded() bool { return r.undoes() && len(r.Predicates) > 0 && !r.refuses }

func (r *run) violation(v monitor.Violation) {
	r.tally.violation(v.Detection)
	r.host.Metrics.violation(v.Predicate, v.Detection)
	if r.OnViolation != nil {
		r.OnViolation(v)
	}
}

// watch starts the job's monitors of cuts, and returns what stops them.
//
// They speak to the coordinator through a client of their own, which has no tasks. Its
// bound follows the monitors' watermark, so an attempt is not decided before they have
// had the chance to accuse it, and clients do not run far ahead of them.
func (r *run) watch(ctx context.Context, store *kv.Cluster) (stop func(), err error) {
	predicates := r.watched()
	if len(predicates) == 0 {
		return func() {}, nil
	}
	relay := r.newClient(protocol.MaxClients+r.plan.Rank, 0, nil)
	w, err := monitor.Start(ctx, store, monitor.Config{Predicates: predicates, OnGap: r.tally.gap, OnViolation: func(v monitor.Violation) {
		for i := range v.Witness.Cut {
			h := &v.Witness.Cut[i]
			h.Key = strings.TrimPrefix(h.Key, r.heldPrefix())
		}
		// Whether a cut of tasks' writes is more than a lagging replica's view, only the coordinator can tell.
		known := !r.undoes() || v.Predicate == MutualExclusion || wire.Plain(v.Blamed[0])
		if r.undoes() {
			relay.submit(0, protocol.Finding{Accusation: &v, Known: known})
		}
		if known {
			r.violation(v)
		}
	}})
	if err != nil {
		relay.session.Close()
		return nil, err
	}

	duty, dismiss := context.WithCancel(context.WithoutCancel(ctx))
	var standing sync.WaitGroup
	relay.watch = w
	standing.Go(func() { relay.registered(func() { relay.primeGuard(duty) }) })
	return func() {
		if err := w.Flush(ctx); err != nil {
			r.fail(err)
		}
		dismiss()
		standing.Wait()
		w.Close()
	}, nil
}

// submit passes findings to the coordinator: from the registration with this origin, or if that is zero,
// from any. Without a registration the epoch has ended, and they are of no more use.
func (c *client) submit(origin hlc.Origin, findings ...protocol.Finding) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reg.origin != 0 && (origin == 0 || origin == c.reg.origin) {
		for _, f := range findings {
			c.reg.findings.Push(f)
		}
	}
}

// watchBound returns how far the monitors let the coordinator decide.
func (c *client) watchBound(now hlc.Time) hlc.Time {
	// A write reaches its nearest replica a little after it is stamped. And the guard
	// keeps the promise without us, so a monitor that lags is not waited for long.
	margin := c.session.Timing().Nearest + c.session.Timing().Pace(0)
	return min(now, max(c.watch.Watermark().Add(-margin), now.Add(-c.session.Timing().Patience())))
}

// primeGuard gives the coordinator's guard the state to start from, once in each epoch.
// The job's other clients wait for that, or for another process's monitors to do the same.
func (c *client) primeGuard(ctx context.Context) {
	var primed hlc.Origin
	for c.await(ctx, func() bool {
		fresh := c.run.guarded() && c.reg.origin > primed
		primed = max(primed, c.reg.origin)
		return fresh
	}) {
		state, err := c.loadGuard(ctx)
		_, broken := errors.AsType[*PredicateError](err)
		switch {
		case err == nil:
			c.submit(primed, protocol.Priming(monitor.Portable(c.run.Predicates), state)...)
		case broken || errors.Is(err, retrolog.ErrCorrupt):
			c.run.fail(err)
		case ctx.Err() == nil: // some node is away, or has not reached the horizon
			time.Sleep(c.session.Timing().Patience() / 4)
			primed--
		}
	}
}

// loadGuard reads the committed state. The store as it stands would not do: tasks of other processes
// may be at work, and a scan could see half of one.
func (c *client) loadGuard(ctx context.Context) ([]monitor.Attempt, error) {
	guard, err := monitor.NewGuard(c.run.Predicates)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	committed := wire.Committed(c.marks.Horizon)
	c.mu.Unlock()
	state, err := guard.LoadFrom(func(prefix string) iter.Seq2[kv.Item, error] {
		return func(yield func(kv.Item, error) bool) {
			scan := wire.Scan{View: committed, Prefix: prefix, Start: max(prefix, wire.FirstUserKey)}
			err := c.session.ScanView(ctx, scan, c.session.N()/2+1, func(key string, versions kv.Versions) bool {
				return yield(kv.Item{Key: key, Value: versions.Newest().Value, Versions: versions}, nil)
			})
			if err != nil {
				yield(kv.Item{}, err)
			}
		}
	})
	for i := range state {
		if v := guard.Check(&state[i]); v != nil {
			return nil, &PredicateError{Task: -1, Violation: *v}
		}
		guard.Admit(&state[i])
	}
	return state, err
}

// strike notes that a task broke a predicate in stamp order, alone and with fresh reads.
// If it keeps doing so against the same writes, then waiting will not help. It is given
// a little while, as a task that rolls dice may yet roll differently.
func (c *client) strike(a *attempt, v monitor.Violation) {
	var against []hlc.Stamp
	for _, h := range v.Witness.Cut {
		if h.Stamp != a.stamp {
			against = append(against, h.Stamp)
		}
	}
	if t := a.task; t.struck.IsZero() || !slices.Equal(against, t.against) {
		t.struck, t.against = a.began, against
	} else if a.began.Sub(t.struck) > time.Second {
		c.run.fail(&PredicateError{Task: t.id, Violation: v})
	}
}

// outrunsMonitors reports whether verdicts are so late that the monitors must be short
// of processor time. More writes would only make detection slower still.
func (c *client) outrunsMonitors() bool {
	return c.run.monitored && c.decided < len(c.open) && time.Since(c.open[c.decided].stamped) > 2*c.quickest+lateness
}
