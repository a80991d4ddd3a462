package node

import (
	"cmp"
	"context"
	"math/rand/v2"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// copyCovering copies the wanted keys. It fails unless its sources include one of any so many replicas of a key.
func (n *Node) copyCovering(ctx context.Context, replicas int, wanted func(*quorum.Ring, string) bool) error {
	session := n.connect()
	defer session.Close()
	ring := session.Ring()
	peers, pooling := n.servingPeers(ring), n.pools(ring)
	if pooling { // itself among them, so that all choose alike between two results of one delta
		peers |= quorum.Set(n.intact.Load()) & ring.Everyone()
	}
	if !ring.Covers(peers|n.ifWhole(), replicas) {
		return quorum.ErrUnavailable
	}
	defer n.beginCopy()()
	c := copier{
		out: n.parcelToSelf(session, wire.Copied), store: n.store, floor: n.gate().floor, held: map[heldVersion]bool{},
		wanted: func(key string) bool { return wanted(ring, key) },
	}
	scan := wire.Scan{View: wire.Committed(n.store.Mark().Horizon), Pooling: pooling}
	var failed error
	_, err := session.Merge(ctx, ring, peers, scan, func(key string, held []retrolog.Versions) bool {
		if c.wanted(key) {
			n.copied.Add(1)
			failed = c.take(ctx, key, quorum.Union(held))
		}
		return failed == nil
	})
	if err = cmp.Or(failed, err); err != nil {
		return err
	}
	// The peers have forgotten the deletions up to the floor, so the copy cannot show when those happened.
	n.store.NoteReclaimed(c.floor)
	return c.finishRange(ctx, "")
}

// A copier makes a store equal to its peers', one range of keys after another.
//
// Adding what the peers hold is not enough. A damaged or old disk may have a value whose deletion the peers have reclaimed. They
// have had every write up to the floor, so a version from before then that they lack has been replaced or deleted.
type copier struct {
	out    *parcel
	store  *snapshot.Store
	floor  hlc.Stamp
	wanted func(key string) bool

	// The peers hold these versions from before the floor, among the keys from start on.
	start string
	held  map[heldVersion]bool
}

type heldVersion struct {
	key   string
	stamp hlc.Stamp
}

// take copies the peers' versions of a key. Keys come in order.
func (c *copier) take(ctx context.Context, key string, versions retrolog.Versions) error {
	const rangeVersions = 1 << 14
	if len(c.held) >= rangeVersions {
		if err := c.finishRange(ctx, key); err != nil {
			return err
		}
	}
	for _, v := range versions {
		c.out.add(ctx, retrolog.Change{Key: key, Version: v})
		if !v.Stamp.After(c.floor) {
			c.held[heldVersion{key, v.Stamp}] = true
		}
	}
	return c.out.err
}

// finishRange completes the copy of the keys before end, or of all keys if end is empty.
func (c *copier) finishRange(ctx context.Context, end string) error {
	if err := c.out.send(ctx); err != nil || c.floor.IsZero() {
		return err
	}
	for more := true; more; {
		stale, next, err := c.store.FindFinal(c.start, end, c.isStale)
		if err != nil {
			return err
		}
		c.out.add(ctx, withoutValues(stale)...) // each becomes a tombstone, which is reclaimed as any other is
		c.start, more = next, next != ""
	}
	c.start = end
	clear(c.held)
	return c.out.send(ctx)
}

func (c *copier) isStale(key string, v retrolog.Version) bool {
	return !v.Deleted() && !v.Stamp.After(c.floor) && !c.held[heldVersion{key, v.Stamp}] && !wire.Permanent(key) && c.wanted(key)
}

// beginCopy has the gate admit the node's parcels to itself, until end is called.
func (n *Node) beginCopy() (end func()) {
	n.copied.Store(0)
	n.copyPass.Store(rand.Uint64() | 1)
	return func() { n.copyPass.Store(0) }
}

// parcelToSelf goes through the handler, as any write does, so that the node's detector hears of it.
func (n *Node) parcelToSelf(session *quorum.Session, relay wire.Relay) *parcel {
	return &parcel{session: session, to: n.id, relay: relay, pass: n.copyPass.Load()}
}
