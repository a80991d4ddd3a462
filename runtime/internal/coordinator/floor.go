package coordinator

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// raiseFloor takes the next step towards letting the nodes reclaim what has expired; see wire.MaxDelay. Both steps wait while any
// node is away or keys are moving, since a copy or an absent node may still have what a tombstone replaced.
func (c *coordinator) raiseFloor(now time.Time) {
	s := &c.state
	c.tentative = hlc.Max(c.tentative, s.Seal) // the horizon must pass it, even with no job running
	if s.Away != 0 || c.ring.Moving() || !c.memoIsCurrent() {
		return
	}
	if s.Floor != s.Seal && !c.sealHolds() {
		return
	}
	s.Floor = s.Seal
	var expired hlc.Stamp
	for n := range c.present {
		expired = hlc.Max(expired, n.expired)
	}
	latest := hlc.EndOf(hlc.FromWall(c.wall(now)).Add(-wire.MaxDelay))
	s.Seal = hlc.Max(s.Seal, hlc.Min(expired, latest))
}

// sealHolds reports whether every replica has every write up to the seal. The monitor must also have forgotten them, or it would
// take a read of a reclaimed key for a stale one.
func (c *coordinator) sealHolds() bool {
	for n := range c.present {
		if n.sealed != c.memo.Serial || n.horizon.Before(c.state.Seal) {
			return false
		}
	}
	return !c.forgotten.Before(c.state.Seal)
}
