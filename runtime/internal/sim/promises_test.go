package sim

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// Serial checks that the committed tasks of all jobs give the result of running them one at a
// time in stamp order, each once: every read, and every replica's final state.
func Serial(h *History) error {
	m := h.newModel()
	for _, a := range h.inOrder(FateCommitted) {
		if a.Restores == nil && !m.done[a.Task].IsZero() {
			return fmt.Errorf("%v committed twice", a.Task)
		}
		for _, r := range a.Reads {
			if _, ok := m.version(r, a.Stamp); !ok {
				return fmt.Errorf("%v read %s as %q, but a serial run has %q", a, r.Key, r.Value, m.values[r.Key])
			}
		}
		m.apply(a)
	}
	for node, replica := range h.Replicas {
		if err := m.accounts(func(key string) bool { return h.Holds(node, key) }, replica, endOfTime); err != nil {
			return fmt.Errorf("node %d %w", node, err)
		}
	}
	return nil
}

// Plain checks that no task overwrote a key that it had read, unaware of a plain write that a majority had
// acknowledged; that a task's write gave way only to a plain write; and that each replica ends with the last.
func Plain(h *History) error {
	m := h.newModel()
	for _, a := range h.inOrder(FateCommitted) {
		for _, key := range a.Yielded {
			if !slices.ContainsFunc(a.Reads, func(r Access) bool {
				version, _ := m.version(r, a.Stamp)
				return r.Key == key && len(h.plainBetween(key, version, endOfTime)) > 0
			}) {
				return fmt.Errorf("%v lost its write of %s to no plain write", a, key)
			}
		}
		for _, r := range a.Reads {
			version, _ := m.version(r, a.Stamp)
			overwrites := slices.ContainsFunc(a.Writes, func(w Access) bool { return w.Key == r.Key })
			for _, p := range h.plainBetween(r.Key, version, a.Stamp) {
				if overwrites && !p.Fragile && !p.Majority.IsZero() && p.Majority.Before(a.Stamped) {
					return fmt.Errorf("%v read %s as %q, and overwrote the plain write of %q", a, r.Key, r.Value, p.Value)
				}
			}
		}
		m.apply(a)
	}
	for node, replica := range h.Replicas {
		for _, p := range h.Plain {
			if version, _ := m.version(Access{p.Key, replica[p.Key]}, endOfTime); h.Holds(node, p.Key) && !p.Fragile && version.Before(p.Stamp) {
				return fmt.Errorf("node %d holds %s as %q, without the later plain write of %q", node, p.Key, replica[p.Key], p.Value)
			}
			for other, its := range h.Replicas[:node] {
				if h.Holds(node, p.Key) && h.Holds(other, p.Key) && its[p.Key] != replica[p.Key] {
					return fmt.Errorf("node %d holds %s as %q, and node %d as %q", node, p.Key, replica[p.Key], other, its[p.Key])
				}
			}
		}
	}
	return nil
}

// Snapshot checks that each snapshot is what the whole tasks committed by its time amount to, and that a
// restore leaves just that.
func Snapshot(h *History) error {
	for _, v := range h.Views {
		if err := h.at(hlc.Min(v.At, v.Horizon)).accounts(v.Holds, v.State, v.At); err != nil {
			return fmt.Errorf("%s, on node %d at the horizon %v, %w", v.What, v.Node, v.Horizon, err)
		}
	}
	for _, a := range h.inOrder(FateCommitted) {
		if a.Restores == nil {
			continue
		}
		want := h.at(*a.Restores).values
		for key, value := range h.at(a.Stamp).values {
			// Clients of kv are to be stopped for a restore, so nothing is promised of their keys.
			if value != want[key] && len(h.plainBetween(key, hlc.Stamp{}, endOfTime)) == 0 {
				return fmt.Errorf("%v leaves %s as %q, not %q", a, key, value, want[key])
			}
		}
	}
	return nil
}

// Guarded checks that no committed state breaks a predicate. Since every T_violate is
// one of those states, it checks that they were safe too.
func Guarded(h *History) error {
	m := h.newModel()
	for _, a := range h.inOrder(FateCommitted) {
		refused := maps.Clone(m.values)
		for _, w := range a.Refused {
			refused[w.Key] = w.Value
		}
		if a.Refused != nil && h.Forbidden(refused) == nil {
			return fmt.Errorf("%v lost its writes, though they break nothing", a)
		}
		m.apply(a)
		if err := h.Forbidden(m.values); err != nil {
			return fmt.Errorf("after %v: %w", a, err)
		}
	}
	return nil
}

// Final checks that no attempt that was reported as committed was rolled back, and that the store's record of
// progress names those attempts and no others.
func Final(h *History) error {
	for _, a := range h.inOrder(FateCommitted) {
		if a.RolledBack {
			return fmt.Errorf("%v committed, and was rolled back", a)
		}
	}
	done := h.at(endOfTime).done
	for _, tasks := range []map[Task]hlc.Stamp{done, h.Done} {
		for t := range tasks {
			if h.Jobs[t.Job].Named && h.Done[t] != done[t] {
				return fmt.Errorf("%v committed at %v, but the store has it done at %v", t, done[t], h.Done[t])
			}
		}
	}
	return nil
}

// Effects checks that an effect was called only for a commit, at most once, and just once in a process that lived.
func Effects(h *History) error {
	for _, a := range h.Attempts {
		if a.Restores != nil {
			continue
		}
		committed := a.Fate == FateCommitted && a.Refused == nil
		if a.Effects > 1 || a.Effects == 1 && !committed || a.Effects == 0 && committed && !h.Runs[a.Client.Run].CutShort {
			return fmt.Errorf("%v is %s, and its effect was called %d times", a, a.Fate, a.Effects)
		}
	}
	return nil
}

// Order checks that a transaction comes after all that had committed when it was called, and after those before it in
// its session; and that its caller was told the truth.
func Order(h *History) error {
	committed := map[Task]hlc.Stamp{}
	for _, a := range h.inOrder(FateCommitted) {
		if a.Refused == nil && a.Restores == nil {
			committed[a.Task] = a.Stamp
		}
	}
	for _, c := range h.Calls {
		stamp, did := committed[c.Task]
		switch {
		case did && c.Answer == FateFailed, !did && c.Answer == FateCommitted:
			return fmt.Errorf("%v was said to have %s; it committed: %v", c.Task, c.Answer, did)
		case c.Answer == FateCommitted && c.Effects != 1:
			return fmt.Errorf("%v returned after %d calls of its effect", c.Task, c.Effects)
		case did && !stamp.After(c.Began):
			return fmt.Errorf("%v committed at %v, before what had committed when it was called", c.Task, stamp)
		}
		for _, earlier := range h.Calls {
			follows := c.Session != 0 && earlier.Session == c.Session && earlier.Task.Job == c.Task.Job && earlier.Task.Number < c.Task.Number
			if did && follows && committed[earlier.Task].After(stamp) {
				return fmt.Errorf("%v took effect before %v of the same session", c.Task, earlier.Task)
			}
		}
	}
	return nil
}

// Clocks checks that no wrong clock has carried the serial order off with it, where right clocks
// could not follow. That it broke no other promise is for the other checkers to say.
func Clocks(h *History) error {
	for _, a := range h.inOrder(FateCommitted) {
		if ahead := a.Stamp.Time.Wall().Sub(h.Ended); ahead > time.Minute {
			return fmt.Errorf("%v committed with a stamp %v in the future", a.Task, ahead)
		}
	}
	return nil
}

// Undone checks that no replica holds an undone write, and no committed task has read one.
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
				return fmt.Errorf("%v committed after reading %s from the undone attempt %v", a.Task, r.Key, stamp)
			}
		}
	}
	return nil
}

// Selective checks that an attempt was undone only if no serial run explains its reads
// or it had a part in breaking a predicate, and that a client with no such attempt was
// not paused and redid nothing. It is for histories without plain writes, in which no
// server failed. Nothing is promised of a job whose own process did.
func Selective(h *History) error {
	involved, deleted, m := map[Client]bool{}, map[string]bool{}, h.newModel()
	// One absence looks like another, so a read of a key that was ever deleted may
	// have been stale without showing it.
	// And a write that went with a failed process may have stood, and been missed, until then.
	revoked := map[string]bool{}
	suspect := func(r Access) bool {
		return r.Value != m.values[r.Key] || r.Value == Absent && deleted[r.Key] || revoked[r.Key]
	}
	for _, a := range h.inOrder(FateCommitted, FateUndone) {
		switch {
		case a.Fate == FateCommitted:
			m.apply(a)
		case h.Exclusive:
			return fmt.Errorf("%v was undone, though it held its locks", a)
		case !a.Accused && !h.Jobs[a.Task.Job].Troubled && !slices.ContainsFunc(a.Reads, suspect):
			return fmt.Errorf("%v was undone, though its reads were fresh", a)
		default:
			involved[a.Client] = true
		}
		went := h.Jobs[a.Task.Job].Troubled || slices.ContainsFunc(a.Reads, func(r Access) bool { return revoked[r.Key] })
		for _, w := range a.Writes {
			deleted[w.Key] = deleted[w.Key] || w.Value == Absent
			revoked[w.Key] = a.Fate == FateUndone && (went || revoked[w.Key])
		}
	}
	for _, a := range h.inOrder(FateAbandoned) {
		tainted := slices.ContainsFunc(a.Reads, func(r Access) bool {
			// It has no stamp to judge its reads by, so any key of another's may be the cause.
			return slices.ContainsFunc(h.Attempts, func(other Attempt) bool {
				return other.Client != a.Client && slices.ContainsFunc(other.Writes, func(w Access) bool { return w.Key == r.Key })
			})
		})
		involved[a.Client] = involved[a.Client] || tainted || a.Accused || h.Jobs[a.Task.Job].Troubled
	}
	for _, a := range h.inOrder(FateAbandoned) {
		if !involved[a.Client] {
			return fmt.Errorf("%v had no part in any violation, yet redid %v", a.Client, a.Task)
		}
	}
	for _, client := range h.Paused {
		if !involved[client] && !h.Jobs[h.Runs[client.Run].Job].Troubled {
			return fmt.Errorf("%v had no part in any violation, yet was paused", client)
		}
	}
	return nil
}

// Progress checks that nothing was left open, and that each run which returned nil saw its job finished.
func Progress(h *History) error {
	if open := h.inOrder(FateOpen); len(open) > 0 {
		return fmt.Errorf("%v was neither committed nor undone", open[0])
	}
	for i, run := range h.Runs {
		m := h.at(run.Began)
		finished := m.finished(run.Job)
		for _, a := range h.inOrder(FateCommitted) {
			if !finished && a.Stamp.After(run.Began) && !a.Stamp.After(run.Ended) { // a restore may take it back again
				m.apply(a)
				finished = m.finished(run.Job)
			}
		}
		if run.Succeeded && !finished {
			return fmt.Errorf("run %d returned nil, though some task of job %d had not committed", i, run.Job)
		}
	}
	return nil
}
