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
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/kv"
)

// Config describes a watch.
type Config struct {
	Predicates []Predicate
	// OnViolation gets each violation: at most one for each write and instance. The
	// monitors call it concurrently, and wait for it.
	OnViolation func(Violation)
	// OnGap, if not nil, hears when a monitor has lost touch with a node. It carries on
	// with the others and takes the node back when it can, but may miss a violation that
	// only that node showed in between. OnGap must not call the watch.
	OnGap func(error)
	// OnWarning, if not nil, hears of each literal that cannot match what the store holds when
	// the watch starts. Start scans the store for that, for three seconds at most, and makes
	// every call before it returns.
	OnWarning func(Warning)
	// Monitors is how many monitors share the predicates' instances. The default is 2.
	Monitors int
	// Epsilon bounds how far the nodes' clocks differ. Intervals that causality orders
	// by less count as concurrent. The default is [hlc.Infinite], which trusts no clock.
	Epsilon time.Duration
}

// A Watch checks predicates on a running store, and reports each violation. It works with any quorums, and changes
// nothing. It searches the consistent cuts of the replicas' states, and misses no violation unless it loses touch with
// a node.
type Watch struct {
	monitors []*process
	closed   chan struct{}
	denials  chan error
	close    func()
}

var errWatchClosed = errors.New("the watch is closed")

// Start starts a watch, and returns once every node is reporting to it. The watch checks the store as it is then, and
// every later change.
func Start(ctx context.Context, cluster *kv.Cluster, cfg Config) (*Watch, error) {
	set, err := compile(cfg.Predicates)
	if err != nil {
		return nil, err
	}
	const maxMonitors = 64
	cfg.Monitors, cfg.Epsilon = cmp.Or(cfg.Monitors, 2), cmp.Or(cfg.Epsilon, hlc.Infinite)
	if cfg.OnViolation == nil || cfg.Epsilon < 0 || cfg.Monitors < 1 || cfg.Monitors > maxMonitors {
		return nil, fmt.Errorf("%w: a watch needs OnViolation, 1 to %d monitors, and no negative epsilon", kv.ErrConfig, maxMonitors)
	}
	fabric := (*store.Cluster)(cluster).Fabric()

	w := &Watch{closed: make(chan struct{}), denials: make(chan error, 1)}
	w.close = sync.OnceFunc(func() {
		close(w.closed)
		for _, m := range w.monitors {
			m.stop()
		}
	})
	for i := range cfg.Monitors {
		w.monitors = append(w.monitors, startProcess(fabric, cfg, set, i, w))
	}
	if err := w.Flush(ctx); err != nil {
		w.Close()
		return nil, err
	}
	if cfg.OnWarning != nil {
		newAudit(cluster, cfg.Predicates, cfg.OnWarning).survey(ctx, fit.misfit)
	}
	return w, nil
}

// Flush waits until OnViolation has been called for every violation among the writes that had reached their replicas
// before the call.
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
		case err := <-w.denials:
			return err
		case <-w.closed:
			return errWatchClosed
		}
	}
	return nil
}

// Watermark returns a time, by the nodes' clocks, up to which every violation has been reported.
func (w *Watch) Watermark() hlc.Time {
	slowest := slices.MinFunc(w.monitors, func(a, b *process) int { return cmp.Compare(a.through.Load(), b.through.Load()) })
	return hlc.Time(slowest.through.Load())
}

// Close stops the monitors at once; see [Watch.Flush].
func (w *Watch) Close() { w.close() }
