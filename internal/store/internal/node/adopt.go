package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A node adopts a kept snapshot from its peers when it cannot make it from its own window: while
// it catches up, when it gains keys, when it is asked to keep a moment from before it last did
// either, and when one snapshot is kept under a second name.

// inherit adopts the named snapshots that the node lacks.
func (n *Node) inherit(ctx context.Context) error {
	return n.adoptAll(ctx, func(ring *quorum.Ring, session *quorum.Session, h quorum.Copies) error {
		// A pin is of no use once its restore has ended, and a copy could outlive the sweep.
		if wire.IsPin(h.Name) || !ring.Everyone().Has(n.id) {
			return nil
		}
		return n.adopt(ctx, session, ring, h, h.Name, n.store.Adopt)
	})
}

// widenSnapshots makes the node's named snapshots anew, with the keys that it gains. It drops those that it cannot.
func (n *Node) widenSnapshots(ctx context.Context, moving *quorum.Ring) error {
	var widened []snapshot.Kept
	err := n.adoptAll(ctx, func(ring *quorum.Ring, session *quorum.Session, h quorum.Copies) (err error) {
		if ring.Membership.Version != moving.Membership.Version {
			return wire.ErrMoving
		} else if !wire.IsPin(h.Name) && !slices.ContainsFunc(widened, h.Same) {
			if err = n.adopt(ctx, session, ring, h, h.Name, n.store.Replace); err == nil {
				widened = append(widened, h.Kept)
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	kept, err := n.store.Kept()
	for _, k := range kept {
		if !slices.ContainsFunc(widened, k.Same) {
			err = errors.Join(err, n.store.Drop(k.Name))
		}
	}
	n.fail(err)
	return err
}

// adoptAll calls adopt for each named snapshot that the nodes which serve have between them. It waits for
// one that is silent, as the copy of the data does. What stays unreadable for a few tries it does without, for the node
// is of more use serving than waiting.
func (n *Node) adoptAll(ctx context.Context, adopt func(*quorum.Ring, *quorum.Session, quorum.Copies) error) error {
	session := n.connect()
	defer session.Close()
	tries := 5
	return n.persist(ctx, func() error {
		ring := session.Ring()
		if n.pools(ring) {
			return nil // too few serve to adopt from, and it still has its own
		}
		err := n.eachKept(ctx, session, ring, n.servingPeers(ring)|n.ifWhole()&ring.Everyone(), func(h quorum.Copies) error { return adopt(ring, session, h) })
		if unreadable(err) {
			if tries--; tries == 0 {
				return nil
			}
		}
		return err
	})
}

// unreadable reports whether err may be damage, which no wait mends. Not all damage is
// [retrolog.ErrCorrupt]: a file may be missing.
func unreadable(err error) bool {
	passing := errors.Is(err, wire.ErrBehind) || errors.Is(err, wire.ErrMoving) || errors.Is(err, wire.ErrBroken)
	return quorum.Refused(err) && !passing || errors.Is(err, retrolog.ErrCorrupt)
}

// eachKept returns an unreadable error only once it has adopted all else.
func (n *Node) eachKept(ctx context.Context, session *quorum.Session, ring *quorum.Ring, peers quorum.Set, adopt func(quorum.Copies) error) (damage error) {
	if !ring.Covers(peers, n.fabric.Replicas) {
		return quorum.ErrUnavailable
	}
	standings := quorum.AskAll(ctx, session, peers, wire.Admin{})
	for node := range peers.All() {
		switch err := standings.Errors[node]; {
		case unreadable(err):
			damage = err
		case err != nil:
			return err
		case standings.Replies[node].Standing.Behind:
			return wire.ErrBehind
		}
	}
	for _, h := range standings.Kept(func(string) bool { return true }) {
		if h.Periodic || !ring.Covers(h.Keepers, n.fabric.Replicas) {
			continue
		}
		switch err := adopt(h); {
		case unreadable(err):
			damage = err
		case errors.Is(err, snapshot.ErrName): // it was dropped here, or another has its name
		case err != nil:
			return err
		}
	}
	return damage
}

// adoptOnRequest adopts as k what keepers have under the name original, unless the node stops first.
func (n *Node) adoptOnRequest(k snapshot.Kept, original string, keepers quorum.Set) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		select {
		case <-n.stop:
			cancel()
		case <-ctx.Done():
		}
	}()
	session := n.connect()
	defer session.Close()
	if original == k.Name {
		keepers &^= quorum.Only(n.id)
	}
	ring := n.ring.Load()
	if ring.Moving() {
		return wire.ErrMoving
	}
	err := n.adopt(ctx, session, ring, quorum.Copies{Kept: k, Keepers: keepers & ring.Everyone()}, original, n.store.Adopt)
	if n.ring.Load() != ring {
		return wire.ErrMoving
	} else if errors.Is(err, quorum.ErrUnavailable) { // which would not cross the network
		return fmt.Errorf("%w: %w", wire.ErrBehind, err)
	}
	return err
}

// adopt copies the node's own keys of h, which its keepers call original. It reads every keeper, since a plain
// write may have reached only some, and starts again without any whose copy is unreadable.
func (n *Node) adopt(ctx context.Context, session *quorum.Session, ring *quorum.Ring, h quorum.Copies, original string, keep func(snapshot.Kept, snapshot.Source) error) error {
	view := &wire.View{Name: original, Moment: h.Moment}
	var damage error
	for {
		var failed quorum.Set
		err := keep(h.Kept, func(visit func(string, retrolog.Versions) bool) (err error) {
			if !ring.Covers(h.Keepers, n.fabric.Replicas) {
				return cmp.Or(damage, quorum.ErrUnavailable)
			}
			failed, err = session.Merge(ctx, ring, h.Keepers, wire.Scan{View: view}, func(key string, held []retrolog.Versions) bool {
				return !n.holders(ring, key).Has(n.id) || visit(key, quorum.Union(held))
			})
			damage = err
			return err
		})
		if failed == 0 || !unreadable(err) {
			return err
		}
		h.Keepers &^= failed
	}
}
