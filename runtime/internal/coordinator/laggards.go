package coordinator

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A client that is heard can still stop everyone's commits: it may not hear the coordinator, or its writes may reach some
// node neither directly nor by a detour. Such a laggard is expelled. A process that cannot hear does not register again until
// it can. One whose writes are stuck would only stop the commits again, so it is barred for a time, which doubles.

const causeLaggard = "held-commits-up"

// A bar keeps a process from registering.
type bar struct {
	until time.Time
	lasts time.Duration
}

const longestBar = 2 * time.Minute

func (c *coordinator) barred(process string, now time.Time) bool {
	return now.Before(c.bars[process].until)
}

// laggardLimit returns how long a laggard may keep others waiting. With its expulsion, that makes one lease.
func (c *coordinator) laggardLimit() time.Duration { return c.timing.Lease() - 500*time.Millisecond }

// expelLaggards notes how long each client has been holding the horizon, and expels those that have done so for too long.
func (c *coordinator) expelLaggards(now time.Time) {
	maps.DeleteFunc(c.bars, func(_ string, b bar) bool { return now.Sub(b.until) > longestBar })
	ownFault := now.Before(c.deafUntil)
	nodesFault := c.awaitsNode(now)
	for _, m := range c.clients {
		held := m.holds()
		if ownFault || nodesFault || held != m.held || !held.Before(c.newest) {
			m.held, m.moved = held, now
		}
		if ownFault {
			m.answered = now
		}
	}
	for _, m := range slices.Clone(c.clients) {
		switch {
		case c.byAddr[m.addr] != m: // it went with another client of its process
		case now.Sub(m.answered) > c.laggardLimit() && c.hasNeighbours(m):
			c.warn(m.describe()+" does not hear the coordinator, and was expelled", now)
			c.expelProcess(m, causeLaggard, now)
		case now.Sub(m.moved) > c.laggardLimit() && c.othersWaitFor(m, m.held):
			lasts := min(max(2*c.bars[m.Process].lasts, c.timing.Lease()), longestBar)
			c.bars[m.Process] = bar{until: now.Add(lasts), lasts: lasts}
			c.warn(fmt.Sprintf("%s %s, and was expelled", m.describe(), m.whyHeld()), now)
			c.expelProcess(m, causeLaggard, now)
		}
	}
}

// awaitsNode reports whether some node that the horizon waits for is silent or stranded. No client is to blame for that.
func (c *coordinator) awaitsNode(now time.Time) bool {
	for n := range c.present {
		if now.Sub(n.heard) > c.timing.Forbearance() || n.stranded != nil {
			return true
		}
	}
	return false
}

// othersWaitFor reports whether another process than m's has an attempt after the stamp at which m holds the horizon.
func (c *coordinator) othersWaitFor(m *clientState, held hlc.Stamp) bool {
	return slices.ContainsFunc(c.clients, func(other *clientState) bool { return other.Process != m.Process && other.last.After(held) })
}
