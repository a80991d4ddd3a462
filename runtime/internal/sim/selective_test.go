package sim

import (
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
)

// Selective checks that an attempt was undone only if no serial run explains its reads, it followed one that was undone,
// or it had a part in breaking a predicate; and that a client with no such attempt was not paused and redid nothing. It
// is for histories without plain writes, in which no server failed. Nothing is promised of a job whose own process did.
func Selective(h *History) error {
	involved, deleted, m := map[Client]bool{}, map[string]bool{}, h.newModel()
	// One absence looks like another, so a read of a key that was ever deleted may
	// have been stale without showing it.
	// And a write that went with a failed process may have stood, and been missed, until then.
	revoked := map[string]bool{}
	suspect := func(r Access) bool {
		return r.Value != m.values[r.Key] || r.Value == Absent && deleted[r.Key] || revoked[r.Key]
	}
	// A transaction may have found a key absent that has since been written.
	createdLate := func(a Attempt) bool {
		return a.Transaction && slices.ContainsFunc(a.Writes, func(w Access) bool {
			mayHaveBeenAbsent := deleted[w.Key] || h.at(h.called(a)).values[w.Key] == Absent
			return w.Value != Absent && mayHaveBeenAbsent && suspect(Access{w.Key, Absent})
		})
	}
	for _, a := range h.inOrder(FateCommitted, FateUndone) {
		troubled := h.Jobs[a.Task.Job].Troubled
		switch {
		case a.Fate == FateCommitted:
			m.apply(a)
		case h.Exclusive:
			return fmt.Errorf("%v was undone, though it held its locks", a)
		case a.Accused, troubled, slices.ContainsFunc(a.Reads, suspect), createdLate(a), h.followsUndone(a):
			involved[a.Client] = true
		default:
			return fmt.Errorf("%v was undone, though its reads were fresh", a)
		}
		// Whatever depends on a failed process's attempt goes with it.
		went := troubled || slices.ContainsFunc(a.Reads, func(r Access) bool { return revoked[r.Key] }) ||
			h.anyTroubled() && (a.Accused || createdLate(a) || h.followsUndone(a))
		for _, w := range a.changes() {
			deleted[w.Key] = deleted[w.Key] || w.Value == Absent
			revoked[w.Key] = a.Fate == FateUndone && (went || revoked[w.Key])
		}
	}
	abandoned := h.inOrder(FateAbandoned)
	for _, a := range abandoned {
		if a.Accused || h.Jobs[a.Task.Job].Troubled || h.contested(a) || h.followsUndone(a) {
			involved[a.Client] = true
		}
	}
	for _, a := range abandoned {
		if !involved[a.Client] && !a.Hasty {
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

// called returns the horizon when a's transaction was called. Its rows may have been fetched at any time since.
func (h *History) called(a Attempt) hlc.Stamp {
	if i := slices.IndexFunc(h.Calls, func(c Call) bool { return c.Task == a.Task }); i >= 0 {
		return h.Calls[i].Began
	}
	return a.Began
}

func (h *History) anyTroubled() bool {
	return slices.ContainsFunc(h.Jobs, func(j Job) bool { return j.Troubled })
}

// followsUndone reports whether a task that a follows had an attempt undone, before a if a has a stamp.
func (h *History) followsUndone(a Attempt) bool {
	return slices.ContainsFunc(h.Attempts, func(other Attempt) bool {
		return other.Fate == FateUndone && slices.Contains(a.Follows, other.Task) && (a.Stamp.IsZero() || other.Stamp.Before(a.Stamp))
	})
}

// contested reports whether an attempt that was given up may have met another's write. It has no stamp to judge its reads
// by, so any key that another wrote may be the cause. That goes for the keys that it wrote too, for which it needs a claim or a turn.
// Transactions also meet those of their own client.
func (h *History) contested(a Attempt) bool {
	used := slices.Concat(a.Reads, a.Writes)
	return slices.ContainsFunc(h.Attempts, func(other Attempt) bool {
		rival := other.Client != a.Client || a.Transaction && other.Task != a.Task
		return rival && slices.ContainsFunc(other.changes(), func(w Access) bool {
			return slices.ContainsFunc(used, func(u Access) bool { return u.Key == w.Key })
		})
	})
}
