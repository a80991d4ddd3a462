package node

import (
	"errors"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// feed answers f.
func (n *Node) feed(f *wire.Feed) (*wire.Reply, error) {
	if !f.Through.IsZero() {
		_ = n.wantStamp(f.Through, false) // another node has come so far, so it can be in the future only by this one's clock
		if err := n.reachStamp(f.Through); err != nil {
			return nil, err
		}
		return n.feedPage(f, f.After, f.Through)
	}
	// The idle polls of a process all end at the same moment, so that it can merge them into one.
	expired := time.NewTimer(wire.LongestWait - time.Since(n.started)%wire.LongestWait)
	defer expired.Stop()
	for after := f.After; ; {
		state, moved := n.frontier.await(expired.C, n.stop, func(r reach) bool { return r.stamp.After(after) })
		switch {
		case !n.isWhole():
			return nil, wire.ErrBehind
		case !moved && after == f.After && state.age() > n.meter.Survey().Lease():
			return nil, wire.ErrStale
		case !moved:
			return &wire.Reply{Frontier: state.stamp}, nil
		}
		page, err := n.feedPage(f, after, state.stamp)
		if err != nil || len(page.Writes) > 0 {
			return page, err
		}
		select {
		case <-expired.C: // the frontier may never stand still
			return page, nil
		default:
			after = state.stamp
		}
	}
}

func (n *Node) feedPage(f *wire.Feed, after, through hlc.Stamp) (*wire.Reply, error) {
	page := &wire.Reply{Frontier: through}
	if f.Standing && !after.Before(*n.newestPlain.Load()) {
		return page, nil
	}
	err := n.whileWhole(f.Share.Membership, func(ring *quorum.Ring) (err error) {
		inShare := n.inShare(ring, f.Share, f.After)
		wanted := func(key string) bool { return f.Prefixes.Match(key) && inShare(key) }
		for last := f.Last; ; {
			page.Writes, page.More, err = n.store.Feed(last, pageBytes, after, through, wanted)
			if err != nil || len(page.Writes) == 0 {
				return err
			}
			last = page.Writes[len(page.Writes)-1]
			page.Writes, err = n.dropReplaced(page.Writes, f)
			if err != nil || len(page.Writes) > 0 || !page.More {
				return err
			}
		}
	})
	return page, err
}

// dropReplaced leaves out each late write whose key had a newer version by its place, so that a feed never takes a key back. For
// wire.Feed.Standing it leaves only the plain writes, and judges them all.
func (n *Node) dropReplaced(writes []snapshot.Write, f *wire.Feed) (kept []snapshot.Write, err error) {
	var at hlc.Stamp
	past := n.store.At(at)
	defer func() { err = errors.Join(err, past.Close()) }()
	for _, w := range writes {
		judgedAt := w.Stamp
		switch {
		case f.Standing && !wire.Plain(w.Written()):
			continue
		case f.Standing:
			judgedAt = f.Through
		case w.Late.IsZero():
			kept = append(kept, w)
			continue
		}
		if judgedAt != at {
			if err := past.Close(); err != nil {
				return nil, err
			}
			at, past = judgedAt, n.store.At(judgedAt)
		}
		versions, err := past.Get(w.Key)
		if err != nil {
			return nil, err
		}
		if versions.Newest().Stamp == w.Written() {
			kept = append(kept, w)
		}
	}
	return kept, nil
}

// place decides where final writes appear in the feed. Most appear at their own stamps. A plain write is late if the feed has already
// passed its stamp, and then it appears just after the horizon. Only the handler's goroutine calls place.
func (n *Node) place(changes []retrolog.Change, relay wire.Relay) (writes []retrolog.Write) {
	passed := n.store.Mark().Horizon
	if n.incomplete.Load() { // its horizon has leapt, and no reader has followed
		passed = n.wasWhole
	} else if relay == wire.Copied { // nobody reads the past of a key that it gains from here
		passed = hlc.Stamp{}
	}
	isLate := func(c retrolog.Change) bool { return isPlain(c) && !c.Version.Stamp.After(passed) }
	newest := *n.newestPlain.Load()
	if slices.ContainsFunc(changes, isLate) {
		late := slices.DeleteFunc(slices.Clone(changes), func(c retrolog.Change) bool { return !isLate(c) })
		place := wire.LatePlace(passed)
		writes, newest = append(writes, retrolog.Write{Changes: late, Place: place}), hlc.Max(newest, place)
		changes = slices.DeleteFunc(slices.Clone(changes), isLate)
	}
	for _, c := range changes {
		if isPlain(c) {
			newest = hlc.Max(newest, c.Version.Stamp)
		}
	}
	n.newestPlain.Store(&newest)
	return append(writes, retrolog.Write{Changes: changes})
}
