package engine

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// An attempt is checked only when it ends, and one that has seen an impossible state may never end. So while an attempt runs
// long, the watchdog reads its keys again. If another task has changed one, the attempt could not survive, and is given up. If
// none has changed, the attempt counts as having read them just now, and the coordinator may forget what came before.

// MaxTransactionTime is how long one run of a transaction may take, unless its context has a deadline.
const MaxTransactionTime = time.Minute

// ErrPastLimit is why a run that takes longer is given up.
var ErrPastLimit = fmt.Errorf("%w: it ran past the limit of %v; give its context a deadline to allow more", ErrBlocked, MaxTransactionTime)

// watch is what the watchdog knows of one attempt.
type watch struct {
	calls  int64     // as in txn.Footprint
	active time.Time // when that last changed
}

func (e *Engine) watchdog(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(e.Timing().RetryTimeout()):
		}
		var running []*Attempt
		e.Update(func() { running = slices.Clone(e.running) })
		for _, a := range running {
			if time.Since(a.began) > e.Timing().RetryTimeout() {
				e.inspect(a)
			}
		}
	}
}

func (e *Engine) inspect(a *Attempt) {
	e.mu.Lock()
	defer e.mu.Unlock()
	x, t := a.execution, a.task
	if x == nil || x.called.IsZero() || x.ctx.Err() != nil {
		return
	}
	running := time.Since(x.called)
	if _, limited := x.ctx.Deadline(); e.cfg.Join.Service && !limited && running > MaxTransactionTime && !x.inStore.Load() {
		x.cancel(ErrPastLimit)
		return
	}
	floor, footprint := x.reg.overlay.Floor(x.reg.Marks().Settled), x.tx.Footprint()
	if footprint.Calls != x.watch.calls || x.watch.active.IsZero() {
		x.watch.calls, x.watch.active = footprint.Calls, time.Now()
	}
	e.mu.Unlock()
	then, now, err := e.reread(x, footprint)
	e.mu.Lock()
	if err != nil || x.ctx.Err() != nil || a.execution == nil {
		return
	}

	// A plain write is input, which dooms no reader, but it may hide a write that does. So the attempt is given up for one only
	// after a long time, and the next gets four times as long. Any other attempt that cannot count as having read just now, such
	// as one in the middle of a scan, only costs the coordinator memory, and is given far longer.
	scale := time.Duration(1) << (2 * t.history().outdated)
	outdated, same := false, !footprint.Busy
	for i, old := range then {
		row, _ := x.reg.overlay.Cover(now[i])
		unused := i >= len(footprint.Used) && i < len(footprint.Used)+len(footprint.Unused)
		switch {
		case row.Version == old.Version && (old.Fold == nil || row.Fold != nil && *row.Fold == *old.Fold):
		case unused || row.Version == old.Version:
			same = false
		case wire.Plain(row.Version) && row.Version.After(old.Version):
			same, outdated = false, running > scale*e.Timing().Lease()
		case e.foreign(row.Version):
			x.cancel(changedKey(row.Key))
			return
		default:
			x.cancel(errOvertaken)
			return
		}
	}
	if outdated || !same && time.Since(x.watch.active) > scale*MaxTransactionTime {
		t.outdated++
		x.cancel(txn.ErrStale)
	} else if same {
		x.floor = floor
	}
}

// reread returns an attempt's rows as it has them and as they are now. A key that has appeared where it has scanned counts as
// read and absent. It is called without the lock.
func (e *Engine) reread(x *execution, footprint txn.Footprint) (then, now []txn.Row, _ error) {
	const page = 1024
	then = slices.Concat(footprint.Used, footprint.Unused)
	var keys []string
	known := map[string]bool{}
	for _, row := range then {
		keys, known[row.Key] = append(keys, row.Key), true
	}
	for _, r := range footprint.Scanned {
		err := e.list(x, retrolog.Span{Prefix: r.Prefix, Start: r.Start, End: r.End}, page, func(key string) bool {
			if !known[key] {
				keys, then = append(keys, key), append(then, txn.Row{Read: monitor.Read{Key: key}})
			}
			return true
		})
		if err != nil {
			return nil, nil, err
		}
	}
	result, err := e.session.Read(x.ctx, wire.Request{Reads: keys, Bare: true}, x.r)
	if err != nil {
		return nil, nil, err
	}
	return then, rowsOf(keys, result, 0, 0), nil
}
