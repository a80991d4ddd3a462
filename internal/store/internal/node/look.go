package node

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// awaitFrontier returns the frontier once it is enough, and false if that takes long. A node that is out of touch does not wait,
// unless it has only just started.
func (n *Node) awaitFrontier(enough func(reach) bool) (reach, bool) {
	state := n.frontier.now()
	if enough(state) {
		return state, true
	}
	if !n.inTouch() && time.Since(n.started) > n.meter.Survey().Lease() {
		return state, false
	}
	expired := time.NewTimer(wire.LongestWait)
	defer expired.Stop()
	return n.frontier.await(expired.C, n.stop, enough)
}

// reachStamp waits for the frontier to reach stamp.
func (n *Node) reachStamp(stamp hlc.Stamp) error {
	_, reached := n.awaitFrontier(func(r reach) bool { return !r.stamp.Before(stamp) })
	if !reached {
		return wire.ErrBehind
	}
	return nil
}

// whileWhole calls read if the node goes by the reader's membership. It fails unless the node is whole from start to end.
func (n *Node) whileWhole(membership uint64, read func(*quorum.Ring) error) error {
	n.viewing.RLock()
	defer n.viewing.RUnlock()
	ring := n.ring.Load()
	if !n.isWhole() {
		return wire.ErrBehind
	} else if membership != ring.Membership.Version {
		return wire.ErrMoving
	}
	err := read(ring)
	switch {
	case !n.isWhole():
		return wire.ErrBehind
	case n.ring.Load() != ring: // it may have dropped some keys since
		return wire.ErrMoving
	}
	return err
}

// look answers l.
func (n *Node) look(l *wire.Look) (*wire.Reply, error) {
	if l.Keys == nil && l.Span == nil {
		return n.beginView(l)
	}
	if err := n.reachStamp(l.At); err != nil {
		return nil, err
	}
	var reply *wire.Reply
	err := n.whileWhole(l.Share.Membership, func(ring *quorum.Ring) (err error) {
		past := n.store.At(l.At)
		if l.Span == nil {
			reply, err = readKeys(past, l.Keys)
		} else {
			reply, err = readPage(past, l, n.inShare(ring, l.Share, l.At))
		}
		return errors.Join(err, past.Close())
	})
	return reply, err
}

// inShare returns a test of whether the node answers for a key, from a stamp on.
func (n *Node) inShare(ring *quorum.Ring, share wire.Share, since hlc.Stamp) func(key string) bool {
	return func(key string) bool { return ring.Owner(key, n.fabric.Replicas, since, share.Nodes) == n.id }
}

func (n *Node) beginView(l *wire.Look) (*wire.Reply, error) {
	if !n.isWhole() {
		return nil, wire.ErrBehind
	}
	start := n.store.Extent().Start.Stamp
	if l.Exact && l.At.Before(start) {
		return nil, fmt.Errorf("%w: %v is before the history that is kept, which begins at %v", retrolog.ErrOutsideWindow, l.At, start)
	}
	if err := n.wantStamp(l.At, l.Exact); err != nil {
		return nil, err
	}
	least := hlc.Max(l.At, start)
	if past := n.ring.Load().Membership.Past; n.fabric.Replicas == 1 && len(past) > 0 && !l.Exact { // no key that has moved has a keeper before then
		least = hlc.Max(least, past[len(past)-1].Until)
	}
	fresh := func(r reach) bool { return l.MaxAge == 0 || r.age() <= l.MaxAge }
	state, enough := n.awaitFrontier(func(r reach) bool { return !r.unknown && !r.stamp.Before(least) && fresh(r) })
	switch {
	case enough:
		return &wire.Reply{Frontier: state.stamp}, nil
	case state.unknown:
		return nil, wire.ErrBehind
	case fresh(state) && state.stamp.Before(start):
		return nil, fmt.Errorf("%w: the history that is kept begins at %v, and nothing has committed since", retrolog.ErrOutsideWindow, start)
	case fresh(state):
		return nil, wire.ErrBehind
	}
	return nil, wire.ErrStale
}

// wantStamp has the frontier move up to a stamp that a reader has named, unless that is in the future. Another process's commit
// may be ahead by as much as a clock can be.
func (n *Node) wantStamp(stamp hlc.Stamp, exact bool) error {
	allowance := hlc.DefaultMaxOffset
	if exact {
		allowance = time.Second
	}
	now := max(hlc.FromWall(n.now()), n.store.Mark().Horizon.Time) // the node's clock may be behind
	if stamp.Time > now.Add(allowance) {
		return fmt.Errorf("%w: %v is in the future", retrolog.ErrOutsideWindow, stamp)
	}
	n.frontier.want(stamp)
	return nil
}

func readKeys(past *snapshot.Past, keys []string) (*wire.Reply, error) {
	reply, size := &wire.Reply{Values: make([]retrolog.Versions, 0, len(keys))}, 0
	for _, key := range keys {
		if size > wire.MaxPageBytes { // the reader asks again for the rest
			break
		}
		versions, err := past.Get(key)
		if err != nil {
			return nil, err
		}
		reply.Values, size = append(reply.Values, newestOnly(versions)), size+len(versions.Newest().Value)
	}
	return reply, nil
}

func readPage(past *snapshot.Past, l *wire.Look, inShare func(key string) bool) (*wire.Reply, error) {
	page, size, limit := &wire.Reply{}, 0, min(cmp.Or(max(l.Limit, 0), pageKeys), pageKeys)
	err := past.Walk(*l.Span, func(key string, versions retrolog.Versions) bool {
		if versions.Newest().Deleted() || !inShare(key) {
			return true
		}
		page.Keys, page.Values = append(page.Keys, key), append(page.Values, newestOnly(versions))
		size += keyOverhead + len(key) + len(versions.Newest().Value)
		page.More = len(page.Keys) == limit || size >= pageBytes
		return !page.More
	})
	return page, err
}

// newestOnly returns all that a view shows of versions.
func newestOnly(versions retrolog.Versions) retrolog.Versions {
	return versions[:min(1, len(versions))]
}
