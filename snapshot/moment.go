package snapshot

import (
	"math"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Moment picks one state out of a store's history.
type Moment struct {
	// At: the state has the final writes stamped up to here.
	At hlc.Stamp `json:"at"`
	// Horizon: it has the surviving tentative writes stamped up to both. Replicas that
	// have all reached Horizon agree on the state, and it splits no write.
	Horizon hlc.Stamp `json:"horizon"`
	// AsSeen asks instead for what this replica showed at At.Time by its own clock,
	// with the writes that were undone only later.
	AsSeen bool `json:"as_seen,omitempty"`
}

var endOfTime = hlc.EndOf(math.MaxInt64)

// present is the store as it stands, tentative writes included.
var present = Moment{At: endOfTime, AsSeen: true}

// bound returns the writes that belong to m, short of undos, among the first entries.
func (m Moment) bound(entries uint64) retrolog.Bound {
	if m.AsSeen {
		return retrolog.Bound{Position: retrolog.Position{Stamp: endOfTime, At: m.At.Time}, Index: entries, Horizon: endOfTime}
	}
	return retrolog.Bound{Position: retrolog.Position{Stamp: m.At, At: endOfTime.Time}, Index: entries, Horizon: m.Horizon}
}

// undos are the undos that count at some moment.
type undos struct {
	stamps map[hlc.Stamp]struct{}
	fences []retrolog.Fence
}

func (u *undos) add(undo *retrolog.Undo) {
	if u.stamps == nil {
		u.stamps = map[hlc.Stamp]struct{}{}
	}
	for _, s := range undo.Stamps {
		u.stamps[s] = struct{}{}
	}
	u.fences = append(u.fences, undo.Fences...)
}

func (u *undos) cover(s hlc.Stamp) bool {
	_, listed := u.stamps[s]
	return listed || slices.ContainsFunc(u.fences, func(f retrolog.Fence) bool { return f.Covers(s) })
}
