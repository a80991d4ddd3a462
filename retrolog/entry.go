package retrolog

import "github.com/mulligan-kv/mulligan/hlc"

// An Entry is one thing that happened on a node.
type Entry struct {
	// At is when, by the node's own clock. Writes arrive out of stamp order, so
	// At says nothing about the order of their stamps.
	At    hlc.Time
	Event Event
}

// An Event is a *Write, a *Recovery, an *Undo or a *Mark.
type Event interface {
	appendTo(b []byte) []byte
}

// A Write adds a version to each of some keys, all at once.
type Write struct {
	// Tentative writes can be undone until the horizon passes them. The others
	// are final on arrival.
	Tentative bool
	Changes   []Change
	// Place is set if the writes are final, and came late: the horizon had passed their stamps. It is where they
	// go for a reader who follows the log in stamp order, and so has passed those stamps too. A Write with a Place and
	// no changes only says that history has come that far.
	Place hlc.Stamp
}

// A Recovery has writes that were tentative on the other replicas, and committed there while this one was away. They are
// final on arrival. But like tentative writes, they belong to a state only if its horizon has passed them.
type Recovery struct{ Changes []Change }

// Changes returns those of a *Write or a *Recovery, and how they were logged if the entry has this index. The caller
// fills in the Stamp.
func (e Entry) Changes(index uint64) ([]Change, Logged) {
	switch event := e.Event.(type) {
	case *Write:
		return event.Changes, Logged{Index: index, At: e.At, Tentative: event.Tentative, Place: event.Place}
	case *Recovery:
		return event.Changes, Logged{Index: index, At: e.At, Recovered: true}
	}
	return nil, Logged{}
}

// A Change is the part of a Write that concerns one key. It is logged even if
// the version loses on arrival, for it wins once the winner is undone.
type Change struct {
	Key     string
	Version Version
	// Base is what the key's final writes amounted to on arrival. The key's
	// plain old value would not do: it may hold a write that is undone later.
	Base Versions
}

// An Undo takes tentative writes back, those still to arrive included.
type Undo struct {
	Stamps []hlc.Stamp
	Fences []Fence
}

// A Fence undoes every tentative write stamped after After by an origin from
// First to Last. It is for writers whose stamps nobody can list: they are dead,
// or belong to an earlier epoch.
type Fence struct {
	First, Last hlc.Origin
	After       hlc.Stamp
}

// Covers reports whether the fence undoes the tentative write stamped s.
func (f Fence) Covers(s hlc.Stamp) bool {
	return f.First <= s.Origin && s.Origin <= f.Last && s.After(f.After)
}

// A Mark records how far the coordinator's decisions have been applied. No
// field ever goes back.
type Mark struct {
	// Rollback is the last rollback applied; all before it were too.
	Rollback uint64
	// Horizon: the node has every surviving tentative write up to it, and they
	// are final. One that arrives now is a repeat, or was undone.
	Horizon hlc.Stamp
}

// trimmed is the log's note to itself of the window that a trim left.
type trimmed struct{ start Bound }

// A Position is a point in a node's history, in both of its orders.
type Position struct {
	Stamp hlc.Stamp // in the order of the writers' stamps
	At    hlc.Time  // in the order of arrival
}

func (p Position) max(q Position) Position {
	return Position{hlc.Max(p.Stamp, q.Stamp), max(p.At, q.At)}
}
