package node

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// No coordinator sees to it that a plain write reaches every replica, and its client may be gone. So a node that takes
// one offers it to the others until each has it on disk.

// A file of this name says that some such write may be outstanding. A node that starts with it offers all that it has.
const unreconciledFile = "unreconciled"

const (
	maxOutstanding = 1 << 18 // keys; beyond that the whole store is offered
	offerKeys      = 1024
)

// A reconciler has the plain writes that other replicas may lack.
type reconciler struct {
	mu sync.Mutex
	// fresh are the keys written since the last round began. Their clients are likely to be still at it.
	fresh      map[string]struct{}
	overflowed bool
	// noted says that the file is there, and busy that it must be.
	noted, busy bool

	// The loop's own: the peers that may lack each key, and those that may lack any.
	owed  map[string]quorum.Set
	whole quorum.Set
}

// owePeers comes before the changes are written, so that no crash leaves them without the file.
func (n *Node) owePeers(changes []retrolog.Change) {
	isPlain := func(c retrolog.Change) bool { return wire.Plain(c.Version.Stamp) }
	if n.readOnly || !slices.ContainsFunc(changes, isPlain) {
		return
	}
	r := &n.reconciler
	r.mu.Lock()
	for _, c := range changes {
		if r.overflowed = r.overflowed || len(r.fresh) >= maxOutstanding; !r.overflowed && isPlain(c) {
			r.fresh[c.Key] = struct{}{}
		}
	}
	r.busy = true
	r.mu.Unlock()
	n.fail(n.noteUnreconciled())
}

// noteUnreconciled makes the file say what is so.
func (n *Node) noteUnreconciled() error {
	r := &n.reconciler
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.noted == r.busy {
		return nil
	}
	err := n.set(unreconciledFile, r.busy)
	r.noted = r.busy == (err == nil)
	return err
}

func (n *Node) startReconciling() {
	r := &n.reconciler
	r.fresh, r.owed = map[string]struct{}{}, map[string]quorum.Set{}
	if n.readOnly {
		return
	}
	r.noted = n.has(unreconciledFile)
	r.busy, r.overflowed = r.noted, r.noted
	n.reconciling.start(func(ctx context.Context) {
		for pause(ctx, time.Second+n.meter.Survey().Patience()) {
			n.reconcile(ctx)
		}
	})
}

// reconcile is one round.
func (n *Node) reconcile(ctx context.Context) {
	r, ring, me := &n.reconciler, n.ring.Load(), quorum.Only(n.id)
	peers := r.whole
	for _, lacking := range r.owed {
		peers |= lacking
	}
	if peers != 0 {
		session := n.connect()
		for peer := range peers.All() {
			if silent := n.meter.Survey().Silent; !ring.Written().Has(peer) || peer < len(silent) && !silent[peer] {
				n.reconcileWith(ctx, session, peer)
			}
		}
		session.Close()
	}

	r.mu.Lock()
	fresh, overflowed := r.fresh, r.overflowed
	r.fresh, r.overflowed = map[string]struct{}{}, false
	r.busy = len(fresh) > 0 || overflowed || peers != 0
	r.mu.Unlock()
	for key := range fresh {
		if others := n.holders(ring, key) &^ me; others != 0 {
			r.owed[key] = others
		}
	}
	if overflowed || len(r.owed) > maxOutstanding {
		r.whole, r.owed = ring.Written()&^me, map[string]quorum.Set{}
	}
	n.fail(n.noteUnreconciled())
}

func (n *Node) holders(ring *quorum.Ring, key string) quorum.Set {
	return ring.Replicas(key, n.fabric.Replicas) | ring.Also(key, n.fabric.Replicas)
}

// reconcileWith leaves whatever fails to the next round.
func (n *Node) reconcileWith(ctx context.Context, session *quorum.Session, peer int) {
	r, it := &n.reconciler, quorum.Only(peer)
	settle := func(keys []string) bool {
		lacked, err := n.offer(ctx, session, peer, keys)
		if err != nil {
			return false
		}
		for _, key := range keys {
			r.owed[key] &^= it
		}
		for _, key := range lacked { // the next round will tell whether they reached its disk
			r.owed[key] |= it
		}
		for _, key := range keys {
			if r.owed[key] == 0 {
				delete(r.owed, key)
			}
		}
		return true
	}
	owed := slices.DeleteFunc(slices.Collect(maps.Keys(r.owed)), func(key string) bool { return !r.owed[key].Has(peer) })
	for keys := range slices.Chunk(owed, offerKeys) {
		if !settle(keys) {
			return
		}
	}
	for start := wire.FirstUserKey; r.whole.Has(peer) && ctx.Err() == nil; {
		var keys []string
		err := n.store.Scan(start, func(key string, _ retrolog.Versions) bool {
			keys = append(keys, key)
			return len(keys) < offerKeys
		})
		switch {
		case err != nil || !settle(keys):
			return
		case len(keys) < offerKeys:
			r.whole &^= it
		default:
			start = keys[len(keys)-1] + "\x00"
		}
	}
}

// offer sends peer the plain writes to keys that it lacks, and returns their keys.
func (n *Node) offer(ctx context.Context, session *quorum.Session, peer int, keys []string) (lacked []string, _ error) {
	ring := session.Ring()
	var offered []retrolog.Change
	for _, key := range keys {
		if !n.holders(ring, key).Has(peer) {
			continue
		}
		writes, err := n.plainWrites(key)
		if err != nil {
			return nil, err
		}
		for _, c := range writes {
			c.Version.Value = nil
			offered = append(offered, c)
		}
	}
	if len(offered) == 0 {
		return nil, nil
	}
	reply, err := session.Ask(ctx, transport.Node(peer), func(id uint64) transport.Message { return &wire.Offer{ID: id, Writes: offered} })
	if err != nil {
		return nil, err
	}
	out := parcel{session: session, to: peer}
	for _, key := range reply.Keys {
		writes, err := n.plainWrites(key)
		if err != nil || !out.add(ctx, writes...) {
			return nil, cmp.Or(err, out.err)
		}
	}
	return reply.Keys, out.send(ctx)
}

func (n *Node) plainWrites(key string) (writes []retrolog.Change, _ error) {
	versions, err := n.store.Final(key)
	for _, v := range versions {
		if wire.Plain(v.Stamp) {
			writes = append(writes, retrolog.Change{Key: key, Version: v})
		}
	}
	return writes, err
}

// lacking answers an offer.
func (n *Node) lacking(o *wire.Offer) (*wire.Reply, error) {
	reply := &wire.Reply{}
	for _, c := range o.Writes {
		held, err := n.store.Final(c.Key)
		if err != nil {
			return nil, err
		} else if !held.With(c.Version).Same(held) {
			reply.Keys = append(reply.Keys, c.Key)
		}
	}
	// Once the offerer has let go of a write, this node must not lose it in a crash.
	return reply, n.store.Sync()
}
