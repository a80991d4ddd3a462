package jobs

import (
	"context"
	"errors"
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
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// watched returns the job's own predicates that its cuts are searched for.
func (r *run) watched() []monitor.Predicate {
	if r.Mode == engine.Unchecked || r.rules.Refuses {
		return nil
	}
	return slices.Clip(r.Predicates)
}

// monitored reports whether the job has monitors of cuts.
func (r *run) monitored() bool { return len(r.watched()) > 0 || r.Mode == engine.Locked }

func (r *run) heldPrefix() string { return wire.Reserved + "held/" + r.planner.Nonce + "/" }

// startAudit has the user warned of predicates that cannot match what is stored. It must precede the job's engines.
func (r *run) startAudit(ctx context.Context) {
	id := r.planner.Nonce
	if r.keepsProgress() {
		id = r.Name
	}
	warn := r.host.Warner(id, r.OnWarning)
	if r.Mode == engine.Unchecked {
		for _, p := range r.Predicates {
			warn(monitor.Warning{Predicate: p.Name, Cause: "it is not monitored in unchecked mode; to only report violations, turn rollback off instead"})
		}
	} else if len(r.Predicates) > 0 {
		r.rules.Audit = monitor.StartAudit(ctx, r.host.Store, r.Predicates, warn)
	}
}

// A relay speaks to the coordinator for a job's monitors of cuts, through an engine that has no workers. Its bound follows the
// monitors' watermark, so an attempt is not decided before they have had the chance to accuse it.
type relay struct {
	engine.NoTasks
	engine *engine.Engine
	watch  *monitor.Watch
	// Since began, the monitors are being given time to reach waitsFor. They have had their time for passed.
	began            time.Time
	waitsFor, passed hlc.Time
}

func (r *relay) Registered(time.Time) { r.began, r.waitsFor, r.passed = time.Time{}, 0, 0 }

// limitBound returns how far the monitors let the coordinator decide.
func (r *relay) limitBound(now hlc.Time) hlc.Time {
	// A write reaches its nearest replica a little after it is stamped. And each attempt's own check keeps the promise without the
	// monitors, so one that lags is not waited for long.
	timing := r.engine.Timing()
	margin, retryTimeout := timing.Nearest+timing.Pace(0), timing.RetryTimeout()
	// A hybrid clock stands still while it is ahead of the time of day, so the wait is also measured in steady time.
	if time.Since(r.began) > retryTimeout {
		r.began, r.waitsFor, r.passed = time.Now(), now, r.waitsFor
	}
	return min(now, max(r.watch.Watermark().Add(-margin), now.Add(-retryTimeout), r.passed))
}

// watch starts the job's monitors of cuts, and returns what stops them.
func (r *run) watch(ctx context.Context) (stop func(), err error) {
	if !r.monitored() {
		return func() {}, nil
	}
	predicates := r.watched()
	if r.Mode == engine.Locked {
		predicates = append(predicates, engine.Exclusion(r.heldPrefix()))
	}
	duty, dismiss := context.WithCancel(context.WithoutCancel(ctx))
	relay, cfg := &relay{}, r.engineConfig(protocol.MaxClients+r.plan.Rank, 0)
	cfg.LimitBound = relay.limitBound
	relay.engine = r.host.New(duty, cfg, relay)
	relay.watch, err = monitor.Start(ctx, r.host.Store, monitor.Config{
		Predicates:  predicates,
		OnGap:       func(error) { r.tally.Update(func(s *tally.Summary) { s.Gaps++ }) },
		OnViolation: func(v monitor.Violation) { r.accuse(relay.engine, v) },
	})
	if err != nil {
		dismiss()
		relay.engine.Discard()
		return nil, err
	}
	var standing sync.WaitGroup
	standing.Go(func() { relay.engine.Run(func() { <-duty.Done() }) })
	return func() {
		if err := relay.watch.Flush(ctx); err != nil {
			r.fail(err)
		}
		dismiss()
		standing.Wait()
		relay.watch.Close()
	}, nil
}

// accuse passes on a violation that the monitors have found.
func (r *run) accuse(relay *engine.Engine, v monitor.Violation) {
	for i := range v.Witness.Cut {
		h := &v.Witness.Cut[i]
		h.Key = strings.TrimPrefix(h.Key, r.heldPrefix())
	}
	// Whether a cut of tasks' writes is more than a lagging replica's view, only the coordinator can tell.
	known := !r.undoable() || v.Predicate == engine.MutualExclusion || wire.Plain(v.Blamed[0])
	if r.undoable() {
		relay.Update(func() { relay.Accuse(protocol.Finding{Accusation: &v, Known: known}) })
	}
	if known {
		r.tally.Violation(v)
	}
}

// checkStart returns a *PredicateError if the committed state breaks a predicate before the job has begun. It waits
// out nodes and coordinators that are away.
func (r *run) checkStart(ctx context.Context) error {
	if r.rules.Guard == nil || r.rules.Refuses {
		return nil
	}
	for ctx.Err() == nil {
		v, err := r.findCommitted(ctx)
		switch {
		case v != nil:
			return &txn.PredicateError{Task: -1, Violation: *v}
		case err == nil, errors.Is(err, retrolog.ErrCorrupt):
			return err
		}
		time.Sleep(r.planner.Session.Timing().RetryTimeout() / 4)
	}
	return context.Cause(ctx)
}

// findCommitted returns a violation in the committed state, or nil. The store as it stands would not do: tasks of
// other processes may be at work, and a scan could see half of one.
func (r *run) findCommitted(ctx context.Context) (*monitor.Violation, error) {
	session := r.planner.Session
	standing, err := session.Coordinator(ctx)
	if err != nil {
		return nil, err
	}
	session.SetRoster(0, standing.Roster)
	committed := wire.Committed(standing.Mark.Horizon)
	guard, err := monitor.NewGuard(r.Predicates)
	if err != nil {
		return nil, err
	}
	state, err := guard.LoadFrom(func(prefix string) iter.Seq2[kv.Item, error] {
		return func(yield func(kv.Item, error) bool) {
			scan := wire.Scan{View: committed, Span: retrolog.Span{Prefix: prefix, Start: wire.FirstUserKey}}
			err := session.Scan(ctx, scan, session.N()/2+1, func(key string, versions kv.Versions) bool {
				return yield(kv.Item{Key: key, Value: versions.Newest().Value, Versions: versions}, nil)
			})
			if err != nil {
				yield(kv.Item{}, err)
			}
		}
	})
	for i := range state {
		if v := guard.Check(&state[i]); v != nil {
			return v, nil
		}
		guard.Admit(&state[i])
	}
	return nil, err
}
