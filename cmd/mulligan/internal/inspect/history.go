package inspect

import (
	"context"
	"errors"
	"slices"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A History looks up the values that a rollback's record knows only by their stamps. Each
// new key costs a pass over the nodes' logs.
type History struct {
	fetch func(key string) ([]kv.Revision, error)
	from  hlc.Stamp // where the window begins
	known map[string][]kv.Revision
	err   error // the first; after it nothing more is fetched
}

// NewHistory returns one of the window that begins at from.
func NewHistory(ctx context.Context, archive *kv.Archive, from hlc.Stamp) *History {
	fetch := func(key string) ([]kv.Revision, error) { return archive.History(ctx, key) }
	return &History{fetch: fetch, from: from, known: map[string][]kv.Revision{}}
}

func (r *History) of(key string) []kv.Revision {
	history, ok := r.known[key]
	if !ok && r.err == nil {
		if history, r.err = r.fetch(key); errors.Is(r.err, kv.ErrInvalid) {
			r.err = nil // one of the runtime's own keys
		}
		r.known[key] = history
	}
	return history
}

// write returns the write to key with this stamp, if any node still has it.
func (r *History) write(key string, stamp hlc.Stamp) (kv.Revision, bool) {
	history := r.of(key)
	if i := slices.IndexFunc(history, func(v kv.Revision) bool { return v.Stamp == stamp }); i >= 0 {
		return history[i], true
	}
	return kv.Revision{}, false
}

// before returns the value that the surviving writes before stamp gave key, nil for none.
// It is false if the window no longer reaches back so far.
func (r *History) before(key string, stamp hlc.Stamp) ([]byte, bool) {
	if !stamp.After(r.from) {
		return nil, false
	}
	for _, v := range slices.Backward(r.of(key)) {
		if v.Stamp.Before(stamp) && v.Fate != snapshot.Undone {
			return v.Value, true
		}
	}
	return nil, true
}

// DateReads moves the times of c's first witnesses into the span in which their nodes showed what was read. A client
// knows only when it asked, by a clock that may not be the node's.
func (r *History) DateReads(c *cascade) error {
	for _, v := range c.causes[:min(len(c.causes), workload.WitnessesShown)] {
		read := v.Witness.Stale
		if read == nil || read.At == 0 {
			continue
		}
		if arrived, ok := r.arrival(read.Key, read.Missed, read.Node); ok {
			read.At = min(read.At, arrived-1)
		}
		if arrived, ok := r.arrival(read.Key, read.Version, read.Node); ok {
			read.At = max(read.At, arrived)
		}
	}
	return r.err
}

func (r *History) arrival(key string, stamp hlc.Stamp, node int) (monitor.Instant, bool) {
	v, _ := r.write(key, stamp)
	arrived, ok := v.Arrived[node]
	return monitor.Instant(hlc.FromWall(arrived)), ok
}
