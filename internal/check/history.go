// Package check holds a run to Mulligan's promises, with one checker for each.
//
// The checkers see what a user could see: the values that tasks read and wrote,
// what became of each attempt, and what each replica holds. They share no code
// with the monitors, and are written to be plainly right rather than fast.
package check

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A State maps keys to values. An absent key reads as Absent.
type State map[string]string

// Absent is what a read of no value gives, and what a delete writes. Every other
// value in a history is written by one attempt only, and so names its writer.
const Absent = ""

// An Access is one read or write.
type Access struct{ Key, Value string }

// A Fate is what became of an attempt.
type Fate string

// The fates.
const (
	FateOpen      Fate = "open"
	FateAbandoned Fate = "abandoned" // never stamped
	FateCommitted Fate = "committed"
	FateUndone    Fate = "undone"
)

// An Attempt is one run of a task. Its reads leave out those of its own writes.
type Attempt struct {
	Client, Task  int
	Stamp         hlc.Stamp
	Reads, Writes []Access
	Fate          Fate
	// Accused says that there may be more against it than its reads: a value that a predicate
	// forbids, a lock with two holders, or a parent that was undone.
	Accused bool
}

// A History is all that was seen of one job.
type History struct {
	Tasks    int
	Attempts []Attempt
	// Paused has each client that was ever paused.
	Paused map[int]bool
	// Forbidden returns what a state has that a predicate forbids, or nil.
	Forbidden func(State) error `json:"-"`
	// Replicas is what each node holds at the end.
	Replicas []State
	// Snapshots is what each node gives for some committed times, or nil where its window does
	// not reach.
	Snapshots map[hlc.Stamp][]State
	// Done has, for each task, the attempt that the store says did it.
	Done map[int]hlc.Stamp
	// Ended is the true time at the end.
	Ended time.Time
	// Holds tells which keys a node should have.
	Holds func(node int, key string) bool `json:"-"`
}

// inOrder returns the attempts with one of the given fates, in stamp order.
func (h *History) inOrder(fates ...Fate) []Attempt {
	attempts := slices.DeleteFunc(slices.Clone(h.Attempts), func(a Attempt) bool { return !slices.Contains(fates, a.Fate) })
	slices.SortFunc(attempts, func(a, b Attempt) int { return a.Stamp.Compare(b.Stamp) })
	return attempts
}

// apply keeps a deleted key, with the value Absent.
func (s State) apply(a Attempt) {
	for _, w := range a.Writes {
		s[w.Key] = w.Value
	}
}

// undoneValues returns the stamp of the undone attempt that wrote each value.
func (h *History) undoneValues() map[string]hlc.Stamp {
	values := map[string]hlc.Stamp{}
	for _, a := range h.inOrder(FateUndone) {
		for _, w := range a.Writes {
			if w.Value != Absent {
				values[w.Value] = a.Stamp
			}
		}
	}
	return values
}
