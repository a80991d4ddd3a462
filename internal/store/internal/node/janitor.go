package node

import (
	"context"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// This file has the version of the last membership for which the store was swept.
const sweptFile = "swept.json"

// A janitor removes what a node no longer needs: the keys that it has given up, and the tombstones and long vector clocks below
// the floor. It also says when the node is ready for the floor to rise.
type janitor struct {
	store  *snapshot.Store
	folder folder
	window time.Duration
	// keeps reports whether the node is a replica of key just now.
	keeps func(key string) bool
	// passedOn is the reconciler's.
	passedOn func(index uint64) bool
	// whole is false while the node is catching up, or has failed. The janitor then does nothing.
	whole func() bool

	mu      sync.Mutex
	memo    *wire.Memo
	memoAt  uint64  // the log's last entry when that came
	swept   *uint64 // as in sweptFile
	sweeps  int     // counts the times that a sweep has had to begin again
	expired hlc.Stamp
}

func (j *janitor) load() (err error) {
	j.swept, err = load[uint64](j.folder, sweptFile)
	return err
}

// hear takes in the node's latest memo. The node must be refusing writes by its seal already.
func (j *janitor) hear(m *wire.Memo) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if m == j.memo {
		return
	}
	if j.memo != nil && j.memo.Membership.Version != m.Membership.Version {
		j.sweeps++
	}
	j.memo, j.memoAt = m, j.store.Extent().Last
}

// sweepAgain is for a store that is about to go back to a snapshot, which may have keys that were given up.
func (j *janitor) sweepAgain() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.memo == nil || j.memo.Membership.Version == 0 || j.folder.readOnly {
		return nil
	}
	j.swept = nil
	j.sweeps++
	return j.folder.set(sweptFile, false)
}

// isSwept needs j.mu and a memo.
func (j *janitor) isSwept() bool { return j.swept != nil && *j.swept == j.memo.Membership.Version }

// standing returns wire.Progress's Expired and Sealed. A node that still has keys which it has given up holds the floor back:
// it gets no deletions of those keys, and might be given the keys again.
func (j *janitor) standing() (expired hlc.Stamp, sealed uint64) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.memo != nil && j.isSwept() && j.passedOn(j.memoAt) {
		sealed = j.memo.Serial
	}
	return j.expired, sealed
}

// tidy does all that is due.
func (j *janitor) tidy(ctx context.Context, now time.Time) error {
	j.mu.Lock()
	memo, sweeps := j.memo, j.sweeps
	// A key that is given up may hold the only copy of a plain write.
	sweepDue := memo != nil && !j.isSwept() && memo.Membership.Also == 0 && j.passedOn(j.memoAt)
	j.mu.Unlock()
	if memo == nil || !j.whole() {
		return nil
	}
	if sweepDue {
		if err := j.sweep(ctx, memo.Membership.Version, sweeps); err != nil {
			return err
		}
	}
	return j.reclaim(ctx, memo.Floor, now)
}

func (j *janitor) sweep(ctx context.Context, version uint64, sweeps int) error {
	for start, done := "", false; !done; {
		next, finished, err := j.store.Sweep(start, j.keeps)
		stuck := next == start && !finished // on an open write, until the next try
		if err != nil || stuck || ctx.Err() != nil {
			return err
		}
		start, done = next, finished
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.sweeps != sweeps {
		return nil
	}
	j.swept = &version
	return save(j.folder, sweptFile, version)
}

func (j *janitor) reclaim(ctx context.Context, floor hlc.Stamp, now time.Time) error {
	ago := func(age time.Duration) hlc.Stamp { return hlc.EndOf(max(0, hlc.FromWall(now).Add(-age))) }
	life := max(j.window, wire.MaxDelay)
	expiry := snapshot.Expiry{Tombstones: ago(life), Clocks: ago(wire.MaxDelay), Apart: life / 2}
	for more := !floor.IsZero(); more && ctx.Err() == nil; {
		var err error
		if more, err = j.store.Reclaim(floor, expiry, wire.Permanent); err != nil {
			return err
		}
	}
	expired, err := j.store.Expired(expiry)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.expired = expired
	return err
}
