package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// reconcile runs the reconciler's rounds until ctx ends.
func (n *Node) reconcile(ctx context.Context) {
	for pause(ctx, time.Second+n.meter.Survey().RetryTimeout()) {
		if n.reconciler.idle() {
			continue
		}
		var reachable quorum.Set
		for peer, silent := range n.meter.Survey().Silent {
			if !silent {
				reachable |= quorum.Only(peer)
			}
		}
		if n.inTouch() { // those that are away fetch what they are owed, with its history
			reachable &^= quorum.Set(n.unread.Load())
		}
		session := n.connect()
		n.fail(n.reconciler.round(ctx, n.ring.Load().Written()&^quorum.Only(n.id), reachable, func(peer int, writes []retrolog.Change) error {
			return n.offer(ctx, session, peer, writes)
		}))
		session.Close()
	}
}

var errOfferLost = errors.New("the peer has lost writes that it was just sent")

// offer is an offerer. For each write that peer lacks it sends the key's plain writes as they stand now.
func (n *Node) offer(ctx context.Context, session *quorum.Session, peer int, writes []retrolog.Change) error {
	reply, err := n.askWhichLacked(ctx, session, peer, writes)
	if err != nil || len(reply.Keys) == 0 {
		return err
	}
	slices.Sort(reply.Keys)
	var sent []retrolog.Change
	out := parcel{session: session, to: peer, relay: wire.Offered, pass: reply.Pass}
	for key := range slices.Chunk(slices.Compact(reply.Keys), 1) {
		current, err := plainWrites(n.store, key)
		if err != nil {
			return err
		}
		out.add(ctx, current...)
		sent = append(sent, withoutValues(current)...)
	}
	if err := out.send(ctx); err != nil {
		return err
	}
	reply, err = n.askWhichLacked(ctx, session, peer, sent)
	if err == nil && len(reply.Keys) > 0 {
		err = errOfferLost
	}
	return err
}

func withoutValues(writes []retrolog.Change) []retrolog.Change {
	writes = slices.Clone(writes)
	for i := range writes {
		writes[i].Version.Value = nil
	}
	return writes
}

// askWhichLacked asks peer which of the writes it is a replica of and lacks on disk.
func (n *Node) askWhichLacked(ctx context.Context, session *quorum.Session, peer int, writes []retrolog.Change) (*wire.Reply, error) {
	ring := session.Ring()
	offered := slices.DeleteFunc(withoutValues(writes), func(c retrolog.Change) bool { return !n.holders(ring, c.Key).Has(peer) })
	if len(offered) == 0 {
		return &wire.Reply{}, nil
	}
	return session.Ask(ctx, transport.Node(peer), func(id uint64) transport.Message { return &wire.Offer{ID: id, Writes: offered} })
}

func (n *Node) holders(ring *quorum.Ring, key string) quorum.Set {
	return ring.Replicas(key, n.fabric.Replicas) | ring.Also(key, n.fabric.Replicas)
}

// lacking answers an offer.
func (n *Node) lacking(o *wire.Offer) (*wire.Reply, error) {
	gate := n.gate()
	reply := &wire.Reply{Pass: gate.offerPass}
	for _, c := range o.Writes {
		lacks, err := gate.lacks(c)
		if err != nil {
			return nil, err
		}
		if lacks {
			reply.Keys = append(reply.Keys, c.Key)
		}
	}
	// Once the offerer has let go of a write, this node must not lose it in a crash.
	return reply, n.store.Sync()
}

// A parcel gathers final writes for one node, and sends them a piece at a time.
type parcel struct {
	session *quorum.Session
	to      int
	relay   wire.Relay
	pass    uint64

	changes []retrolog.Change
	size    int
	err     error // the first. After it nothing more is sent
}

func (p *parcel) add(ctx context.Context, changes ...retrolog.Change) {
	const pieceBytes = 256 << 10
	for _, c := range changes {
		p.changes = append(p.changes, c)
		p.size += len(c.Key) + len(c.Version.Value) + wire.ChangeBytes
		if p.size >= pieceBytes {
			_ = p.send(ctx) // it keeps the error
		}
	}
}

func (p *parcel) send(ctx context.Context) error {
	if p.err == nil && len(p.changes) > 0 {
		_, p.err = p.session.Ask(ctx, transport.Node(p.to), func(id uint64) transport.Message {
			return &wire.Request{ID: id, Membership: p.session.Ring().Membership.Version, Final: p.changes, Relay: p.relay, Pass: p.pass}
		})
	}
	p.changes, p.size = nil, 0
	return p.err
}
