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
	// At, if set, is the exact stamp to read at. It must be in the window, or the error wraps [kv.ErrOutsideWindow]. It
	// cannot be combined with another option.
	//
	// After, if set, is a stamp that the state must include. To read another process's writes, pass its
	// [Cluster.Committed].
	At, After hlc.Stamp
	// MaxStaleness, if set, requires a state that is known to have been complete at most this long ago. If there is none,
	// the view fails with [ErrStale].
	MaxStaleness time.Duration
}

// View calls read once, with one committed state from the nearest replicas. A view is never rolled back, and delays no
// writer. If read writes, the view fails with [ErrReadOnly]. Its effects are called if it succeeds. A panic in read is
// not recovered.
//
// The state includes everything that this process has committed, viewed or watched, so time never goes backwards. It
// may lack what other processes have written in the last fraction of a second. A region that is cut off keeps showing
// the last state that it has.
//
// If no replica can answer for a few seconds, the error wraps [kv.ErrUnavailable].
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
	// Prefixes limits the feed to the keys that start with one of these. If it is empty, the feed has every write.
	Prefixes []string
	// After resumes a feed: it is the stamp of the last commit that the caller has handled. If it is zero, the feed begins
	// at the state that a view would show when Watch is called.
	After hlc.Stamp
}

// Watch returns the feed of commits. It yields each commit that writes under the chosen prefixes, with only those
// writes. Each commit comes once, in stamp order, and no write that is undone ever comes. The feed carries on through
// failures and changes of nodes, until ctx ends. A slow caller delays nobody.
//
// Twice a second the feed also yields a commit with no writes, to show how far it has come. The stamp of any commit can
// resume the feed, in any process. If that stamp has left the window, the error wraps [kv.ErrOutsideWindow]. An error
// is always the last item.
//
// A kv client's write may reach the watcher's replica after the feed has passed its stamp. It then comes next, under a
// later stamp, or not at all if the key has a newer version by then.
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
