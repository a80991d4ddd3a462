package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

// Serial checks that the committed tasks of all jobs give the result of running them one at a
// time in stamp order, each once and whole: every read, and every replica's final state.
func Serial(h *History) error {
	m := h.newModel()
	for _, a := range h.inOrder(FateCommitted) {
		if a.isTask() && !m.done[a.Task].IsZero() {
			return fmt.Errorf("%v committed twice", a.Task)
		} else if len(a.Unsent) > 0 {
			return fmt.Errorf("%v committed without its writes of %v", a, a.Unsent)
		}
		for _, r := range a.Reads {
			if _, ok := m.version(r, a.Stamp); !ok {
				return fmt.Errorf("%v read %s as %q, but a serial run has %q", a, r.Key, r.Value, m.values[r.Key])
			}
		}
		m.apply(a)
		for _, sum := range a.Sums {
			if _, ok := m.version(sum, a.Stamp); !ok && a.Refused == nil {
				return fmt.Errorf("%v read its sum of %s as %q, but a serial run has %q", a, sum.Key, sum.Value, m.values[sum.Key])
			}
		}
	}
	for node, replica := range h.Replicas {
		if err := m.accounts(func(key string) bool { return h.Holds(node, key) }, replica, endOfTime); err != nil {
			return fmt.Errorf("node %d %w", node, err)
		}
	}
	return nil
}

// Plain checks that no task overwrote a key that it had read, unaware of a plain write that a majority had
// acknowledged, and that each replica ends with the last.
func Plain(h *History) error {
	m := h.newModel()
	for _, a := range h.inOrder(FateCommitted) {
		for _, r := range a.Reads {
			version, _ := m.version(r, a.Stamp)
			overwrites := slices.ContainsFunc(a.Writes, func(w Access) bool { return w.Key == r.Key })
			for _, p := range h.plainBetween(r.Key, version, a.Stamp) {
				if overwrites && p.acknowledgedBefore(a) {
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

// Snapshot checks that each snapshot is what the whole tasks committed by its time amount to, and lacks none that had
// been acknowledged; that a replay skips no commit; and that a restore leaves just what its snapshot has.
func Snapshot(h *History) error {
	for _, r := range h.Replays {
		for _, a := range h.inOrder(FateCommitted) {
			inside := a.Stamp.After(r.Start) && !a.Stamp.After(r.End) && a.Restores == nil && len(a.changes()) > 0
			if inside && !slices.Contains(r.Stamps, a.Stamp) {
				return fmt.Errorf("the replay from %v to %v skips %v", r.Start, r.End, a)
			}
		}
	}
	for _, v := range h.Views {
		if err := h.checkView(v); err != nil {
			return err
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

func (h *History) checkView(v View) error {
	for _, a := range h.inOrder(FateCommitted) {
		if a.Stamp.After(hlc.Min(v.At, v.Horizon)) && !a.Stamp.After(v.Acknowledged) && len(a.changes()) > 0 {
			return fmt.Errorf("%s, at the horizon %v, lacks %v, though %v had been acknowledged", v.What, v.Horizon, a, v.Acknowledged)
		}
	}
	if err := h.at(hlc.Min(v.At, v.Horizon)).accounts(v.Holds, v.State, v.At); err != nil {
		return fmt.Errorf("%s, on node %d at the horizon %v, %w", v.What, v.Node, v.Horizon, err)
	}
	return nil
}

// Guarded checks that no committed state breaks a predicate. Since every T_violate is
// one of those states, it checks that they were safe too.
func Guarded(h *History) error {
	m := h.newModel()
	for _, a := range h.inOrder(FateCommitted) {
		if a.Refused != nil {
			otherwise := h.at(a.Stamp)
			otherwise.apply(*a.Refused)
			if h.Forbidden(otherwise.values) == nil {
				return fmt.Errorf("%v lost its writes, though they break nothing", a)
			}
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
		if !a.isTask() {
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
// its session; that one in doubt does not come after its repeat; and that its caller was told the truth.
func Order(h *History) error {
	committed := map[Task]hlc.Stamp{}
	for _, a := range h.inOrder(FateCommitted) {
		if a.Refused == nil && a.isTask() {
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
		case did && c.Repeats != nil && committed[*c.Repeats].After(stamp):
			return fmt.Errorf("%v committed after its repeat had found it missing", *c.Repeats)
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
