package check

import (
	"fmt"
	"slices"
	"time"
)

// Serial checks that the committed tasks give the result of running them one at a
// time in stamp order, each once: every read, and every replica's final state.
func Serial(h *History) error {
	state, done := State{}, map[int]bool{}
	for _, a := range h.inOrder(FateCommitted) {
		if done[a.Task] {
			return fmt.Errorf("task %d committed twice", a.Task)
		}
		done[a.Task] = true
		for _, r := range a.Reads {
			if state[r.Key] != r.Value {
				return fmt.Errorf("task %d at %v read %s as %q, but a serial run has %q", a.Task, a.Stamp, r.Key, r.Value, state[r.Key])
			}
		}
		state.apply(a)
	}
	return h.agree(h.Replicas, state)
}

// agree checks that each replica has its share of want, and nothing else.
func (h *History) agree(replicas []State, want State) error {
	for node, replica := range replicas {
		for _, keys := range []State{want, replica} {
			for key := range keys {
				if replica != nil && h.Holds(node, key) && replica[key] != want[key] {
					return fmt.Errorf("node %d holds %s as %q, but a serial run leaves %q", node, key, replica[key], want[key])
				}
			}
		}
	}
	return nil
}

// Snapshot checks that each snapshot is, on every replica, what the whole tasks committed by
// its time amount to.
func Snapshot(h *History) error {
	for at, replicas := range h.Snapshots {
		state := State{}
		for _, a := range h.inOrder(FateCommitted) {
			if !a.Stamp.After(at) {
				state.apply(a)
			}
		}
		if err := h.agree(replicas, state); err != nil {
			return fmt.Errorf("at %v: %w", at, err)
		}
	}
	return nil
}

// Guarded checks that no committed state breaks a predicate. Since every T_violate is
// one of those states, it checks that they were safe too.
func Guarded(h *History) error {
	state := State{}
	for _, a := range h.inOrder(FateCommitted) {
		state.apply(a)
		if err := h.Forbidden(state); err != nil {
			return fmt.Errorf("after task %d at %v: %w", a.Task, a.Stamp, err)
		}
	}
	return nil
}

// Final checks that each attempt that was reported as committed is still the one that did its task.
func Final(h *History) error {
	for _, a := range h.inOrder(FateCommitted) {
		if h.Done[a.Task] != a.Stamp {
			return fmt.Errorf("task %d committed at %v, but the store has it done at %v", a.Task, a.Stamp, h.Done[a.Task])
		}
	}
	return nil
}

// Clocks checks that no wrong clock has carried the serial order off with it, where right clocks
// could not follow. That it broke no other promise is for the other checkers to say.
func Clocks(h *History) error {
	for _, a := range h.inOrder(FateCommitted) {
		if ahead := a.Stamp.Time.Wall().Sub(h.Ended); ahead > time.Minute {
			return fmt.Errorf("task %d committed with a stamp %v in the future", a.Task, ahead)
		}
	}
	return nil
}

// Undone checks that no replica holds an undone
// write, and no committed task has read one.
func Undone(h *History) error {
	undone := h.undoneValues()
	for node, replica := range h.Replicas {
		for key, value := range replica {
			if stamp, ok := undone[value]; ok {
				return fmt.Errorf("node %d holds %s as %q, which the undone attempt %v wrote", node, key, value, stamp)
			}
		}
	}
	for _, a := range h.inOrder(FateCommitted) {
		for _, r := range a.Reads {
			if stamp, ok := undone[r.Value]; ok {
				return fmt.Errorf("task %d committed after reading %s from the undone attempt %v", a.Task, r.Key, stamp)
			}
		}
	}
	return nil
}

// Selective checks that an attempt was undone only if no serial run explains its reads
// or it had a part in breaking a predicate, and that a client with no such attempt was
// not paused and redid nothing.
func Selective(h *History) error {
	involved := map[int]bool{}
	state, deleted := State{}, map[string]bool{}
	// One absence looks like another, so a read of a key that was ever deleted may
	// have been stale without showing it.
	suspect := func(r Access) bool { return r.Value != state[r.Key] || r.Value == Absent && deleted[r.Key] }
	for _, a := range h.inOrder(FateCommitted, FateUndone) {
		if a.Fate == FateCommitted {
			state.apply(a)
		} else if involved[a.Client] = true; !a.Accused && !slices.ContainsFunc(a.Reads, suspect) {
			return fmt.Errorf("task %d at %v was undone, though its reads were fresh", a.Task, a.Stamp)
		}
		for _, w := range a.Writes {
			deleted[w.Key] = deleted[w.Key] || w.Value == Absent
		}
	}
	for _, a := range h.inOrder(FateAbandoned) {
		tainted := slices.ContainsFunc(a.Reads, func(r Access) bool {
			// It has no stamp to judge its reads by, so any key of another's may be the cause.
			return slices.ContainsFunc(h.Attempts, func(other Attempt) bool {
				return other.Client != a.Client && slices.ContainsFunc(other.Writes, func(w Access) bool { return w.Key == r.Key })
			})
		})
		involved[a.Client] = involved[a.Client] || tainted || a.Accused
	}
	for _, a := range h.inOrder(FateAbandoned) {
		if !involved[a.Client] {
			return fmt.Errorf("client %d had no part in any violation, yet redid task %d", a.Client, a.Task)
		}
	}
	for client := range h.Paused {
		if !involved[client] {
			return fmt.Errorf("client %d had no part in any violation, yet was paused", client)
		}
	}
	return nil
}

// Progress checks that the job finished: every task committed, and nothing is open.
func Progress(h *History) error {
	if open := h.inOrder(FateOpen); len(open) > 0 {
		return fmt.Errorf("task %d at %v was neither committed nor undone", open[0].Task, open[0].Stamp)
	}
	done := make([]bool, h.Tasks)
	for _, a := range h.inOrder(FateCommitted) {
		done[a.Task] = true
	}
	if task := slices.Index(done, false); task >= 0 {
		return fmt.Errorf("task %d never committed", task)
	}
	return nil
}
