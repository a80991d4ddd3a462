package node

import (
	"cmp"
	"context"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// adoptMembership has the node go by m, if it is news.
func (n *Node) adoptMembership(m *wire.Membership) {
	if m.Version <= n.ring.Load().Membership.Version {
		return
	}
	n.gaining.stop()
	n.ring.Store(quorum.NewRing(m))
	n.fabric.Learn(m)
	n.detector.Reshape(max(len(m.Nodes), n.id+1))
}

// outdated reports whether a client chose its nodes by an earlier membership, and if so tells it this one.
func (n *Node) outdated(client transport.Addr, version uint64) bool {
	m := n.ring.Load().Membership
	if version < m.Version {
		n.link.Send(client, m)
	}
	return version < m.Version
}

// uninformed reports whether the node's disk is new, so that it cannot tell whether a membership is outdated.
func (n *Node) uninformed() bool { return n.memo.Load() == nil && n.incomplete.Load() && !n.together }

// keeps reports whether the node has to keep key. Until the first move that is any key, for the clients with a larger N.
func (n *Node) keeps(key string) bool {
	ring := n.ring.Load()
	return ring.Membership.Version == 0 || n.holders(ring, key).Has(n.id)
}

// scanCurrent leaves out the keys that the node has given up, or has yet to be read for.
func (n *Node) scanCurrent(start string, visit func(string, retrolog.Versions) bool) error {
	ring := n.ring.Load()
	return n.store.Scan(start, func(key string, versions retrolog.Versions) bool {
		return !ring.Current(n.id, key, n.fabric.Replicas) || visit(key, versions)
	})
}

// gain copies the keys that the node is to have after the move, and adds them to its named snapshots. It goes on
// serving the others. Every node present has the membership by now, so whatever the copy misses is sent here too.
func (n *Node) gain(order uint64) {
	n.copyOrder = order
	n.copied.Store(0)
	ring := n.ring.Load()
	n.gaining.start(func(ctx context.Context) {
		n.awaitViews()
		if n.widenSnapshots(ctx, ring) != nil {
			return
		}
		gained := func(ring *quorum.Ring, key string) bool {
			return (ring.Also(key, n.fabric.Replicas) &^ ring.Replicas(key, n.fabric.Replicas)).Has(n.id)
		}
		// The node may replace one of a majority that had a plain write, so it must read one of every majority.
		majority := n.fabric.Replicas/2 + 1
		if n.persist(ctx, func() error { return n.copyCovering(ctx, majority, gained) }) == nil && !n.fail(n.noteGain()) {
			n.gained.Store(order)
		}
	})
}

// This file has the end of the log when the node last gained keys. The copy brought none of their history.
const gainedFile = "gained.json"

func (n *Node) loadGained() error {
	end, err := load[retrolog.Bound](n.folder, gainedFile)
	n.gainedAt.Store(cmp.Or(end, &retrolog.Bound{}))
	return err
}

func (n *Node) noteGain() error {
	end := retrolog.Bound{Position: n.store.Extent().End}
	end.Horizon = hlc.Min(end.Stamp, n.store.Mark().Horizon)
	if err := n.store.Sync(); err != nil {
		return err
	}
	n.gainedAt.Store(&end)
	return save(n.folder, gainedFile, end)
}

// extent is the store's, but with a window that holds for all of the node's keys.
func (n *Node) extent() retrolog.Extent {
	extent, gained := n.store.Extent(), *n.gainedAt.Load()
	if gained != (retrolog.Bound{}) {
		extent.Start = retrolog.Position{Stamp: hlc.Max(extent.Start.Stamp, gained.Stamp), At: max(extent.Start.At, gained.At)}
		extent.First = hlc.Stamp{}
	}
	return extent
}

// enlist tells the coordinator of the node, if that seems not to know it.
func (n *Node) enlist() {
	if !n.inTouch() && !n.folder.readOnly && !n.leaving.Load() {
		n.link.Send(transport.Coordinator, &wire.Enlist{Member: n.self})
	}
}

// Left is closed once the node has heard that it has been removed.
func (n *Node) Left() <-chan struct{} { return n.member.Done() }
