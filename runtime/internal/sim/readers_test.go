package sim

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// These users only read: with views, with a client that sees only what is committed, and with watchers.

// An acknowledgement says that some process had been told of a commit by a true time.
type acknowledgement struct {
	at    time.Time
	stamp hlc.Stamp
}

// acknowledgedAgo returns the latest commit that any process had been told of so long ago.
func (w *world) acknowledgedAgo(age time.Duration) hlc.Stamp {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, a := range slices.Backward(w.acknowledgements) {
		if time.Since(a.at) >= age {
			return a.stamp
		}
	}
	return hlc.Stamp{}
}

// newReader returns the cluster as a new process in some region has it.
func (w *world) newReader(r *rand.Rand) *runtime.Cluster {
	return outerOf(innerOf(w.cluster).As(quorum.Process{Region: new(r.IntN(w.Store.Network.Regions()))}))
}

// mayLoseHistory reports whether a stamp of this run can leave the window.
func (w *world) mayLoseHistory() bool {
	return w.Store.Window > 0 || w.Store.WindowBytes > 0 || slices.ContainsFunc(w.Faults, func(f fault) bool {
		return f.costsHistory() && (!f.movesKeys() || !w.survivesMoves())
	})
}

// survivesMoves reports whether every key keeps some replica through all the changes of membership.
func (w *world) survivesMoves() bool {
	moves := 0
	for _, f := range w.Faults {
		if f.movesKeys() {
			moves += 2
		}
	}
	return moves < w.Store.Replicas && !w.has(replaceNode)
}

// view reads views, and now and then a key as committed, until ctx ends.
func (w *world) view(ctx context.Context, r *rand.Rand) {
	c := w.newReader(r)
	defer c.Close()
	client, err := c.Store().Client(kv.ClientConfig{Region: r.IntN(w.Store.Network.Regions()), R: oneOf(r, 0, 1), Committed: true})
	w.must(err)
	defer client.Close()
	var stamps []hlc.Stamp
	for pause := w.Span / 8; ctx.Err() == nil; pause += pause / 16 {
		time.Sleep(upTo(r, pause))
		v := View{What: "a view", Node: AllNodes, Acknowledged: c.Committed()}
		var o runtime.ViewOptions
		switch r.IntN(5) {
		case 0:
			o.After = w.acknowledgedAgo(0)
			v.Acknowledged = hlc.Max(v.Acknowledged, o.After)
		case 1:
			o.MaxStaleness = time.Millisecond + upTo(r, 3*time.Second)
			v.Acknowledged = hlc.Max(v.Acknowledged, w.acknowledgedAgo(o.MaxStaleness))
		case 2:
			if len(stamps) > 0 {
				o.At, v.Acknowledged = oneOf(r, stamps...), hlc.Stamp{}
			}
		case 3:
			w.readCommitted(ctx, client, r)
			continue
		}
		calls := 0
		err := c.View(ctx, o, func(tx *runtime.Tx) (err error) {
			calls++
			v.State, err = w.readPages(tx, r)
			return err
		})
		if v.At = o.At; o.At.IsZero() {
			v.At = c.Committed()
		}
		v.Horizon = v.At
		switch {
		case calls > 1:
			w.broken("Viewed", "a view's function was called %d times", calls)
		case err == nil:
			stamps = append(stamps, v.At)
			w.mu.Lock()
			w.history.Viewed = append(w.history.Viewed, v)
			w.mu.Unlock()
		case ctx.Err() != nil, errors.Is(err, runtime.ErrStale) && o.MaxStaleness > 0:
		case errors.Is(err, kv.ErrOutsideWindow) && (w.mayLoseHistory() || w.has(clockBehind)):
		case errors.Is(err, kv.ErrUnavailable) && len(w.Faults) > 0:
		case errors.Is(err, kv.ErrUnavailable) && w.mayLoseHistory() && w.Unreliable > 0: // the nodes that were heard lack the history
		default:
			w.broken("Viewed", "a view with %+v failed: %v", o, err)
		}
	}
}

// readPages reads some keys by name, and then every key in pages, with pauses in between.
func (w *world) readPages(tx *runtime.Tx, r *rand.Rand) (State, error) {
	state, named := State{}, []string{keyOf("shared", r.IntN(w.Keys)), counterKey(r.IntN(counters))}
	if _, err := tx.GetMany(named); err != nil {
		return nil, err
	}
	page := kv.Range{Limit: oneOf(r, 0, 7, 30), Reverse: r.IntN(2) == 0}
	for more := true; more; {
		items := 0
		for item, err := range tx.Range(page) {
			if err != nil {
				return nil, err
			}
			if page.After != "" && (item.Key == page.After || item.Key < page.After != page.Reverse) {
				w.broken("Viewed", "the range %+v gave %s", page, item.Key)
				return state, nil
			}
			state[item.Key], page.After = string(item.Value), item.Key
			items++
		}
		more = items == page.Limit && items > 0
		time.Sleep(oneOf(r, 0, 0, upTo(r, w.Span/16)))
	}
	state.dropFiller()
	return state, nil
}

func (w *world) readCommitted(ctx context.Context, client *kv.Client, r *rand.Rand) {
	read := CommittedRead{Access: Access{Key: keyOf("shared", r.IntN(w.Keys))}, Acknowledged: w.acknowledgedAgo(0)}
	item, err := client.Get(ctx, read.Key)
	if err != nil {
		return // as any kv client's read may
	}
	read.Value = string(item.Value)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.history.Reads = append(w.history.Reads, read)
}

// watchFeed watches until ctx ends. It may pass its place on to another process now and then, and may be slow.
// It stops being slow once the other users are done, since it must have had every commit by the end of the idle spell.
func (w *world) watchFeed(ctx context.Context, usersDone *atomic.Bool, r *rand.Rand) {
	feed := Feed{Prefixes: oneOf(r, nil, nil, []string{"shared/1", "plain/", "count/"}), Start: hlc.Stamp{}.Next()}
	feed.End = feed.Start
	passesOn, slowness := r.IntN(2) == 0, oneOf(r, 0, 0, w.Span/16)
	for ctx.Err() == nil {
		c := w.newReader(r)
		err := w.watchOnce(ctx, c, &feed, func() bool {
			if !usersDone.Load() {
				time.Sleep(upTo(r, slowness))
			}
			return !passesOn || r.IntN(8) > 0
		})
		w.must(c.Close())
		if ctx.Err() != nil {
			break
		}
		if err == nil {
			feed.Resumed = true
			continue
		}
		if !errors.Is(err, kv.ErrOutsideWindow) || !w.mayLoseHistory() {
			w.broken("Watched", "a watcher ended with %v", err)
			return
		}
		w.noteFeed(feed)
		time.Sleep(time.Second)
		start := hlc.Max(feed.End, w.horizon())
		feed = Feed{Prefixes: feed.Prefixes, Start: start, End: start}
	}
	feed.Finished = len(feed.Commits) > 0 || feed.Start == hlc.Stamp{}.Next()
	w.noteFeed(feed)
}

func (w *world) horizon() hlc.Stamp {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.traffic.published
}

func (w *world) noteFeed(feed Feed) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.history.Feeds = append(w.history.Feeds, feed)
}

// watchOnce adds to feed until goOn, which it asks after each commit, returns false.
func (w *world) watchOnce(ctx context.Context, c *runtime.Cluster, feed *Feed, goOn func() bool) error {
	heard := time.Now()
	for commit, err := range c.Watch(ctx, runtime.WatchOptions{Prefixes: feed.Prefixes, After: feed.End}) {
		if err != nil {
			return err
		}
		if silence := time.Since(heard); silence > time.Second || commit.Stamp.Before(feed.End) || commit.Stamp == feed.End && commit.Writes != nil {
			w.broken("Watched", "%v follows %v after %v", commit.Stamp, feed.End, silence)
		}
		feed.End = commit.Stamp
		fed := Fed{Stamp: commit.Stamp}
		for _, write := range commit.Writes {
			if !isFiller(write.Key) {
				fed.Writes = append(fed.Writes, Access{write.Key, string(write.Value)})
			}
		}
		if fed.Writes != nil {
			feed.Commits = append(feed.Commits, fed)
			if !goOn() {
				return nil
			}
		}
		heard = time.Now()
	}
	return errors.New("the feed has ended with no error")
}
