package repair

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A batch sums up consecutive commits.
type batch struct {
	// through is the stamp of the last, and is zero if there has been none.
	through hlc.Stamp
	// edges holds the keys of the edges that were written, and vertices the last value of each vertex that was, by name.
	edges    map[string]struct{}
	vertices map[string][]byte
	// touched says that some key of the graph was written, even if neither map shows it.
	touched bool
}

// batchKeys bounds a batch, though it always has whole commits.
const batchKeys = 32 << 10

// A feed gathers the graph's changes into a batch while a round runs.
type feed struct {
	job     *Job
	ctx     context.Context
	cancel  context.CancelCauseFunc
	running sync.WaitGroup

	mu    sync.Mutex
	batch batch
	// arrived is signalled when the batch has grown, and taken when it has been emptied.
	arrived, taken chan struct{}

	// reading is the stamp at which the graph is being read. catchUp is a later stamp, once that is half way out of the window.
	reading, catchUp atomic.Pointer[hlc.Stamp]
}

func startFeed(ctx context.Context, j *Job, after hlc.Stamp) *feed {
	f := &feed{job: j, arrived: make(chan struct{}, 1), taken: make(chan struct{}, 1)}
	f.ctx, f.cancel = context.WithCancelCause(ctx)
	f.reading.Store(&after)
	f.catchUp.Store(&hlc.Stamp{})
	f.running.Go(func() { f.cancel(f.gather(after)) })
	f.running.Go(f.watchWindow)
	return f
}

// stop may be called on a nil feed.
func (f *feed) stop() {
	if f != nil {
		f.cancel(nil)
		f.running.Wait()
	}
}

func (f *feed) gather(after hlc.Stamp) error {
	options := runtime.WatchOptions{Prefixes: []string{f.job.Graph.Prefix(), f.job.Graph.Entry()}, After: after}
	for commit, err := range f.job.Cluster.Watch(f.ctx, options) {
		if err != nil {
			return err
		}
		full, err := f.add(commit)
		if err != nil {
			return err
		}
		signal(f.arrived)
		for full {
			select {
			case <-f.taken:
				full = f.isFull()
			case <-f.ctx.Done():
				return nil
			}
		}
	}
	return nil
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (f *feed) isFull() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.batch.isFull()
}

func (b *batch) isFull() bool { return len(b.edges)+len(b.vertices) >= batchKeys }

// errEntryChanged ends a feed that has come to the graph's deletion. A restore may have brought the graph back since.
var errEntryChanged = errors.New("the graph's entry in the catalogue has changed")

func (f *feed) add(commit kv.Commit) (full bool, _ error) {
	graph := f.job.Graph
	entry, all, edges, vertices := graph.Entry(), graph.Prefix(), graph.Edges(layout.Out), graph.Vertex("")
	if slices.ContainsFunc(commit.Writes, func(w kv.Write) bool { return w.Key == entry }) {
		return false, errEntryChanged
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	b := &f.batch
	if b.through.IsZero() {
		b.edges, b.vertices = map[string]struct{}{}, map[string][]byte{}
	}
	b.through = commit.Stamp
	for _, w := range commit.Writes {
		b.touched = b.touched || strings.HasPrefix(w.Key, all)
		switch {
		case strings.HasPrefix(w.Key, edges):
			b.edges[w.Key[len(edges):]] = struct{}{}
		case strings.HasPrefix(w.Key, vertices):
			b.vertices[w.Key[len(vertices):]] = w.Value
		}
	}
	return b.isFull(), nil
}

// take waits for a batch, which may be only a mark of progress.
func (f *feed) take() (batch, error) {
	for {
		f.mu.Lock()
		b := f.batch
		f.batch = batch{}
		f.mu.Unlock()
		if !b.through.IsZero() {
			signal(f.taken)
			return b, nil
		}
		select {
		case <-f.arrived:
		case <-f.ctx.Done():
			return batch{}, context.Cause(f.ctx)
		}
	}
}

// urgent takes the stamp at which the graph is being read. If that is in danger of leaving the window, it returns a later
// stamp, to which the round must move before it goes on. So a round may last longer than the window.
func (f *feed) urgent(reading hlc.Stamp) hlc.Stamp {
	if *f.reading.Load() != reading {
		f.reading.Store(new(reading))
	}
	return *f.catchUp.Load()
}

// watchWindow asks the nodes how far back they reach, whenever a round is taking long. They trim by size as well as by
// age, so the window's length alone would not tell.
func (f *feed) watchWindow() {
	archive := f.job.Cluster.Store().Archive()
	defer archive.Close()
	ticker := time.NewTicker(heartbeat / 2)
	defer ticker.Stop()
	for {
		reading := f.reading.Load()
		select {
		case <-ticker.C:
		case <-f.ctx.Done():
			return
		}
		if f.reading.Load() != reading {
			continue
		}
		span, err := archive.Span(f.ctx)
		if err != nil { // the nodes are away, which the round finds out for itself
			continue
		}
		if span.Horizon.Time.Sub(reading.Time) > reading.Time.Sub(span.From.Time) {
			f.catchUp.Store(&span.Horizon)
		}
	}
}
