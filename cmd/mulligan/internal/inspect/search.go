package inspect

import (
	"iter"
	"slices"
	"strconv"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// OfTask returns those of all that undid an attempt of a task. One that has a name is not found by its number, which
// could be another's name.
func OfTask(all iter.Seq2[runtime.Rollback, error], task string) iter.Seq2[runtime.Rollback, error] {
	return where(all, func(r runtime.Rollback) bool {
		return slices.ContainsFunc(r.Undone, func(a runtime.UndoneAttempt) bool {
			return a.TaskName == task || a.TaskName == "" && a.Task >= 0 && strconv.Itoa(a.Task) == task
		})
	})
}

// OfKey returns those of all that have key in a witness, or undid a write to it. Its history tells of the
// writes that a record does not list.
func OfKey(all iter.Seq2[runtime.Rollback, error], key string, history []kv.Revision) iter.Seq2[runtime.Rollback, error] {
	inWitness := func(v monitor.Violation) bool {
		return v.Witness.Stale != nil && v.Witness.Stale.Key == key ||
			slices.ContainsFunc(v.Witness.Cut, func(h monitor.Holding) bool { return h.Key == key })
	}
	wrote := func(a runtime.UndoneAttempt) bool { return slices.Contains(a.Keys, key) }
	open := undoneAmong(history)
	return where(all, func(r runtime.Rollback) bool {
		return len(open.claim(r)) > 0 || slices.ContainsFunc(r.Violations, inWitness) || slices.ContainsFunc(r.Undone, wrote)
	})
}

func where(all iter.Seq2[runtime.Rollback, error], matches func(runtime.Rollback) bool) iter.Seq2[runtime.Rollback, error] {
	return func(yield func(runtime.Rollback, error) bool) {
		for r, err := range all {
			if (err != nil || matches(r)) && !yield(r, err) {
				return
			}
		}
	}
}

// unclaimed are the stamps of undone writes whose rollback has yet to be met.
type unclaimed map[hlc.Stamp]bool

func undoneAmong(history []kv.Revision) unclaimed {
	u := unclaimed{}
	for _, v := range history {
		if v.Fate == snapshot.Undone {
			u[v.Stamp] = true
		}
	}
	return u
}

// claim takes out those that r undid. Rollbacks must come oldest first, since a later fence may cover them again.
func (u unclaimed) claim(r runtime.Rollback) map[hlc.Stamp]Provenance {
	claimed := map[hlc.Stamp]Provenance{}
	for _, a := range r.Undone {
		if u[a.Stamp] {
			claimed[a.Stamp] = Provenance{&runtime.Task{Job: r.Job, Number: a.Task, Name: a.TaskName}, r.ID}
			delete(u, a.Stamp)
		}
	}
	for _, fence := range r.Fences {
		for stamp := range u {
			if fence.Covers(stamp) {
				claimed[stamp] = Provenance{Rollback: r.ID}
				delete(u, stamp)
			}
		}
	}
	return claimed
}
