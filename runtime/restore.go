package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/crash"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A restore rewrites no history. It is one more attempt, alone in its epoch, whose writes
// give each key its old value. So it commits on all nodes or is undone on all, whenever a
// crash comes, and the states that it replaces can still be looked at.

// ErrRestored is wrapped by the error of a job that was running when the store was restored.
var ErrRestored = errors.New("the store was restored while the job ran; resume it")

// A Restoration tells what [Cluster.Restore] did.
type Restoration struct {
	// Keys counts those that changed.
	Keys int
	// Replaced names the snapshot of the state before, which is kept until it is dropped.
	Replaced string
}

// Restore puts the store back as it was in target, and with it the progress of every named
// job. It changes nothing unless every node can read target. Jobs that are running fail
// with [ErrRestored]; clients of kv should be stopped first.
func (c *Cluster) Restore(ctx context.Context, target *kv.Snapshot) (done Restoration, err error) {
	if _, err := target.Verify(ctx); err != nil {
		return done, fmt.Errorf("nothing was restored: %w", err)
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r, err := c.newRun(ctx, Job{Options: Options{Mode: Unchecked, Rollback: Off, Clients: 1}})
	if err != nil {
		return done, err
	}
	r.restoring, r.fail = new(target.At()), fail
	agent := c.newAgent(r)
	defer agent.close()
	if err := agent.plan(ctx, r); err != nil {
		return done, err
	}
	archive := c.store.Archive()
	defer archive.Close()

	client := r.newClient(0, 0, nil)
	client.seated(func() {
		if !client.await(ctx, client.idle) {
			return
		}
		crash.Point("restore: fenced")
		done.Replaced = "before-restore-" + time.Now().UTC().Format("20060102T150405.000Z")
		present, err := archive.Latest(ctx)
		if err == nil {
			err = archive.Keep(ctx, done.Replaced, present)
		}
		// The restore's own writes move the window, and could push the target out of it. One that
		// cannot be kept is out of it already, and so has a name.
		if pinned := "target-of-" + done.Replaced; err == nil && archive.Keep(ctx, pinned, target) == nil {
			defer func() { _ = archive.Drop(ctx, pinned) }() // at worst it shows in the list
			target, err = archive.Named(ctx, pinned)
		}
		crash.Point("restore: kept")
		if err == nil {
			done.Keys, err = client.rewrite(ctx, present.Diff(ctx, target, ""), present.Diff(ctx, target, jobPrefix))
		}
		if err != nil {
			fail(err)
		}
	})
	if r.tally.total().Tasks == 1 {
		crash.Point("restore: committed")
		return done, nil
	}
	err = cmp.Or(context.Cause(ctx), errEpochEnded)
	if len(client.open) > 0 {
		return done, fmt.Errorf("the restore may or may not have committed; snapshot %s has the state before it: %w", done.Replaced, err)
	}
	return Restoration{}, fmt.Errorf("the restore did not commit: %w", err)
}

// rewrite makes the changes to data and to progress as one attempt, and counts the first.
func (c *client) rewrite(ctx context.Context, data, progress iter.Seq2[kv.Change, error]) (keys int, err error) {
	// The attempt may be of any size, so it goes out in pieces. Until the last is on disk the
	// client reports no later bound, and if it gives up, its leaving undoes them.
	c.mu.Lock()
	if c.seat.origin == 0 {
		c.mu.Unlock()
		return 0, errEpochEnded
	}
	stamp, origin := c.seat.stamp(), c.seat.origin
	c.seat.frozen = true
	c.mu.Unlock()

	var piece []retrolog.Change
	size := 0
	send := func() error {
		_, err := c.session.Send(wire.Request{Tentative: piece}, c.session.N(), true).Wait(ctx)
		piece, size = nil, 0
		crash.Point("restore: written")
		return err
	}
	for _, changes := range []iter.Seq2[kv.Change, error]{data, progress} {
		for change, err := range changes {
			if err != nil {
				return 0, err
			}
			if wire.CheckKey(change.Key) == nil {
				keys++
			}
			for _, v := range revive(change.To.Versions, stamp) {
				piece, size = append(piece, retrolog.Change{Key: change.Key, Version: v}), size+len(change.Key)+len(v.Value)+64
			}
			if size >= 256<<10 {
				if err := send(); err != nil {
					return 0, err
				}
			}
		}
	}
	if err := send(); err != nil {
		return 0, err
	}

	a := &attempt{task: &task{}, stamp: hlc.Stamp{Time: stamp.Time, Origin: origin + wire.MaxClients - 1}, began: time.Now(), stamped: time.Now()}
	c.mu.Lock()
	if c.seat.origin == origin {
		c.seat.frozen = false
		c.seat.reports.Push(attemptReport{Attempt: monitor.Attempt{Stamp: a.stamp}})
		c.open, c.lastStamp = append(c.open, a), a.stamp
	}
	c.mu.Unlock()
	c.await(ctx, func() bool { return c.idle() || c.seat.origin != origin })
	return keys, nil
}

// revive returns new versions with the values of old. Concurrent ones stay concurrent, and
// in their order, by taking the origins that follow the stamp's own on its seat.
func revive(old kv.Versions, stamp hlc.Stamp) kv.Versions {
	versions := make(kv.Versions, max(1, min(len(old), wire.MaxClients-1)))
	for i := range versions {
		versions[i].Stamp = hlc.Stamp{Time: stamp.Time, Origin: stamp.Origin + hlc.Origin(len(versions)-1-i)}
		if versions[i].Clock.Floor = stamp; i < len(old) {
			versions[i].Value = old[i].Value
		}
	}
	return versions
}

// The coordinator counts the beginnings and ends of restores, and seats only clients whose
// job was started at the present count. While one is in progress the count is odd.

// admits reports whether j may have a seat as far as restores go, and begins one if j asks.
func (c *coordinator) admits(from transport.Addr, j *join, now time.Time) bool {
	switch {
	case c.state.Restores%2 == 1:
		if from == c.restorer {
			c.restorerHeard = now
		}
		return from == c.restorer
	case j.Restores != c.state.Restores:
		return false
	case j.Restoring != nil:
		c.state.Restores++
		c.restorer, c.restorerHeard = from, now
		c.endEpoch(Rollback{Predicate: causeRestore, TViolate: *j.Restoring, Strategy: Global, Detected: c.wall(now)}, dismissal{}, nil)
	}
	return true
}

func (c *coordinator) endRestore() { c.state.Restores += c.state.Restores % 2 }
