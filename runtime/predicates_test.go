package runtime

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/monitor"
)

var notBoth = []monitor.Predicate{monitor.Never("not-both", monitor.Equal("x", "1"), monitor.Equal("y", "1"))}

func raise(key string) func(*Tx) error {
	return func(tx *Tx) error { putInt(tx, key, 1); return nil }
}

// secondThoughts sets y to 1 on its first attempt only. It reads nothing, so nothing
// but the predicate can catch it.
func secondThoughts() func(*Tx) error {
	var attempts atomic.Int64
	return func(tx *Tx) error { putInt(tx, "y", int(attempts.Add(1))); return nil }
}

func TestViolatedPredicateIsRolledBack(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, one(raise("x")))
		job := one(secondThoughts())
		job.Predicates = notBoth
		if summary := mustRun(t, c, job); summary.Rollbacks != 1 {
			t.Errorf("summary: %+v", summary)
		}
		wantValue(t, c, "y", "2")
		r := rollbacksOf(t, c)[0]
		if cut := r.Violations[0].Witness.Cut; r.Predicate != "not-both" || len(cut) != 2 || cut[1].Stamp != r.Undone[0].Stamp || cut[1].Node != 0 {
			t.Errorf("rollback for %s: %v", r.Predicate, r.Violations[0].Witness)
		}
	})
}

func TestPredicateIsOnlyReportedWithRollbackOff(t *testing.T) {
	for _, mode := range []Mode{Optimistic, Sequential} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			var seen atomic.Int64
			job := race(raise("x"), raise("y"))
			job.Predicates, job.Mode, job.Rollback = notBoth, mode, Off
			job.OnViolation = func(monitor.Violation) { seen.Add(1) }
			if summary := mustRun(t, c, job); summary.Attempts != 2 || seen.Load() == 0 || summary.Violations != int(seen.Load()) {
				t.Errorf("%s: %d callbacks, and %+v", mode, seen.Load(), summary)
			}
			wantValue(t, c, "y", "1")
		})
	}
}

func TestPredicateThatNoSerialRunKeepsFailsTheJob(t *testing.T) {
	for _, mode := range []Mode{Optimistic, Locked, Sequential} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			began := time.Now()
			_, err := c.Run(t.Context(), Job{
				Tasks:      2000,
				Run:        func(tx *Tx, task int) error { return raise([]string{"x", "y"}[task%2])(tx) },
				Keys:       func(task int) Keys { return Keys{Writes: []string{"x", "y"}[task%2:][:1]} },
				Predicates: notBoth,
				Options:    Options{Mode: mode},
			})
			if _, ok := errors.AsType[*PredicateError](err); !ok || !strings.Contains(err.Error(), `alone: x = "1" and y = "1"`) {
				t.Errorf("%s: got %v", mode, err)
			}
			if took := time.Since(began); took > 2*time.Minute {
				t.Errorf("%s: it took %v of virtual time to give up", mode, took)
			}
		})
	}
}

func TestPredicateBrokenFromTheStartFailsTheJob(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, race(raise("x"), raise("y")))
		job := counter(5)
		job.Predicates = notBoth
		summary, err := c.Run(t.Context(), job)
		if broken, ok := errors.AsType[*PredicateError](err); !ok || broken.Task != -1 || summary.Attempts != 0 {
			t.Errorf("got %v after %d attempts", err, summary.Attempts)
		}
	})
}

func TestLockedModeDetectsTwoHolders(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := declared(counter(12))
		job.Mode = Locked
		mustRun(t, c, job)
		wantValue(t, c, "n", "12")
		i := slices.IndexFunc(rollbacksOf(t, c), func(r Rollback) bool { return r.Predicate == MutualExclusion })
		if i < 0 {
			t.Fatal("no rollback for mutual exclusion")
		}
		cut := rollbacksOf(t, c)[i].Violations[0].Witness.Cut
		if !strings.HasPrefix(cut[0].Key, "n locked by client ") || cut[0].Key == cut[1].Key {
			t.Errorf("witness: %+v", cut)
		}
	})
}
