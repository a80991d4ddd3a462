package runtime

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/views"
)

// ViewOptions choose the state that [Cluster.View] reads. The zero value is the latest that the nearest replicas have.
type ViewOptions struct {
	// At, if set, is the moment to read. It must be in the window, or the error wraps [kv.ErrOutsideWindow]. It goes with no other option.
	// After, if set, is a stamp that the state must include, such as another process's [Cluster.Committed].
	At, After hlc.Stamp
	// MaxStaleness, if set, fails the view with [ErrStale] unless its state is known to have had every commit at most so long ago.
	MaxStaleness time.Duration
}

// View calls read once, with one committed state from the nearest replicas. It is never rolled back, and holds up no writer.
// A write in it fails the view with [ErrReadOnly]. Its effects are called if it succeeds. A panic is not recovered.
//
// The state has all that this process has committed, viewed or watched, so time never goes backwards. Another process's commit, or a
// kv client's write, shows within a few one-way delays. A region that is cut off keeps showing the last state that it has.
//
// If no replica can answer for a lease, the error wraps [kv.ErrUnavailable].
func (c *Cluster) View(ctx context.Context, o ViewOptions, read func(*Tx) error) error {
	view, err := c.inner.Site().Open(ctx, local.Options(o))
	if err != nil {
		return err
	}
	var outcome views.Outcome
	views.Run(ctx, view, txn.Config{Rules: &txn.Rules{}}, &outcome, lowerRun(read))
	engine.CallEffects(outcome.Effects)
	return cmp.Or(outcome.Interrupted, outcome.Err)
}

// Committed returns a stamp that covers every commit that this process has been told of, by a transaction, a job, a view or a watcher.
// It is zero until there has been one. Another process can pass it as the After of a view or a watcher.
func (c *Cluster) Committed() hlc.Stamp { return c.inner.Site().Committed() }

// WatchOptions choose the commits that [Cluster.Watch] yields.
type WatchOptions struct {
	// Prefixes picks the writes to keys that start with one of them. None picks every write.
	Prefixes []string
	// After is the stamp of the last commit that the caller has had. Zero means from the state that a view would show at the call of Watch.
	After hlc.Stamp
}

// Watch yields each commit that has some of the chosen writes, with only those: once, whole, in stamp order, and never one that is undone.
// It carries on through failures of servers and changes of membership, until ctx ends. A slow caller holds up nobody.
//
// A commit with no writes marks progress, twice a second. Any commit's stamp resumes the feed, in any process. If that has left
// the window, the error wraps [kv.ErrOutsideWindow]. An error comes last.
//
// A kv client's write comes at its own stamp, unless the feed had passed that when it reached the watcher's replica. It then comes
// next, under a later stamp, and not at all if the key had a newer version by then.
func (c *Cluster) Watch(ctx context.Context, o WatchOptions) iter.Seq2[kv.Commit, error] {
	feed := c.inner.Site().Watch(ctx, o.Prefixes, o.After)
	return func(yield func(kv.Commit, error) bool) {
		for commit, err := range feed {
			public := kv.Commit{Stamp: commit.Stamp}
			for _, w := range commit.Writes {
				public.Writes = append(public.Writes, kv.Write{Key: w.Key, Value: bytes.Clone(w.Value)})
			}
			if !yield(public, err) {
				return
			}
		}
	}
}
