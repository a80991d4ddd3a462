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
// job. It changes nothing unless target is a committed state that every node can read. Jobs
// that are running fail with [ErrRestored]; clients of kv should be stopped first.
func (c *Cluster) Restore(ctx context.Context, target *kv.Snapshot) (Restoration, error) {
	if target.Moment().AsSeen {
		return Restoration{}, fmt.Errorf("nothing was restored: %w: what one node saw is not a committed state of the store; restore a time or a kept snapshot", kv.ErrInvalid)
	}
	if _, err := target.Verify(ctx); err != nil {
		return Restoration{}, fmt.Errorf("nothing was restored: %w", err)
	}
	caller := ctx
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r, err := c.newRun(caller, Job{Options: Options{Mode: Unchecked, Rollback: Off, Clients: 1}})
	if err != nil {
		return Restoration{}, err
	}
	r.restoring, r.fail = new(target.At()), fail
	agent := c.newAgent(r)
	defer agent.close()
	if err := agent.plan(ctx, r); err != nil {
		return Restoration{}, err
	}
	archive := c.store.Archive()
	defer archive.Close()

	var (
		done     Restoration
		reported bool  // the coordinator may have heard of the attempt
		litter   error // tells of snapshots that could not be taken away
	)
	tidying := context.WithoutCancel(ctx)
	client := r.newClient(0, 0, nil)
	client.seated(func() {
		if !client.await(ctx, client.idle) {
			return
		}
		crash.Point("restore: fenced")
		done, err = client.restore(ctx, archive, target)
		if reported = err == nil; !reported {
			fail(err)
		}
		// The seat keeps other restores out, so any other pin is one that was left behind.
		litter = archive.Sweep(tidying, wire.IsPin)
	})
	if r.tally.total().Tasks == 1 {
		crash.Point("restore: committed")
		return done, nil
	}
	if cause := cmp.Or(context.Cause(ctx), errEpochEnded); !errors.Is(err, cause) {
		err = besides(cause, err)
	}
	// An attempt that is known to be undone has put its task back in the backlog.
	if reported && client.backlog.empty() {
		return done, fmt.Errorf("the restore may or may not have committed; snapshot %s has the state before it: %w", done.Replaced, besides(err, litter))
	}
	if done.Replaced != "" {
		litter = cmp.Or(archive.Sweep(tidying, func(name string) bool { return name == done.Replaced }), litter)
	}
	return Restoration{}, fmt.Errorf("the restore did not commit: %w", besides(err, litter))
}

// besides adds to err what else went wrong, if anything did.
func besides(err, other error) error {
	if other == nil {
		return err
	}
	return fmt.Errorf("%w; %w", err, other)
}

// restore keeps the present, pins target, and rewrites the one as the other. Even with an error,
// the result names the snapshot of the present if that was kept.
func (c *client) restore(ctx context.Context, archive *kv.Archive, target *kv.Snapshot) (done Restoration, err error) {
	now := time.Now().UTC().Format("20060102T150405.000Z")
	replaced, pin := "before-restore-"+now, wire.PinPrefix+now
	present, err := archive.Latest(ctx)
	if err == nil {
		err = c.supersede(present)
	}
	if err == nil {
		err = archive.Keep(ctx, replaced, present)
	}
	if err != nil {
		return done, err
	}
	done.Replaced = replaced

	// The restore's own writes move the window, and could push either state out of it. A target
	// that has a name is safe, and one made anew from its moment could have later plain writes.
	if present, err = archive.Named(ctx, replaced); err != nil {
		return done, err
	}
	if target.Name() == "" {
		if err = archive.Keep(ctx, pin, target); err == nil {
			target, err = archive.Named(ctx, pin)
		}
	}
	if err != nil {
		return done, err
	}
	crash.Point("restore: kept")
	done.Keys, err = c.rewrite(ctx, present.Diff(ctx, target, ""), present.Diff(ctx, target, jobPrefix))
	return done, err
}

// supersede readies the client to write above all that present has, on every node.
func (c *client) supersede(present *kv.Snapshot) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.seat.origin == 0:
		return errEpochEnded
	case c.roster.Absent != 0:
		return fmt.Errorf("%w: the coordinator is doing without a node", kv.ErrUnavailable)
	}
	c.seat.observe(present.At().Time)
	return nil
}

// rewrite makes the changes to data and to progress as one attempt, and counts the first. With an
// error, the attempt was never reported and so cannot commit.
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
	if c.seat.origin != origin {
		c.mu.Unlock()
		return 0, errEpochEnded
	}
	c.seat.frozen = false
	c.seat.reports.Push(attemptReport{Attempt: monitor.Attempt{Stamp: a.stamp}})
	c.open, c.lastStamp = append(c.open, a), a.stamp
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
