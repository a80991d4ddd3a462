package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/cenkalti/backoff/v4"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A node adopts a kept snapshot from its peers when it cannot make it from its own window: while
// it catches up, when it is asked to keep a moment from before it last did, and when one snapshot
// is kept under a second name.

// inherit adopts the named snapshots that the node lacks. It waits for a peer that is silent, as
// the copy of the data does. What stays unreadable for a few tries it does without, for the node is
// of more use serving than waiting.
func (n *Node) inherit(ctx context.Context, waits backoff.BackOff) error {
	session := n.connect()
	defer session.Close()
	tries := 5
	return backoff.Retry(func() error {
		err := n.adoptMissing(ctx, session)
		if unreadable(err) {
			if tries--; tries == 0 {
				return nil
			}
		}
		return err
	}, backoff.WithContext(waits, ctx))
}

// unreadable reports whether err may be damage, which no wait mends. Not all damage is
// [retrolog.ErrCorrupt]: a file may be missing.
func unreadable(err error) bool {
	return quorum.Refused(err) && !errors.Is(err, wire.ErrBehind) || errors.Is(err, retrolog.ErrCorrupt)
}

// adoptMissing returns an unreadable error only once it has adopted all else.
func (n *Node) adoptMissing(ctx context.Context, session *quorum.Session) (damage error) {
	peers := n.servingPeers()
	if !n.covered(peers) {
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
	// A pin is of no use once its restore has ended, and a copy could outlive the sweep.
	for _, h := range standings.Kept(func(name string) bool { return !wire.IsPin(name) }) {
		if h.Periodic || !n.covered(h.Keepers) {
			continue
		}
		switch err := n.adopt(ctx, session, h, h.Name); {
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
	err := n.adopt(ctx, session, quorum.Copies{Kept: k, Keepers: keepers & n.fabric.Ring.Everyone()}, original)
	if errors.Is(err, quorum.ErrUnavailable) { // which would not cross the network
		return fmt.Errorf("%w: %w", wire.ErrBehind, err)
	}
	return err
}

// adopt copies the node's own keys of h, which its keepers call original. It reads every keeper, since a plain
// write may have reached only some, and starts again without any whose copy is unreadable.
func (n *Node) adopt(ctx context.Context, session *quorum.Session, h quorum.Copies, original string) error {
	view := &wire.View{Name: original, Moment: h.Moment}
	var damage error
	for {
		var failed quorum.Set
		err := n.store.Adopt(h.Kept, func(visit func(string, retrolog.Versions) bool) (err error) {
			if !n.covered(h.Keepers) {
				return cmp.Or(damage, quorum.ErrUnavailable)
			}
			failed, err = session.Merge(ctx, h.Keepers, wire.Scan{View: view}, func(key string, held []retrolog.Versions) bool {
				return !n.replicates(key) || visit(key, quorum.Union(held))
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
