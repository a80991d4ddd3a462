package node

import (
	"context"
	"errors"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A node that was only away has lost nothing. It fetches what it missed from its peers' logs, and its own history stays whole.

// This file has the node's departure, for as long as its store has all that it had then, and nothing that was copied without
// its history.
const departureFile = "departure.json"

// A departure is where a node stood when it last had every commit.
type departure struct {
	Horizon hlc.Stamp `json:"horizon"`
	At      hlc.Time  `json:"at"` // by its own clock
}

var errLogsTooShort = errors.New("the peers' logs do not go back far enough")

// fetchMissed takes in the tasks' writes since a departure and up to horizon, and the plain writes and locks that its peers have
// taken meanwhile.
func (n *Node) fetchMissed(ctx context.Context, left departure, horizon hlc.Stamp) error {
	session := n.connect()
	defer session.Close()
	ring := session.Ring()
	peers := n.servingPeers(ring)
	if n.pools(ring) {
		return errLogsTooShort
	} else if !ring.Covers(peers, n.fabric.Replicas) {
		return quorum.ErrUnavailable
	}
	defer n.beginCopy()()
	question := wire.Missed{Node: n.id, Membership: ring.Membership.Version, Absence: snapshot.Absence{After: left.Horizon, Through: horizon, Since: left.At}}
	var fetched quorum.Set
	for peer := range peers.All() {
		switch err := n.fetchFrom(ctx, session, peer, question); {
		case err == nil:
			fetched |= quorum.Only(peer)
		case !errors.Is(err, retrolog.ErrOutsideWindow) && !errors.Is(err, retrolog.ErrCorrupt):
			return err
		}
		if ring.Covers(fetched, n.fabric.Replicas) {
			return nil
		}
	}
	return errLogsTooShort
}

// fetchFrom leaves out the plain writes up to the floor. The node has had them, and may have reclaimed their keys since.
func (n *Node) fetchFrom(ctx context.Context, session *quorum.Session, peer int, question wire.Missed) error {
	floor := n.gate().floor
	had := func(c retrolog.Change) bool {
		return isPlain(c) && !c.Version.Stamp.After(floor) && !wire.Permanent(c.Key)
	}
	tasks, plain := n.parcelToSelf(session, wire.Recovered), n.parcelToSelf(session, wire.Copied)
	for more := true; more; {
		poll := quorum.AskAll(ctx, session, quorum.Only(peer), wire.Admin{Missed: new(question)})
		if err := poll.Err(); err != nil {
			return err
		}
		stretch := poll.Replies[peer].Stretch
		n.copied.Add(int64(len(stretch.Committed) + len(stretch.Final)))
		tasks.add(ctx, stretch.Committed...)
		plain.add(ctx, slices.DeleteFunc(slices.Clone(stretch.Final), had)...)
		if err := errors.Join(tasks.send(ctx), plain.send(ctx)); err != nil {
			return err
		}
		question.From, more = stretch.Next, stretch.More
	}
	return nil
}

// tellMissed answers m with a page, if the node is whole from start to end.
func (n *Node) tellMissed(m *wire.Missed) (*wire.Reply, error) {
	n.viewing.RLock()
	defer n.viewing.RUnlock()
	ring := n.ring.Load()
	if !n.wholeThrough(m.Through) {
		return nil, wire.ErrBehind
	} else if m.Membership != ring.Membership.Version {
		return nil, wire.ErrMoving
	} else if gained := n.gainedAt.Load(); m.After.Before(gained.Horizon) || m.Since < gained.At {
		return nil, retrolog.ErrOutsideWindow
	}
	absence := m.Absence
	absence.Owed = n.reconciler.firstOwed()
	stretch, err := n.store.Missed(absence, m.From, stretchBytes, func(key string) bool {
		replicas := ring.Replicas(key, n.fabric.Replicas)
		return replicas.Has(m.Node) && replicas.Has(n.id)
	})
	if n.incomplete.Load() {
		return nil, wire.ErrBehind
	}
	return &wire.Reply{Stretch: &stretch}, err
}
