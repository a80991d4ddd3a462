package client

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
)

// A lock is a plain key, stored beside the key that it guards. Each client that wants
// it writes a flag there, and since the clients do not replace each other's versions,
// one read returns every flag.
//
// A client raises all its flags and reads them back in one request, along with its
// data. Two majorities share a node, and that node served one of the two requests
// second: so of two rivals, at least one sees the other. The younger then lowers its
// flags and tries later, and the older waits. Nobody waits for an elder, so there is
// no deadlock; a task keeps its age, so none starves.
//
// The flags come down in the request that carries the attempt's writes. A node that
// shows them down therefore has the data, and nobody need wait in between.

// A lock is one that a task needs.
type lock struct {
	key       string
	exclusive bool
}

// wholeJob is the only lock of a job that does not declare its keys.
var wholeJob = []lock{{wire.Reserved + "everything", true}}

var errLockBusy = errors.New("an older task wants the same lock")

// A usage tells which clients touch a key: each field is nobody, several, or one
// client's number plus one.
type usage struct{ writer, user int32 }

const (
	nobody  = 0
	several = -1
)

func note(who *int32, client int) {
	if me := int32(client + 1); *who == nobody {
		*who = me
	} else if *who != me {
		*who = several
	}
}

// survey finds who uses each key, so that no lock is taken that no other client of
// the job could want.
func (r *run) survey() map[string]usage {
	usages := map[string]usage{}
	for task, client := range r.owners {
		keys := r.Keys(task)
		for _, key := range keys.Reads {
			u := usages[key]
			note(&u.user, int(client))
			usages[key] = u
		}
		for _, key := range keys.Writes {
			u := usages[key]
			note(&u.user, int(client))
			note(&u.writer, int(client))
			usages[key] = u
		}
	}
	return usages
}

func (c *client) locksFor(keys Keys) (locks []lock) {
	if len(c.run.plan.Regions) == 1 {
		return nil
	} else if c.run.Keys == nil {
		return wholeJob
	}
	usages, taken := c.run.usages(), map[string]bool{}
	for _, key := range keys.Writes {
		if usages[key].user == several && !taken[key] {
			locks, taken[key] = append(locks, lock{key, true}), true
		}
	}
	for _, key := range keys.Reads {
		if writer := usages[key].writer; writer != nobody && writer != int32(c.id+1) && !taken[key] {
			locks, taken[key] = append(locks, lock{key, false}), true
		}
	}
	return locks
}

// flag returns what a task writes to ask for a lock: its kind, and the task's age.
func flag(l lock, ticket hlc.Stamp) []byte {
	return codec.AppendStamp(codec.AppendBool(nil, l.exclusive), ticket)
}

// acquire takes the locks for keys, and fetches the keys. Whatever comes of it, the
// caller owes the release of tx.locks.
func (c *client) acquire(tx *Tx, t *task, keys Keys) error {
	locks := c.locksFor(keys)
	if len(locks) == 0 {
		return tx.fetch(keys.Reads)
	}
	// A later read could miss a write whose release this round has seen, so the keys to
	// be written are read now too.
	data := slices.Concat(keys.Reads, keys.Writes)
	if err := checkReads(data); err != nil {
		return err
	}
	c.awaitSmallBacklog(tx, locks)
	request := c.raise(tx, t, locks)
	request.Reads = append(request.Reads, data...)
	var rivals []rival
	for first := true; tx.ctx.Err() == nil; {
		tx.asked = c.now()
		result, err := c.session.Send(request, max(tx.r, tx.w), false).Wait(tx.ctx)
		if errors.Is(err, quorum.ErrUnavailable) {
			continue
		}
		if data != nil && (errors.Is(err, wire.ErrTooMuch) || errors.Is(err, wire.ErrInvalid)) {
			request.Reads, data = request.Reads[:len(locks)], nil // they are read afterwards, in pieces
			continue
		}
		if errors.Is(err, wire.ErrInvalid) {
			tx.locks = nil // no flag went up
			return fmt.Errorf("its locks: %w", err)
		} else if err != nil {
			tx.cancel(err)
			break
		}
		// Whoever the first round missed has seen our flags, and is not in the way.
		if now := c.rivals(tx, locks, result.Values); first {
			rivals, first, tx.contended = now, false, len(now) > 0
		} else {
			rivals = slices.DeleteFunc(rivals, func(r rival) bool { return !slices.Contains(now, r) })
		}
		switch {
		case len(rivals) == 0:
			if c.announce(tx); data == nil {
				return tx.fetch(keys.Reads)
			}
			return tx.accept(data, result, len(locks))
		case slices.ContainsFunc(rivals, func(r rival) bool { return r.ticket.Before(t.ticket) }):
			c.lockedOut(t, rivals)
			tx.cancel(errLockBusy)
		default:
			time.Sleep(c.session.Timing().Farthest/16 + time.Microsecond)
		}
	}
	return nil
}

// lockedOut makes rivals of the flags' clients, for when t has its turn. Where locks do not exclude, its elders may
// lose to each other for ever, and keep their age all the while.
func (c *client) lockedOut(t *task, by []rival) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := 0; t.losses > 0 && i < len(by); i++ {
		c.lostTo(t, by[i].raised)
	}
}

// raise returns the request that raises tx's flags and reads them back.
func (c *client) raise(tx *Tx, t *task, locks []lock) wire.Request {
	c.mu.Lock()
	defer c.mu.Unlock()
	request := wire.Request{Reader: tx.reader()}
	if tx.ctx.Err() != nil {
		return request // the registration may be gone
	}
	stamp := c.reg.stamp()
	if tx.locks = locks; t.ticket.IsZero() {
		t.ticket = stamp
	}
	for _, l := range locks {
		version := retrolog.Version{Stamp: stamp, Clock: retrolog.VectorClock{Floor: c.reg.quiet}, Value: flag(l, t.ticket)}
		request.Final = append(request.Final, retrolog.Change{Key: wire.LockPrefix + l.key, Version: version})
		request.Reads = append(request.Reads, wire.LockPrefix+l.key)
	}
	request.Tentative, tx.flagged = c.unsynced(locks), stamp
	return request
}

// unsynced returns the writes that must go along with any change to these locks' flags.
// The change hides the release before it, and a node that missed that release must not
// seem to have the writes that went with it.
func (c *client) unsynced(locks []lock) (writes []retrolog.Change) {
	for _, a := range c.open[c.synced:] {
		for _, w := range a.lockedWrites {
			if slices.ContainsFunc(locks, func(l lock) bool { return l.key == w.Key }) {
				writes = append(writes, retrolog.Change{Key: w.Key, Version: w.Version}) // its own request has the condition
			}
		}
	}
	return writes
}

// awaitSmallBacklog waits until the writes that must go along with these locks leave room in a message for tx's own.
func (c *client) awaitSmallBacklog(tx *Tx, locks []lock) {
	if limit := c.run.fabric.MaxMessage; limit != 0 {
		c.await(tx.ctx, func() bool { return wire.SizeOf(c.unsynced(locks)) <= limit/32 })
	}
}

// A rival is another client's flag.
type rival struct{ raised, ticket hlc.Stamp }

// rivals returns the flags that stand in tx's way.
func (c *client) rivals(tx *Tx, locks []lock, flags []retrolog.Versions) (rivals []rival) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if tx.origin != c.reg.origin {
		return nil // the attempt has been cancelled
	}
	for i, l := range locks {
		// The attempt's stamp must be above those of the lock's earlier holders.
		c.reg.observe(flags[i].Newest().Stamp.Time)
		for _, v := range flags[i] {
			if v.Deleted() || v.Stamp.Origin == tx.origin || c.reg.failed(v.Stamp.Origin) {
				continue
			}
			r := codec.NewReader(v.Value)
			if exclusive, ticket := r.Bool(), r.Stamp(); (exclusive || l.exclusive) && !slices.Contains(rivals, rival{v.Stamp, ticket}) {
				rivals = append(rivals, rival{v.Stamp, ticket})
			}
		}
	}
	return rivals
}

// MutualExclusion names the predicate of Locked mode.
const MutualExclusion = "mutual-exclusion"

// In Locked mode a client marks each lock that it has got with a key of its own, for
// the monitors to see. A flag alone says only that it wants the lock.
func (r *run) heldPrefix() string { return wire.Reserved + "held/" + r.nonce + "/" }

func (r *run) exclusion() monitor.Predicate {
	return monitor.MutualExclusion(MutualExclusion, monitor.Exact(r.heldPrefix())+"{key} locked by client {client}")
}

func (c *client) heldKey(l lock) string {
	return c.run.heldPrefix() + l.key + " locked by client " + strconv.Itoa(c.id)
}

func (c *client) announce(tx *Tx) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.run.Mode != Locked || tx.origin != c.reg.origin {
		return
	}
	tx.held = c.reg.stamp()
	var request wire.Request
	for _, l := range tx.locks {
		version := retrolog.Version{Stamp: tx.held, Clock: retrolog.VectorClock{Floor: tx.held}, Value: []byte(monitor.Shared)}
		if l.exclusive {
			version.Value = []byte("exclusive")
		}
		request.Final = append(request.Final, retrolog.Change{Key: c.heldKey(l), Version: version})
	}
	c.session.Send(request, tx.w, false)
}

// release returns the request that frees tx's locks.
func (c *client) release(tx *Tx, stamp hlc.Stamp) wire.Request {
	var changes []retrolog.Change
	for _, l := range tx.locks {
		changes = append(changes, retrolog.Change{Key: wire.LockPrefix + l.key, Version: retrolog.Version{Stamp: stamp}})
		if !tx.held.IsZero() {
			changes = append(changes, retrolog.Change{Key: c.heldKey(l), Version: retrolog.Version{Stamp: stamp, Clock: retrolog.VectorClock{Floor: stamp}}})
		}
	}
	request := wire.Request{Tentative: c.unsynced(tx.locks), Final: changes}
	tx.locks = nil
	return request
}

// unlock frees whatever locks tx still has, with a request of its own.
func (c *client) unlock(tx *Tx) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(tx.locks) == 0 {
		return
	}
	// A lost registration's flags count for nothing, but the monitors would still see its marks.
	stamp := hlc.Stamp{Time: hlc.Max(tx.flagged, tx.held).Time + 1, Origin: tx.origin}
	if tx.origin == c.reg.origin {
		stamp = c.reg.stamp()
	}
	c.session.Send(c.release(tx, stamp), tx.w, false)
}

// yield holds back a client that finds one task after another locked out. Its flags
// would only make work for the nodes, and keep those ahead of it waiting.
func (c *client) yield(ctx context.Context, busy bool, round time.Duration) {
	if c.busy++; !busy {
		c.busy = 0
	}
	if c.busy < 2 {
		return
	}
	c.mu.Lock()
	wait := time.Duration(c.backlog.rand.Float64() * float64(min(c.busy, c.run.Clients)) * float64(round))
	c.mu.Unlock()
	select {
	case <-time.After(wait):
	case <-ctx.Done():
	}
}

// checkDeclared returns an error if tx used a key that its locks may not have covered.
func checkDeclared(tx *Tx, keys Keys, prefetched int) error {
	writable := make(map[string]bool, len(keys.Writes))
	for _, key := range keys.Writes {
		writable[key] = true
	}
	for i := prefetched; i < len(tx.fetched); i++ {
		if key := tx.fetched[i].Key; !writable[key] && !tx.fetched[i].exempt {
			return fmt.Errorf("it reads %.80q, which Job.Keys does not declare", key)
		}
	}
	for i := range tx.writes {
		if key := tx.writes[i].Key; !writable[key] {
			return fmt.Errorf("it writes %.80q, which Job.Keys does not declare", key)
		}
	}
	return nil
}
