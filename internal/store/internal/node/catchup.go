package node

import (
	"context"
	"errors"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A node's directory has a file of this name while its store has all that the node ever
// acknowledged. A new disk lacks it, and so does one that is being caught up. Without it the node
// takes writes but serves no reads.
const wholeFile = "whole"

// A file of this name says that the log's tail was cut, and the node has yet to make up for that. After one more
// restart the log itself would look sound.
const doubtedFile = "doubted"

// This file has the node's horizon when it last stopped being whole. If no whole replica is left, that tells the operator
// which commits may be lost.
const wasWholeFile = "was-whole.json"

func (n *Node) loadWasWhole() error {
	horizon, err := load[hlc.Stamp](n.folder, wasWholeFile)
	if horizon != nil {
		n.wasWhole = *horizon
	}
	return err
}

func (n *Node) setWhole(whole bool) error {
	err := n.folder.set(wholeFile, whole)
	n.incomplete.Store(!whole || err != nil)
	return err
}

// wholeThrough reports whether the store has every committed write up to horizon. It looks at the mark first, which a
// reset may move at any moment past writes that it has dropped.
func (n *Node) wholeThrough(horizon hlc.Stamp) bool {
	return !horizon.After(n.store.Mark().Horizon) && !n.incomplete.Load()
}

// keep makes k from the node's own window. A catch-up waits for it: the copy brings tasks' writes as final ones,
// which k would take in even from above its horizon.
func (n *Node) keep(k snapshot.Kept) error {
	n.viewing.RLock()
	defer n.viewing.RUnlock()
	if n.ring.Load().Moving() {
		return wire.ErrMoving
	} else if !n.wholeThrough(k.Horizon) {
		return wire.ErrBehind
	} else if gained := n.gainedAt.Load(); k.At.Before(gained.Stamp) || k.Horizon.Before(gained.Horizon) {
		return retrolog.ErrOutsideWindow
	}
	return n.store.Keep(k)
}

// awaitViews returns once the keeps and scans under way have ended.
func (n *Node) awaitViews() {
	n.viewing.Lock()
	defer n.viewing.Unlock()
}

// catchUp has the node serve no reads until it has fetched from its peers what it may lack.
func (n *Node) catchUp(order wire.CatchUp, from wire.Epoch) {
	n.catchingUp.stop()
	n.gaining.stop()
	n.lastReset = order.Mark.Rollback
	if order.Mend {
		n.mending.Store(true)
		n.incomplete.Store(true)
	} else if !n.reset(order.Mark, from) {
		return
	}
	if order.Forgot && n.fail(n.folder.set(departureFile, false)) {
		return
	}
	n.catchingUp.start(func(ctx context.Context) {
		n.awaitViews()
		if n.inherit(ctx) != nil {
			return
		}
		if n.persist(ctx, func() error { return n.refill(ctx, order.Mark.Horizon) }) != nil {
			return
		}
		if n.fail(n.becomeWhole()) {
			return
		}
		n.mending.Store(false)
		n.caughtUp.Store(order.Mark.Rollback)
	})
}

// refill brings the store level with its peers up to horizon: from their logs if it can, and otherwise by a full copy.
func (n *Node) refill(ctx context.Context, horizon hlc.Stamp) error {
	left, _ := load[departure](n.folder, departureFile) // a full copy makes up for a damaged file
	if left != nil {
		if err := n.fetchMissed(ctx, *left, horizon); !errors.Is(err, errLogsTooShort) {
			return err
		}
	}
	if err := n.folder.set(departureFile, false); n.fail(err) {
		return err
	}
	if err := n.copyFromPeers(ctx, horizon); err != nil {
		return err
	}
	// The copy brings each key's latest versions, and not how they came about.
	err := n.store.ForgetHistory()
	n.fail(err)
	return err
}

func (n *Node) becomeWhole() error {
	if err := n.store.Sync(); err != nil {
		return err
	}
	if err := n.folder.set(departureFile, false); err != nil {
		return err
	}
	if err := n.folder.set(doubtedFile, false); err != nil {
		return err
	}
	return n.setWhole(true)
}

// noteDeparture records how far a whole node had come, before it drops anything.
func (n *Node) noteDeparture() error {
	horizon := n.store.Mark().Horizon
	if !horizon.IsZero() {
		n.wasWhole = horizon
		if err := save(n.folder, wasWholeFile, horizon); err != nil {
			return err
		}
	}
	if n.folder.has(doubtedFile) {
		return nil
	}
	if err := n.store.Sync(); err != nil {
		return err
	}
	return save(n.folder, departureFile, departure{Horizon: horizon, At: n.lastServed})
}

// reset puts a node that has missed rollbacks back on the coordinator's track. It cannot tell which of its tentative
// writes survived, so it drops them all. The survivors come back from its peers. It is false if the disk has failed.
func (n *Node) reset(to retrolog.Mark, from wire.Epoch) bool {
	if n.folder.has(wholeFile) && n.fail(n.noteDeparture()) {
		return false
	}
	n.mending.Store(false)
	if n.fail(n.setWhole(false)) {
		return false
	}
	// Their readers must not hear that they were undone, or they would withdraw attempts that have committed.
	clear(n.readers)
	n.undo(wire.Rollback{Undo: retrolog.Undo{Fences: []retrolog.Fence{{Last: from.Origin(0, 0) - 1, After: n.store.Mark().Horizon}}}})
	n.store.Advance(to)
	return true
}

// copyFromPeers takes in what is final, of the node's own keys, up to horizon at least. Since nothing tentative is copied,
// no undone write can come back this way. Later writes reach the node from their clients.
func (n *Node) copyFromPeers(ctx context.Context, horizon hlc.Stamp) error {
	if n.store.Mark().Horizon.Before(horizon) {
		return wire.ErrBehind // it is being mended, and the rollbacks on the way there have yet to come
	}
	return n.copyCovering(ctx, n.fabric.Replicas, n.replicates)
}

func (n *Node) isIntact() bool { return quorum.Set(n.intact.Load()).Has(n.id) }

// pools reports whether the node must copy from the intact nodes too, because too few serve. Whatever one torn log has
// lost, another replica is likely to have.
func (n *Node) pools(ring *quorum.Ring) bool {
	return n.isIntact() && !ring.Covers(n.servingPeers(ring), n.fabric.Replicas)
}

// connect opens a session in which the node is a client of its peers.
func (n *Node) connect() *quorum.Session {
	return n.fabric.Connect(quorum.Config{Region: n.self.Zone}, nil)
}

func (n *Node) servingPeers(ring *quorum.Ring) quorum.Set {
	return ring.Everyone() &^ quorum.Set(n.unread.Load()) &^ quorum.Only(n.id)
}

// ifWhole returns the node itself, unless it is catching up.
func (n *Node) ifWhole() quorum.Set {
	if n.incomplete.Load() {
		return 0
	}
	return quorum.Only(n.id)
}

func (n *Node) replicates(ring *quorum.Ring, key string) bool {
	return ring.Replicas(key, n.fabric.Replicas).Has(n.id)
}

// inTouch reports whether the node would have heard of any undo that the cluster has gone on from.
// The coordinator waits twice as long before it does without a node.
func (n *Node) inTouch() bool {
	until := n.trusted.Load()
	return until != nil && !n.leaving.Load() && time.Now().Before(*until)
}
