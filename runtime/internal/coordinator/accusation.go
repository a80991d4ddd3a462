package coordinator

import (
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// An accusation is a violation that a client has found, and that the coordinator has yet to weigh.
type accusation struct {
	*monitor.Violation
	accuser *clientState
	known   bool // to the accuser's job
}

// accusations wait for the attempts that they blame.
type accusations struct {
	against map[hlc.Stamp][]accusation
	blamed  []hlc.Stamp // its keys, in order of arrival
}

func (as *accusations) add(x accusation) {
	if as.against == nil {
		as.against = map[hlc.Stamp][]accusation{}
	}
	blamed := x.Blamed[0]
	if as.against[blamed] == nil {
		as.blamed = append(as.blamed, blamed)
	}
	as.against[blamed] = append(as.against[blamed], x)
}

// forget drops those from before old. They have been weighed, or concern an attempt that was given up.
func (as *accusations) forget(old hlc.Time) {
	for len(as.blamed) > 0 && as.blamed[0].Time < old {
		delete(as.against, as.blamed[0])
		as.blamed = as.blamed[1:]
	}
}

// accuse takes in x. It is false if x blames an attempt that must not commit, and has been let through.
func (c *coordinator) accuse(x accusation) bool {
	switch blamed := x.Blamed[0]; {
	case blamed.After(c.marks.Decided) || x.known: // a lock is announced before its holder is stamped
		c.accused.add(x)
	case x.Witness.Stale != nil:
		return c.serial.Doomed(blamed) || !blamed.After(c.marks.Horizon) // every replica that serves has vouched for it
	default:
		c.report(x, nil)
	}
	return true
}

// uphold returns an accusation that dooms a, or nil.
func (c *coordinator) uphold(a candidate) (_ *monitor.Violation, known bool) {
	if len(c.accused.against) == 0 {
		return nil, false
	}
	for _, stamp := range [...]hlc.Stamp{a.Stamp, a.Held} {
		for _, x := range c.accused.against[stamp] {
			// A cut may be only a lagging replica's view, which a task that runs alone could
			// meet for ever. That task answers to the exact checks only.
			if x.accuser.job == a.client.job && (x.Witness.Stale != nil || !a.Alone && c.stands(x, a.Writes)) {
				upheld := *x.Violation
				upheld.Blamed, upheld.TViolate = []hlc.Stamp{a.Stamp}, a.Stamp.Prev()
				return &upheld, x.known
			}
		}
	}
	return nil, false
}

// report tells the accuser's job of a violation that is not being rolled back.
func (c *coordinator) report(x accusation, writes []monitor.Write) {
	if !x.known && c.stands(x, writes) {
		x.accuser.notices.Push(protocol.Notice{Violation: *x.Violation})
	}
}

// stands reports whether x's cut is more than a view of replicas that lag: whether none of its versions has been
// undone, or replaced in stamp order by the blamed attempt's writes or before them.
func (c *coordinator) stands(x accusation, writes []monitor.Write) bool {
	return !slices.ContainsFunc(x.Witness.Cut, func(h monitor.Holding) bool {
		if ended := c.state.EndOf(wire.EpochOf(h.Stamp.Origin)); c.serial.Doomed(h.Stamp) || ended != nil && h.Stamp.After(ended.Horizon) {
			return true
		}
		rewritten := slices.ContainsFunc(writes, func(w monitor.Write) bool { return w.Key == h.Key })
		return h.Stamp != x.Blamed[0] && (rewritten || c.serial.Last(h.Key).After(h.Stamp))
	})
}
