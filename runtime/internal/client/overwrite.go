package client

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// The coordinator never hears of plain writes, so the replicas guard them. A write to a key that the attempt
// has read says which version that was, and a replica objects if it has a newer plain one. The client then
// accuses its own attempt, before it lets the horizon pass it.
//
// To wait for a majority's word before each decision would double the time that one takes. So a job at first
// waits only for the nearest replica's, and an objection that comes after the decision ends the epoch. From
// its first objection on, the job is cautious and waits for a majority.

// A task may never fit between two plain writes to a key that it reads and writes. Its writes take effect together or
// not at all, so after this many misses it fails.
const maxOverwrites = 64

// ErrPlainConflict is runtime.ErrPlainConflict.
var ErrPlainConflict = errors.New("a kv client keeps writing a key between the task's read and its write")

// checkOverwrites returns an error if t has missed too many plain writes to be tried again.
func (t *task) checkOverwrites() error {
	if t.overwrote < maxOverwrites {
		return nil
	}
	return fmt.Errorf("%w: %d times, last to %.80q; write that key in transactions", ErrPlainConflict, t.overwrote, t.overwritten)
}

// condition makes conditional the writes to keys among reads, and reports whether any write is, as a delta is too.
func (tx *Tx) condition(reads []monitor.Read) bool {
	for _, r := range reads {
		if i := tx.findWrite(r.Key); i >= 0 {
			tx.writes[i].Base = retrolog.Versions{{Stamp: r.Version}}
		}
	}
	return slices.ContainsFunc(tx.writes, func(w retrolog.Change) bool { return w.Base != nil })
}

// vettedBound returns how far, up to now, the client's attempts may be decided.
func (c *client) vettedBound(now hlc.Time) hlc.Time {
	replicas := 1
	if c.run.cautious.Load() {
		replicas = c.session.N()/2 + 1
	}
	first, _ := c.findOpen(hlc.EndOf(c.reg.bound))
	for _, a := range c.open[first:] {
		if !c.vet(a, replicas) {
			return a.stamp.Time - 1
		}
	}
	return now
}

// vet accuses a if a replica objects to it. It is false while fewer than so many have had their say.
func (c *client) vet(a *attempt, replicas int) bool {
	if !a.conditional {
		return true
	}
	unseen, settled := a.call.Unseen(replicas)
	if unseen == nil {
		return settled
	}
	a.conditional, c.roots = false, nil
	a.task.overwrote++
	a.task.overwritten = unseen[0].Key
	c.run.cautious.Store(true)
	c.session.Send(wire.Request{Final: unseen}, 1, false) // the replica that the task reads may never get them otherwise

	stale := &monitor.StaleRead{Read: monitor.Read{Key: unseen[0].Key}, Missed: unseen[0].Version.Stamp}
	if i := slices.IndexFunc(a.reads, func(r monitor.Read) bool { return r.Key == stale.Key }); i >= 0 {
		stale.Read = a.reads[i]
	}
	c.reg.findings.Push(protocol.Finding{Accusation: &monitor.Violation{
		Predicate: monitor.FreshReads, TViolate: a.stamp.Prev(), Blamed: []hlc.Stamp{a.stamp}, Witness: monitor.Witness{Stale: stale},
		Detection: max(0, c.session.Link.Now().Sub(a.stamp.Time.Wall())),
	}})
	return true
}
