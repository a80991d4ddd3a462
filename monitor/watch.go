package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// Config describes a watch.
type Config struct {
	Predicates []Predicate
	// OnViolation gets each violation: at most one for each write and instance. The
	// monitors call it concurrently, and wait for it.
	OnViolation func(Violation)
	// Monitors is how many monitors share the predicates' instances. The default is 2.
	Monitors int
	// Epsilon bounds how far the nodes' clocks differ. Intervals that causality orders
	// by less count as concurrent. The default is [hlc.Infinite], which trusts no clock.
	Epsilon time.Duration
}

// A Watch monitors predicates on a running store, at any quorum, and changes nothing.
type Watch struct {
	monitors []*process
	network  transport.Profile
	// alive ends, with the reason, once violations could be missed.
	alive context.Context
	fail  context.CancelCauseFunc
	close func() error
}

var errWatchClosed = errors.New("the watch is closed")

// Start returns once every node reports to the monitors. They see the store as it is
// then, and every change after.
func Start(ctx context.Context, store *kv.Cluster, cfg Config) (*Watch, error) {
	set, err := compile(cfg.Predicates)
	if err != nil {
		return nil, err
	}
	const maxMonitors = 64
	cfg.Monitors, cfg.Epsilon = cmp.Or(cfg.Monitors, 2), cmp.Or(cfg.Epsilon, hlc.Infinite)
	if cfg.OnViolation == nil || cfg.Epsilon < 0 || cfg.Monitors < 1 || cfg.Monitors > maxMonitors {
		return nil, fmt.Errorf("%w: a watch needs OnViolation, 1 to %d monitors, and no negative epsilon", kv.ErrConfig, maxMonitors)
	}
	fabric, _ := store.Internals()
	fabric.Install(newTap)

	w := &Watch{network: fabric.Net.Profile()}
	w.alive, w.fail = context.WithCancelCause(context.Background())
	w.close = sync.OnceValue(w.shutDown)
	for i := range cfg.Monitors {
		terms := &terms{Portable(cfg.Predicates), share{i, cfg.Monitors}, cfg.Epsilon}
		w.monitors = append(w.monitors, startProcess(w, fabric, set, terms, cfg.OnViolation))
	}
	if err := w.Flush(ctx); err != nil {
		w.fail(err)
		return nil, w.Close()
	}
	return w, nil
}

// Flush returns once OnViolation has had every violation among the writes that had
// reached their replicas when it was called.
func (w *Watch) Flush(ctx context.Context) error {
	var flushed []<-chan struct{}
	for _, m := range w.monitors {
		flushed = append(flushed, m.flush())
	}
	for _, done := range flushed {
		select {
		case <-done:
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-w.alive.Done():
			return w.Err()
		}
	}
	return nil
}

// Watermark returns the time, by the nodes' clocks, before which no violation is still
// to be reported.
func (w *Watch) Watermark() hlc.Time {
	slowest := slices.MinFunc(w.monitors, func(a, b *process) int { return cmp.Compare(a.through.Load(), b.through.Load()) })
	return hlc.Time(slowest.through.Load())
}

// Done is closed when the watch is, or when it has lost a node and could miss a
// violation. Err then says which.
func (w *Watch) Done() <-chan struct{} { return w.alive.Done() }

// Err returns why Done is closed, or nil.
func (w *Watch) Err() error { return context.Cause(w.alive) }

// Close stops the monitors at once; see [Watch.Flush]. It returns an error if they had
// failed.
func (w *Watch) Close() error { return w.close() }

func (w *Watch) shutDown() error {
	w.fail(errWatchClosed)
	for _, m := range w.monitors {
		m.stop()
	}
	if err := w.Err(); !errors.Is(err, errWatchClosed) {
		return err
	}
	return nil
}
