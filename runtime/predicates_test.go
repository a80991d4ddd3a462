package runtime

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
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
	long(t)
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

// moving fills a/, and returns a job whose tasks each move one item from there to b/.
func moving(t *testing.T, c *Cluster, items int, think time.Duration) Job {
	keys := func(item int) (from, to string) { return "a/" + strconv.Itoa(item), "b/" + strconv.Itoa(item) }
	mustRun(t, c, Job{Tasks: items, Run: func(tx *Tx, item int) error {
		from, _ := keys(item)
		return raise(from)(tx)
	}})
	return Job{
		Name: "moving", Tasks: items, Options: Options{Resume: true},
		Predicates: []monitor.Predicate{monitor.Never("never both", monitor.Equal("a/{item}", "1"), monitor.Equal("b/{item}", "1"))},
		Run: func(tx *Tx, item int) error {
			time.Sleep(think)
			from, to := keys(item)
			tx.Delete(from)
			return raise(to)(tx)
		},
	}
}

func TestAtomicMoveIsNotAccused(t *testing.T) {
	for _, nodes := range []int{3, 5} {
		synctest.Test(t, func(t *testing.T) {
			c := start(t, Config{Store: kv.Config{Nodes: nodes, Network: kv.Global()}})
			if s := mustRun(t, c, moving(t, c, 60, 0)); s.Attempts != 60 || s.Violations != 0 || countPresent(t, c, "b/") != 60 {
				t.Errorf("on %d nodes: %+v", nodes, s)
			}
		})
	}
}

// Tasks are moving items while a second process, which is slow to read the store, checks the state that it starts from.
func TestSlowProcessFindsThePredicateKept(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := moving(t, c, 600, 20*time.Millisecond)
		var far sync.Map
		stage(t, c, delay("the second process's scans", 300*time.Millisecond, func(from, _ transport.Addr, m transport.Message) bool {
			_, slow := far.Load(from)
			return slow && m.Kind() == wire.KindScan
		}))
		ended := launch(t.Context(), c, job)
		time.Sleep(time.Second)
		second := mustRun(t, as(c, quorum.Process{Opened: func(a transport.Addr) { far.Store(a, true) }}), job)
		if second.Earlier == 0 || second.Tasks == 0 {
			t.Errorf("the second did not join in mid-job: %+v", second)
		}
		if first := <-ended; first.err != nil || first.Tasks+second.Tasks != 600 || first.Violations+second.Violations != 0 {
			t.Errorf("the first did %+v, and the second %+v", first, second)
		}
	})
}

// The other half of the violation is a plain write, which the coordinator never hears of.
func TestCutWithAPlainWriteIsRolledBack(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		plain, write := plainClient(t, c, kv.ClientConfig{W: 3}), secondThoughts()
		put := sync.OnceValue(func() error { return plain.Put(t.Context(), "x", []byte("1")) })
		job := one(func(tx *Tx) error { return errors.Join(put(), write(tx)) })
		job.Predicates = notBoth
		if s := mustRun(t, c, job); s.Rollbacks != 1 || s.Violations != 1 {
			t.Errorf("summary: %+v", s)
		}
		wantValue(t, c, "y", "2")
	})
}

// While a job runs, somebody without its predicate changes the other key. The monitors of cuts hear of it too late.
func TestJobsPredicateSeesOtherWriters(t *testing.T) {
	writers := map[string]func(*testing.T, *Cluster, func(*Tx) error){
		"a transaction": func(t *testing.T, c *Cluster, run func(*Tx) error) { mustDo(t, c.Do(t.Context(), run)) },
		"another job":   func(t *testing.T, c *Cluster, run func(*Tx) error) { mustRun(t, c, one(run)) },
	}
	for name, write := range writers {
		for _, x := range []int{0, 1} {
			t.Run(fmt.Sprintf("%s sets x to %d", name, x), func(t *testing.T) {
				onGlobal(t, func(t *testing.T, c *Cluster) {
					mustRun(t, c, one(func(tx *Tx) error { putInt(tx, "x", 1-x); return nil }))
					changed := false
					job := one(func(tx *Tx) error {
						if !changed {
							changed = true
							clock := newScript()
							mustDrop(t, c, func(_, _ transport.Addr, m transport.Message) bool {
								return m.Kind() == wire.KindBatch && clock.between(0, 3)
							})
							write(t, c, func(tx *Tx) error { putInt(tx, "x", x); return nil })
						}
						return raise("y")(tx)
					})
					job.Predicates, job.Clients = notBoth, 1
					_, err := c.Run(t.Context(), job)
					if _, broken := errors.AsType[*PredicateError](err); broken != (x == 1) {
						t.Errorf("the job gave %v", err)
					}
					wantValue(t, c, "y", []string{"1", ""}[x])
				})
			})
		}
	}
}
