package node

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// answer obeys d, unless a later epoch has begun, and says where the node stands. That is how a coordinator learns
// that its journal is not the latest.
func (n *Node) answer(d *wire.Decision) {
	n.attended.Store(true)
	var swaps []wire.Swap
	if d.Epoch >= n.epoch {
		swaps = n.obey(d)
	}
	extent, mending := n.store.Extent(), n.mending.Load() // before incomplete, which a mend clears first
	progress := &wire.Progress{
		Incarnation: n.incarnation, Epoch: n.epoch, From: n.from, Mark: n.store.Mark(), Swaps: swaps, WindowBytes: extent.Bytes,
		Tentative:  hlc.Max(extent.Tentative, n.inherited),
		Incomplete: n.incomplete.Load() && !mending, Doubtful: n.doubted || mending, Place: wire.Place{Host: n.fabric.Host, Region: n.self.Zone},
		CaughtUp: n.caughtUp.Load(), Copy: n.gained.Load(), Copied: n.copied.Load(), Serial: n.serial(),
	}
	progress.Expired, progress.Sealed = n.janitor.standing()
	progress.Wanted, progress.Clock = hlc.Max(*n.newestPlain.Load(), n.frontier.want(hlc.Stamp{})), time.Since(n.started)
	progress.Leaving = n.leaving.Load()
	progress.Entries, progress.Found = n.store.Synced(), n.found
	progress.Whole = progress.Mark.Horizon
	if progress.Incomplete {
		progress.Whole = n.wasWhole
	}
	hasHorizon := d.Epoch == n.epoch && !progress.Mark.Horizon.Before(d.Mark.Horizon)
	n.owe(func(owed *debts) {
		for i := 0; hasHorizon && i < len(d.Callers); i++ {
			if owed.published == nil {
				owed.published = map[transport.Addr]*wire.Published{}
			}
			owed.published[d.Callers[i].Addr] = &wire.Published{Origin: d.Callers[i].Origin, Horizon: d.Mark.Horizon}
		}
		if owed.progress != nil {
			progress.Swaps = slices.Concat(owed.progress.Swaps, swaps)
		}
		owed.progress = progress
		owed.decisions = n.decisions.Add(1)
	})
	if d.Awaited {
		signal(n.hurry)
	}
}

// obey applies the rollbacks in d that are new, and then its watermarks. Those would make a doomed write final if a
// rollback were missing, so after a gap it does neither, and the coordinator sends again from where the node stands.
func (n *Node) obey(d *wire.Decision) (swaps []wire.Swap) {
	n.epoch = d.Epoch
	n.vouched.Store(int64(d.Now))
	n.remember(d.Memo)
	informed := n.serial() >= d.Serial
	if d.Incarnation == n.incarnation && informed {
		n.admit(d)
	} else {
		n.trusted.Store(nil) // the coordinator is doing without it
		if d.Incarnation == 0 && n.leaving.Load() {
			n.release()
		}
	}
	n.janitor.hear(n.memo.Load()) // only now, so that a node which is to catch up reclaims nothing by the new floor
	have := n.store.Mark().Rollback
	before := d.Mark.Rollback - uint64(len(d.Undos))
	// A node that is to catch up must first drop what it holds tentatively. One in doubt of its log
	// must first hear whether it is to, or it would call final what it may have lost.
	if informed && before <= have && !n.doubted && (d.CatchUp == nil || d.CatchUp.Mark.Rollback == n.lastReset) {
		for id := have + 1; id <= d.Mark.Rollback; id++ {
			began := n.link.Now()
			swap := n.undo(d.Undos[id-before-1])
			keys := slices.DeleteFunc(swap.Keys, func(key string) bool { return strings.HasPrefix(key, wire.Reserved) })
			swaps = append(swaps, wire.Swap{Rollback: id, Keys: len(keys), Method: swap.Method, Began: began, Built: n.link.Now()})
		}
		n.store.Advance(d.Mark)
		if d.Incarnation == n.incarnation {
			n.frontier.hear(d.Published, echo{n.started.Add(d.Echo), d.Mark.Horizon})
		}
		if k := d.Keep; k != nil && k.Name > n.kept {
			n.kept = k.Name
			// If this fails, a rollback rewinds the store itself instead.
			n.inspections.running.Go(func() { _ = n.keep(*k) })
		}
		if d.Copy > n.copyOrder && d.Incarnation == n.incarnation && !n.folder.readOnly {
			n.gain(d.Copy)
		}
		n.decided = hlc.Max(n.decided, d.Decided)
		maps.DeleteFunc(n.readers, func(s hlc.Stamp, _ []transport.Addr) bool { return !s.After(n.decided) })
	}
	return swaps
}

// admit takes in a decision that was made with this incarnation of the node in mind.
func (n *Node) admit(d *wire.Decision) {
	n.unread.Store(d.Roster.Unread)
	n.intact.Store(d.Intact)
	switch {
	case d.CatchUp != nil && d.CatchUp.Mark.Rollback > n.lastReset:
		n.catchUp(*d.CatchUp, d.From)
	case d.CatchUp == nil && n.from == 0 && n.incomplete.Load():
		n.fail(n.setWhole(true)) // the cluster is new
	}
	if n.doubted && d.CatchUp == nil { // it is the last whole replica, and has nobody to copy from
		n.fail(n.folder.set(doubtedFile, false))
	}
	n.doubted = n.doubted && n.Failure() != nil
	if d.CatchUp == nil {
		n.lastServed = hlc.FromWall(n.now())
	}
	n.from = max(n.from, d.From)
	n.trusted.Store(new(time.Now().Add(d.Trust)))
}

// undo swaps in the snapshot without u's writes, and tells those who read them
// here. They are nearby, so the damage stops spreading long before the
// coordinator could hear of them.
func (n *Node) undo(u wire.Rollback) (swap snapshot.Swap) {
	n.detector.Enter(nil)
	if u.Base != "" {
		n.fail(n.janitor.sweepAgain())
	}
	if u.Directory {
		swap = n.store.UndoBySwap(u.Undo, u.Base)
	} else {
		swap = n.store.Undo(u.Undo)
	}
	n.detector.Leave()
	news := map[transport.Addr][]hlc.Stamp{}
	for _, stamp := range swap.Stamps {
		for _, reader := range n.readers[stamp] {
			news[reader] = append(news[reader], stamp)
		}
		delete(n.readers, stamp)
	}
	for reader, stamps := range news {
		n.link.Send(reader, &wire.Undone{Stamps: stamps})
	}
	return swap
}
