// Package restore puts the store back as it was in a snapshot.
package restore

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
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A restore rewrites no history. It is one more attempt, alone in its epoch, whose writes
// give each key its old value. So it commits on all nodes or is undone on all, whenever a
// crash comes, and the states that it replaces can still be looked at.

// A Restoration is a runtime.Restoration.
type Restoration struct {
	Keys     int
	Replaced string
}

// A restore is one call of Restore.
type restore struct {
	host    *engine.Host
	archive *kv.Archive
	engine  *engine.Engine
	welcome *protocol.Welcome
	// submitted says that the coordinator may have heard of the attempt, and fate is what came of that.
	submitted bool
	fate      engine.Stage
}

// Restore puts the store back as it was in target, which every node must be able to read.
func Restore(caller context.Context, h *engine.Host, target *kv.Snapshot) (Restoration, error) {
	ctx, fail := context.WithCancelCause(caller)
	defer fail(nil)
	planner := plan.New(h, plan.Config{Clients: 1, Impatient: true})
	defer planner.Close()
	cfg := engine.Config{Mode: engine.Unchecked, Tally: &tally.Tally{Metrics: h.Metrics}, Caller: caller, Fail: fail}
	if err := planner.Make(ctx, func(p plan.Plan) error {
		cfg.Join, cfg.Input = p.Join, p.Input
		return nil
	}); err != nil {
		return Restoration{}, err
	}
	cfg.Join.Restoring, cfg.Join.Workers, cfg.Join.Strategy = new(target.At()), 1, protocol.Off
	r := &restore{host: h, archive: h.Store.Archive(), engine: h.New(ctx, cfg, nil)}
	defer r.archive.Close()

	var done Restoration
	var err, litter error // litter tells of snapshots that could not be taken away
	tidying := context.WithoutCancel(ctx)
	r.engine.Run(func() {
		r.welcome = r.engine.AwaitWelcome()
		if r.welcome == nil {
			return
		}
		h.Log.Debug("restore: fenced")
		done, err = r.replace(ctx, target)
		if err != nil {
			fail(err)
		}
		// The registration keeps other restores out, so any other pin is one that was left behind.
		litter = r.archive.Sweep(tidying, wire.IsPin)
	})
	if r.fate == engine.Committed {
		h.Log.Debug("restore: committed")
		return done, nil
	}
	if cause := cmp.Or(context.Cause(ctx), engine.ErrEpochEnded); !errors.Is(err, cause) {
		err = besides(cause, err)
	}
	if r.submitted && r.fate != engine.Undone {
		return done, fmt.Errorf("the restore may or may not have committed; snapshot %s has the state before it: %w", done.Replaced, besides(err, litter))
	}
	if done.Replaced != "" {
		litter = cmp.Or(r.archive.Sweep(tidying, func(name string) bool { return name == done.Replaced }), litter)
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

// replace keeps the present, pins target, and rewrites the one as the other. Even with an error,
// the result names the snapshot of the present if that was kept.
func (r *restore) replace(ctx context.Context, target *kv.Snapshot) (done Restoration, err error) {
	archive := r.archive
	now := time.Now().UTC().Format("20060102T150405.000Z")
	replaced, pin := "before-restore-"+now, wire.PinPrefix+now
	present, err := archive.Latest(ctx)
	if err == nil && r.welcome.Roster.Absent != 0 {
		err = fmt.Errorf("%w: the coordinator is doing without a node", kv.ErrUnavailable)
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
	r.host.Log.Debug("restore: kept")
	done.Keys, err = r.rewrite(present.At().Time, present.Diff(ctx, target, ""), present.Diff(ctx, target, progress.Prefix))
	return done, err
}

// rewrite makes the changes to data and to progress as one attempt, above the given time, and counts the first. With an
// error, the attempt was never reported and so cannot commit.
func (r *restore) rewrite(above hlc.Time, data, marks iter.Seq2[kv.Change, error]) (keys int, err error) {
	stamp, err := r.engine.Freeze(r.welcome, above) // the attempt may be of any size, so it goes out in pieces
	if err != nil {
		return 0, err
	}
	var piece []retrolog.Change
	size := 0
	send := func() error {
		err := r.engine.WriteThrough(piece)
		piece, size = nil, 0
		r.host.Log.Debug("restore: written")
		return err
	}
	for _, changes := range []iter.Seq2[kv.Change, error]{data, marks} {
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

	last := hlc.Stamp{Time: stamp.Time, Origin: stamp.Origin + wire.MaxClients - 1}
	r.submitted, err = r.engine.Commit(r.welcome, engine.Proposal{Stamp: last, Done: func(fate engine.Stage) { r.fate = fate }})
	if !r.submitted {
		return 0, err
	}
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
