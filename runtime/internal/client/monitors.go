package client

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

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
			relay.submit(protocol.Finding{Accusation: &v, Known: known})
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
	standing.Go(func() { relay.registered(func() { <-duty.Done() }) })
	return func() {
		if err := w.Flush(ctx); err != nil {
			r.fail(err)
		}
		dismiss()
		standing.Wait()
		w.Close()
	}, nil
}

// submit passes a finding to the coordinator. Without a registration the epoch has ended, and it is of no more use.
func (c *client) submit(f protocol.Finding) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reg.origin != 0 {
		c.reg.findings.Push(f)
	}
}

// watchBound returns how far the monitors let the coordinator decide.
func (c *client) watchBound(now hlc.Time) hlc.Time {
	// A write reaches its nearest replica a little after it is stamped. And each attempt's own
	// check keeps the promise without us, so a monitor that lags is not waited for long.
	margin := c.session.Timing().Nearest + c.session.Timing().Pace(0)
	patience := c.session.Timing().Patience()
	// A hybrid clock stands still while it is ahead of the time of day, so the wait is also measured in steady time.
	if w := &c.watchWait; time.Since(w.began) > patience {
		*w = watchWait{began: time.Now(), waitsFor: now, passed: w.waitsFor}
	}
	return min(now, max(c.watch.Watermark().Add(-margin), now.Add(-patience), c.watchWait.passed))
}

// A watchWait is the time that the monitors have been given to reach waitsFor. They have had their time for passed.
type watchWait struct {
	began            time.Time
	waitsFor, passed hlc.Time
}

// outrunsMonitors reports whether verdicts are so late that the monitors must be short
// of processor time. More writes would only make detection slower still.
func (c *client) outrunsMonitors() bool {
	return c.run.monitored && c.decided < len(c.open) && time.Since(c.open[c.decided].stamped) > 2*c.quickest+lateness
}
