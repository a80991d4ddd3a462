package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A restore rewrites no history. It is one more attempt, alone in its epoch, whose writes
// give each key its old value. So it commits on all nodes or is undone on all, whenever a
// crash comes, and the states that it replaces can still be looked at.

// ErrRestored is wrapped by the error of a job that was running when the store was restored.
var ErrRestored = errors.New("the store was restored while the job ran; resume it")

// A Restoration is a runtime.Restoration.
type Restoration struct {
	Keys     int
	Replaced string
}

// Restore puts the store back as it was in target, which every node must be able to read.
func (h *Host) Restore(ctx context.Context, target *kv.Snapshot) (Restoration, error) {
	caller := ctx
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r, err := h.newRun(caller, Job{Mode: Unchecked, Rollback: protocol.Off, Clients: 1})
	if err != nil {
		return Restoration{}, err
	}
	r.restoring, r.fail = new(target.At()), fail
	planner := r.newPlanner()
	defer planner.close()
	if err := planner.plan(ctx, r); err != nil {
		return Restoration{}, err
	}
	archive := h.Store.Archive()
	defer archive.Close()

	var (
		done     Restoration
		reported bool  // the coordinator may have heard of the attempt
		litter   error // tells of snapshots that could not be taken away
	)
	tidying := context.WithoutCancel(ctx)
	client := r.newClient(0, 0, nil)
	client.registered(func() {
		if !client.await(ctx, client.idle) {
			return
		}
		h.Log.Debug("restore: fenced")
		done, err = client.restore(ctx, archive, target)
		if reported = err == nil; !reported {
			fail(err)
		}
		// The registration keeps other restores out, so any other pin is one that was left behind.
		litter = archive.Sweep(tidying, wire.IsPin)
	})
	if r.tally.total().Tasks == 1 {
		h.Log.Debug("restore: committed")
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
	c.run.host.Log.Debug("restore: kept")
	done.Keys, err = c.rewrite(ctx, present.Diff(ctx, target, ""), present.Diff(ctx, target, jobPrefix))
	return done, err
}

// supersede readies the client to write above all that present has, on every node.
func (c *client) supersede(present *kv.Snapshot) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.reg.origin == 0:
		return errEpochEnded
	case c.roster.Absent != 0:
		return fmt.Errorf("%w: the coordinator is doing without a node", kv.ErrUnavailable)
	}
	c.reg.observe(present.At().Time)
	return nil
}

// rewrite makes the changes to data and to progress as one attempt, and counts the first. With an
// error, the attempt was never reported and so cannot commit.
func (c *client) rewrite(ctx context.Context, data, progress iter.Seq2[kv.Change, error]) (keys int, err error) {
	// The attempt may be of any size, so it goes out in pieces. Until the last is on disk the
	// client reports no later bound, and if it gives up, its leaving undoes them.
	c.mu.Lock()
	if c.reg.origin == 0 {
		c.mu.Unlock()
		return 0, errEpochEnded
	}
	stamp, origin := c.reg.stamp(), c.reg.origin
	c.reg.frozen = true
	c.mu.Unlock()

	var piece []retrolog.Change
	size := 0
	send := func() error {
		_, err := c.session.Send(wire.Request{Tentative: piece}, c.session.N(), true).Wait(ctx)
		piece, size = nil, 0
		c.run.host.Log.Debug("restore: written")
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
	if c.reg.origin != origin {
		c.mu.Unlock()
		return 0, errEpochEnded
	}
	c.reg.frozen = false
	c.report(a, protocol.AttemptReport{Attempt: monitor.Attempt{Stamp: a.stamp}})
	c.mu.Unlock()
	c.await(ctx, func() bool { return c.idle() || c.reg.origin != origin })
	return keys, nil
}

// revive returns new versions with the values of old. Concurrent ones stay concurrent, and in their order, by taking
// the last origins of the stamp's registration. Every key's newest has the very last, so a moment that has one has all.
func revive(old kv.Versions, stamp hlc.Stamp) kv.Versions {
	versions := make(kv.Versions, max(1, min(len(old), wire.RestoreOrigins)))
	for i := range versions {
		versions[i].Stamp = hlc.Stamp{Time: stamp.Time, Origin: stamp.Origin + hlc.Origin(wire.MaxClients-1-i)}
		if versions[i].Clock.Floor = stamp; i < len(old) {
			versions[i].Value = old[i].Value
		}
	}
	return versions
}
