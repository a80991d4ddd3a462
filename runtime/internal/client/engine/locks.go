package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// A lock is a plain key, stored beside the key that it guards. Each worker that wants it writes a flag there, and since the
// workers do not replace each other's versions, one read returns every flag.
//
// A worker raises all its flags and reads them back in one request, along with its data. Two majorities share a node, and that
// node served one of the two requests second: so of two rivals, at least one sees the other. The younger then lowers its flags and
// tries later, and the older waits. Nobody waits for an elder, so there is no deadlock; a task keeps its age, so none starves.
//
// The flags come down in the request that carries the attempt's writes. A node that shows them down therefore has the data, and
// nobody need wait in between.

// MutualExclusion names the predicate of Locked mode.
const MutualExclusion = "mutual-exclusion"

// A Lock is one that a task needs.
type Lock struct {
	Key       string
	Exclusive bool
}

// locking is an attempt's dealings with locks.
type locking struct {
	locks         []Lock    // whose flags it has raised, and has yet to lower
	flagged, held hlc.Stamp // with which it asked for them, and announced them
	rows          []txn.Row // that came with the locks, until the Tx takes them
}

// A rival is another worker's flag.
type rival struct{ raised, age hlc.Stamp }

var errLockBusy = errors.New("an older task wants the same lock")

func (e *Engine) takesLocks() bool {
	return e.cfg.Mode == Locked || e.cfg.Mode == Sequential || e.fellBack
}

// acquire takes a's locks if it needs any, and fetches its declared keys. It is called without the engine's lock.
func (e *Engine) acquire(a *Attempt) error {
	keys := a.task.keys
	var locks []Lock
	if a.locking != nil {
		locks = e.cfg.Locks(a.worker.number, keys)
	}
	if len(locks) == 0 {
		return a.tx.Prefetch(keys.Reads)
	}
	// A later read could miss a write whose release this round has seen, so the keys to be written are read now too.
	data := slices.Concat(keys.Reads, keys.Writes)
	if err := txn.CheckReads(data); err != nil {
		return err
	}
	request := e.raise(a, locks)
	request.Reads = append(request.Reads, data...)
	var rivals []rival
	for first := true; a.ctx.Err() == nil; {
		asked := e.wallTime()
		result, err := e.session.Send(request, max(a.r, a.w), false).Wait(a.ctx)
		switch {
		case errors.Is(err, quorum.ErrUnavailable):
			continue
		case data != nil && (errors.Is(err, wire.ErrTooMuch) || errors.Is(err, wire.ErrInvalid)):
			request.Reads, data = request.Reads[:len(locks)], nil // they are read afterwards, in pieces
			continue
		case errors.Is(err, wire.ErrInvalid):
			a.locking.locks = nil // no flag went up
			return fmt.Errorf("its locks: %w", err)
		case err != nil:
			a.cancel(err)
			continue
		}
		// Whoever the first round missed has seen our flags, and is not in the way.
		present := e.rivals(a, locks, result.Values)
		if first {
			rivals, first = present, false
		}
		rivals = slices.DeleteFunc(slices.Clone(rivals), func(r rival) bool { return !slices.Contains(present, r) })
		switch {
		case len(rivals) == 0:
			return e.enter(a, rowsOf(data, result, len(locks), asked), data)
		case slices.ContainsFunc(rivals, func(r rival) bool { return r.age.Before(a.task.age) }):
			a.cancel(errLockBusy)
		default:
			e.Update(func() { a.floor = a.reg.overlay.Floor(a.reg.Marks().Settled) }) // it has accepted no row yet
			time.Sleep(e.Timing().Farthest/16 + time.Microsecond)
		}
	}
	return nil
}

// raise returns the request that raises a's flags and reads them back.
func (e *Engine) raise(a *Attempt, locks []Lock) wire.Request {
	e.mu.Lock()
	defer e.mu.Unlock()
	// The writes that must go along with the locks have to leave room in a message for the attempt's own.
	limit := e.host.Fabric.MaxMessage
	if !e.wait(a.ctx, func() bool { return limit == 0 || wire.SizeOf(unsynced(a, a.reg, locks)) <= limit/32 }) {
		return wire.Request{}
	}
	stamp, t := a.reg.Stamp(a.worker.number), a.task
	a.locking.locks, a.locking.flagged = locks, stamp
	if t.age.IsZero() {
		t.age = stamp
	}
	request := wire.Request{Reader: e.reader(a.reg), Tentative: unsynced(a, a.reg, locks)}
	for _, l := range locks {
		flag := codec.AppendStamp(codec.AppendBool(nil, l.Exclusive), t.age)
		version := retrolog.Version{Stamp: stamp, Clock: retrolog.VectorClock{Floor: a.reg.Welcome().Quiet}, Value: flag}
		request.Final = append(request.Final, retrolog.Change{Key: wire.LockPrefix + l.Key, Version: version})
		request.Reads = append(request.Reads, wire.LockPrefix+l.Key)
	}
	return request
}

// unsynced returns the writes that must go along with any change to the flags of a's worker. The change hides the release before
// it, and a node that missed that release must not seem to have the writes that went with it.
func unsynced(a *Attempt, reg *registration, locks []Lock) (writes []retrolog.Change) {
	for _, earlier := range reg.Unsynced() {
		for _, w := range earlier.Owner.lockedWrites {
			if earlier.Owner.worker == a.worker && slices.ContainsFunc(locks, func(l Lock) bool { return l.Key == w.Key }) {
				writes = append(writes, retrolog.Change{Key: w.Key, Version: w.Version}) // its own request has the condition
			}
		}
	}
	return writes
}

// rivals returns the flags that stand in a's way.
func (e *Engine) rivals(a *Attempt, locks []Lock, flags []retrolog.Versions) (rivals []rival) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i, l := range locks {
		a.reg.Observe(flags[i].Newest().Stamp.Time) // the attempt's stamp must be above those of the lock's earlier holders
		for _, v := range flags[i] {
			if v.Deleted() || v.Stamp.Origin == a.locking.flagged.Origin || a.reg.Failed(v.Stamp.Origin) {
				continue
			}
			flag := codec.NewReader(v.Value)
			exclusive, r := flag.Bool(), rival{v.Stamp, flag.Stamp()}
			if (exclusive || l.Exclusive) && !slices.Contains(rivals, r) {
				rivals = append(rivals, r)
			}
		}
	}
	return rivals
}

// Exclusion returns the predicate of Locked mode. A worker marks each lock that it has got with a key of its own, for the monitors
// to see. A flag alone says only that it wants the lock.
func Exclusion(heldPrefix string) monitor.Predicate {
	return monitor.MutualExclusion(MutualExclusion, monitor.Exact(heldPrefix)+"{key} locked by client {client}")
}

func (e *Engine) heldKey(a *Attempt, l Lock) string {
	return e.cfg.HeldPrefix + l.Key + " locked by client " + strconv.Itoa(a.worker.number)
}

// enter announces the locks that a has got, and gives its Tx the rows of data, which came with them.
func (e *Engine) enter(a *Attempt, rows []txn.Row, data []string) error {
	e.mu.Lock()
	a.saw = hlc.Stamp{} // those rows have not been through the overlay
	if e.cfg.Mode == Locked && a.ctx.Err() == nil {
		held := a.reg.Stamp(a.worker.number)
		var request wire.Request
		for _, l := range a.locking.locks {
			version := retrolog.Version{Stamp: held, Clock: retrolog.VectorClock{Floor: held}, Value: []byte(monitor.Shared)}
			if l.Exclusive {
				version.Value = []byte("exclusive")
			}
			request.Final = append(request.Final, retrolog.Change{Key: e.heldKey(a, l), Version: version})
		}
		a.locking.held = held
		e.session.Send(request, a.w, false)
	}
	e.mu.Unlock()
	if len(data) == 0 {
		return a.tx.Prefetch(a.task.keys.Reads)
	}
	a.locking.rows = rows
	return a.tx.Prefetch(data)
}

// lockBytes returns the most that releasing a's locks adds to its request.
func (e *Engine) lockBytes(a *Attempt) (size int) {
	for i := 0; a.locking != nil && i < len(a.locking.locks); i++ {
		size += 2 * (wire.ChangeBytes + len(e.heldKey(a, a.locking.locks[i])))
	}
	return size
}

// releaseWith adds the release of a's locks to the request that carries its writes. It also returns the stamp that announced them.
func (e *Engine) releaseWith(a *Attempt, request wire.Request) (_ wire.Request, held hlc.Stamp) {
	if a.locking == nil {
		return request, hlc.Stamp{}
	}
	// The lock of a whole job is not stored beside the data, so it is freed afterwards.
	if len(a.locking.locks) > 0 && e.cfg.Declared {
		a.lockedWrites, request = request.Tentative, e.lower(a, a.execution, a.Stamp)
		request.Tentative = append(request.Tentative, a.lockedWrites...)
	}
	return request, a.locking.held
}

// lower returns the request that frees a's locks.
func (e *Engine) lower(a *Attempt, x *execution, stamp hlc.Stamp) wire.Request {
	request := wire.Request{Tentative: unsynced(a, x.reg, x.locking.locks)}
	for _, l := range x.locking.locks {
		request.Final = append(request.Final, retrolog.Change{Key: wire.LockPrefix + l.Key, Version: retrolog.Version{Stamp: stamp}})
		if !x.locking.held.IsZero() {
			unmarked := retrolog.Version{Stamp: stamp, Clock: retrolog.VectorClock{Floor: stamp}}
			request.Final = append(request.Final, retrolog.Change{Key: e.heldKey(a, l), Version: unmarked})
		}
	}
	x.locking.locks = nil
	return request
}

// unlock frees whatever locks a still has, with a request of its own. It is called without the engine's lock.
//
// It then holds back a worker that finds one task after another locked out. That worker's flags would only make work for the
// nodes, and keep those ahead of it waiting.
func (e *Engine) unlock(a *Attempt, x *execution) {
	w := a.worker
	e.mu.Lock()
	if len(x.locking.locks) > 0 {
		// A lost registration's flags count for nothing, but the monitors would still see its marks.
		e.session.Send(e.lower(a, x, x.reg.Stamp(w.number)), x.w, false)
	}
	w.lockedOut++
	if !errors.Is(context.Cause(x.ctx), errLockBusy) {
		w.lockedOut = 0
	}
	rest := time.Duration(e.rand.Float64() * float64(min(w.lockedOut, e.cfg.Clients)) * float64(time.Since(a.began)))
	rests := w.lockedOut >= 2
	e.mu.Unlock()
	if rests {
		select {
		case <-time.After(rest):
		case <-e.ctx.Done():
		}
	}
}
