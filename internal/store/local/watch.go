package local

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Commit is what took effect at once. Its writes' values are shared, and must not be changed. With no writes it marks progress.
type Commit struct {
	Stamp  hlc.Stamp
	Writes []snapshot.Write
}

// progressEvery is the time between two marks of progress.
const progressEvery = 500 * time.Millisecond

// Watch is as in runtime.Cluster.
func (s *Site) Watch(ctx context.Context, prefixes []string, after hlc.Stamp) iter.Seq2[Commit, error] {
	err := wire.CheckSize(prefixes, nil)
	for _, prefix := range prefixes {
		err = errors.Join(err, wire.CheckPrefix(prefix))
	}
	if len(prefixes) == 0 {
		prefixes = []string{""}
	}
	matching := wire.NewPrefixes(prefixes)
	called := hlc.EndOf(hlc.FromWall(time.Now()))
	if err == nil && after.IsZero() {
		after, _ = s.begin(ctx) // if this fails, the watcher tries again
	}
	return func(yield func(Commit, error) bool) {
		start, failure := after, err
		for failure == nil && start.IsZero() {
			start, failure = s.begin(ctx)
			if errors.Is(failure, quorum.ErrUnavailable) {
				failure = nil
			}
			start = hlc.Min(start, called)
		}
		if failure == nil {
			w := &watcher{site: s, prefixes: matching, cursor: start, yield: yield, plain: plainWrites{since: start}}
			failure = w.run(ctx)
		}
		if !errors.Is(failure, errStopped) {
			yield(Commit{}, failure)
		}
	}
}

// begin returns the stamp of the state that a view would show. It is zero only with an error, since a zero stamp resumes no feed.
func (s *Site) begin(ctx context.Context) (hlc.Stamp, error) {
	now, err := s.Open(ctx, Options{})
	if err != nil {
		return hlc.Stamp{}, err
	}
	return hlc.Max(now.At, hlc.Stamp{}.Next()), nil
}

var errStopped = errors.New("the watcher's caller has stopped")

// A watcher pulls one page at a time, so it holds no more than that however slow its caller is.
type watcher struct {
	site     *Site
	prefixes wire.Prefixes
	yield    func(Commit, error) bool
	progress *time.Ticker

	cursor hlc.Stamp // every commit up to here has been yielded
	source source    // of the last page that moved the cursor
	plain  plainWrites
}

func (w *watcher) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	w.progress = time.NewTicker(progressEvery)
	defer w.progress.Stop()
	for idle := false; ; {
		b := w.site.joinBatch(w.cursor, w.prefixes, idle)
		p, err := w.await(ctx, b)
		switch {
		case err != nil:
			return err
		case errors.Is(p.err, retrolog.ErrOutsideWindow) && b.after == w.cursor: // otherwise it may be true only of another watcher
			return fmt.Errorf("the commits after %v are no longer kept: %w", w.cursor, p.err)
		case p.err != nil:
			w.site.pause(ctx, progressEvery/8)
			continue
		}
		commits, err := w.take(ctx, p)
		if err != nil {
			return err
		}
		idle = commits == 0
	}
}

func (w *watcher) fetchAlone(ctx context.Context, f wire.Feed) *batch {
	b := &batch{done: make(chan struct{})}
	f.Prefixes = w.prefixes
	go func() {
		defer close(b.done)
		b.page = w.site.fetch(ctx, f)
	}()
	return b
}

// await returns b's page, and marks progress meanwhile.
func (w *watcher) await(ctx context.Context, b *batch) (page, error) {
	for {
		if ctx.Err() != nil {
			return page{}, context.Cause(ctx)
		}
		select {
		case <-b.done:
			return b.page, nil
		case <-ctx.Done():
		case <-w.site.ctx.Done():
			return page{}, context.Cause(w.site.ctx)
		case <-w.progress.C:
			if err := w.site.fabric.Banned(); err != nil {
				return page{}, err
			}
			if !w.yield(Commit{Stamp: w.cursor}, nil) {
				return page{}, errStopped
			}
		}
	}
}

// take yields the commits of p that are news to the watcher, and counts them.
func (w *watcher) take(ctx context.Context, p page) (commits int, _ error) {
	var writes []snapshot.Write
	if p.source != w.source && w.source != (source{}) {
		// What the earlier nodes lacked needs a place after the cursor, and asking for that moves the horizon on.
		place := wire.LatePlace(w.cursor)
		if p.through.Before(place) && !p.more {
			_, err := w.await(ctx, w.fetchAlone(ctx, wire.Feed{After: w.cursor, Through: place}))
			return 0, err
		}
		var err error
		if writes, err = w.missedPlainWrites(ctx, hlc.Min(place, p.through)); err != nil {
			return 0, err
		}
	}
	if !p.through.After(w.cursor) {
		return 0, nil
	}
	first, _ := slices.BinarySearchFunc(p.writes, w.cursor.Next(), func(w snapshot.Write, s hlc.Stamp) int { return w.Stamp.Compare(s) })
	for _, write := range p.writes[first:] {
		if w.prefixes.Match(write.Key) {
			writes = append(writes, write)
		}
	}
	slices.SortFunc(writes, snapshot.Write.Compare)
	for len(writes) > 0 {
		var commit Commit
		for first := writes[0].Stamp; len(writes) > 0 && wire.OneCommit(first, writes[0].Stamp); writes = writes[1:] {
			if write := writes[0]; !w.plain.covers(write) {
				w.plain.add(write)
				commit = Commit{write.Stamp, append(commit.Writes, write)}
			}
		}
		if commit.Writes == nil {
			continue
		}
		if err := w.deliver(ctx, commit); err != nil {
			return 0, err
		}
		commits++
	}
	w.cursor, w.source = p.through, p.source
	w.plain.forgetBefore(w.cursor)
	return commits, nil
}

// deliver yields a commit, and then a mark of progress if one is due.
func (w *watcher) deliver(ctx context.Context, commit Commit) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	goOn := w.yield(commit, nil)
	select {
	case <-w.progress.C:
		goOn = goOn && w.yield(Commit{Stamp: commit.Stamp}, nil)
	default:
	}
	if !goOn {
		return errStopped
	}
	return nil
}

// missedPlainWrites returns those that the watcher's new nodes have placed before the cursor, and that its earlier nodes had yet
// to get. It gives them a later place.
func (w *watcher) missedPlainWrites(ctx context.Context, place hlc.Stamp) (missed []snapshot.Write, _ error) {
	for after := w.plain.since; after.Before(w.cursor); {
		past, err := w.await(ctx, w.fetchAlone(ctx, wire.Feed{After: after, Through: place, Standing: true}))
		switch {
		case err != nil:
			return nil, err
		case errors.Is(past.err, retrolog.ErrOutsideWindow): // no node can tell any longer
			return missed, nil
		case past.err != nil:
			w.site.pause(ctx, progressEvery/8)
			continue
		}
		for _, write := range past.writes {
			if !write.Stamp.After(w.cursor) && write.Written().After(w.plain.since) && !w.plain.covers(write) {
				write.Stamp, write.Late = place, write.Written()
				missed = append(missed, write)
			}
		}
		after = past.through
	}
	return missed, nil
}
