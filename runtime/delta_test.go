package runtime

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

func TestAddMinAndMaxNeverConflict(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		const tasks = 30_000
		mustDo(t, plainClient(t, c, kv.ClientConfig{W: 3}).Put(t.Context(), "sum", []byte("7")))
		summary := mustRun(t, c, Job{Tasks: tasks, Run: func(tx *Tx, task int) error {
			tx.Add("sum", int64(task))
			tx.Min("least", int64(task-5))
			tx.Max("most", int64(task))
			tx.Add("all", 3) // and so rises by 3 as far as 1,000
			tx.Min("all", 1000)
			tx.Max("all", 10)
			return nil
		}})
		if summary.Rollbacks != 0 || summary.Attempts != tasks {
			t.Errorf("%+v", summary)
		}
		for key, want := range map[string]int{"sum": 7 + tasks*(tasks-1)/2, "least": -5, "most": tasks - 1, "all": 1000} {
			wantValue(t, c, key, fmt.Sprint(want))
		}
	})
}

func TestArithmeticHasAResultForEveryValue(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		for i, step := range []struct {
			old  string
			do   func(tx *Tx, key string)
			want string
		}{
			{"", func(tx *Tx, key string) { tx.Add(key, -4) }, "-4"},
			{"", func(tx *Tx, key string) { tx.Min(key, 4) }, "4"},
			{"", func(tx *Tx, key string) { tx.Max(key, -4) }, "-4"},
			{"5", func(tx *Tx, key string) { tx.Add(key, math.MaxInt64) }, "9223372036854775807"},
			{"-5", func(tx *Tx, key string) { tx.Add(key, math.MinInt64) }, "-9223372036854775808"},
			{"five", func(tx *Tx, key string) { tx.Add(key, 1) }, "five"},
			{"1.5", func(tx *Tx, key string) { tx.Max(key, 9) }, "1.5"},
			{"5", func(tx *Tx, key string) { tx.Add(key, 1); tx.Min(key, 3); tx.Add(key, 1) }, "4"},
			{"5", func(tx *Tx, key string) { tx.Add(key, 1); putInt(tx, key, 1); tx.Add(key, 1) }, "2"},
			{"5", func(tx *Tx, key string) { tx.Delete(key); tx.Add(key, 1) }, "1"},
		} {
			for _, reads := range []bool{false, true} {
				key, seen := fmt.Sprint(i, reads), []byte(step.want)
				if step.old != "" {
					mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Put(key, []byte(step.old)); return nil }))
				}
				mustDo(t, c.Do(t.Context(), func(tx *Tx) (err error) {
					if step.do(tx, key); reads {
						seen, err = tx.Get(key)
					}
					return err
				}))
				if wantValue(t, c, key, step.want); string(seen) != step.want {
					t.Errorf("step %d read %q", i, seen)
				}
			}
		}
	})
}

// Region 2 has the newest addition, its own, but not yet the one from region 1 before it.
func TestReaderThatMissedAnEarlierAdditionIsRolledBack(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		sites := warm(t, c)
		for _, region := range []int{1, 2} {
			sites[region].NewSession().Go(t.Context(), func(tx *Tx) error { tx.Add("n", int64(region)); return nil })
			time.Sleep(10 * time.Millisecond)
		}
		if wantCount(t, sites[2], 3); c.Transactions().Rollbacks == 0 {
			t.Error("nothing was rolled back")
		}
	})
}

func TestAdditionsAreUndoneAndSnapshotted(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := counter(12)
		job.Run = func(tx *Tx, _ int) error { tx.Add("sum", 1); return increment(tx) }
		if summary := mustRun(t, c, job); summary.Rollbacks == 0 {
			t.Errorf("%+v", summary)
		}
		archive := c.Store().Archive()
		defer archive.Close()
		committed := 0
		for _, r := range must(archive.History(t.Context(), "sum")) {
			if r.Fate == "undone" && string(r.Value) == "add 1" {
				continue
			}
			committed++
			var state []string
			for item, err := range must(archive.At(t.Context(), r.Stamp)).Scan(t.Context(), "") {
				mustDo(t, err)
				state = append(state, string(item.Value))
			}
			if got, want := fmt.Sprint(state, string(r.Value)), fmt.Sprintf("[%d %d]%d", committed, committed, committed); got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		}
		if committed != 12 {
			t.Errorf("%d additions committed", committed)
		}
	})
}

func TestAdditionAnswersToPredicates(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := Job{Tasks: 5, Predicates: []monitor.Predicate{monitor.Never("over", monitor.Compare("n", monitor.OpGreater, 3))}}
		job.Run = func(tx *Tx, _ int) error { tx.Add("n", 1); return nil }
		_, err := c.Run(t.Context(), job)
		if _, ok := errors.AsType[*PredicateError](err); !ok {
			t.Errorf("got %v", err)
		}
		wantValue(t, c, "n", "3")
	})
}

// A plain write reaches each replica at another point among the additions.
func TestReplicasAgreeOnAdditionsAmongPlainWrites(t *testing.T) {
	long(t)
	for seed := range uint64(5) {
		synctest.Test(t, func(t *testing.T) {
			network := kv.Global()
			network.Skew = 300 * time.Millisecond
			c, r := start(t, Config{Store: kv.Config{Network: network, Seed: seed}}), rand.New(rand.NewPCG(seed, 0))
			writer := plainClient(t, c, kv.ClientConfig{Region: r.IntN(3), R: 1, W: 1 + r.IntN(3)})
			var writing sync.WaitGroup
			writing.Go(func() {
				for i := range 3 {
					time.Sleep(time.Duration(r.IntN(600)) * time.Millisecond)
					_ = writer.Put(t.Context(), "n", fmt.Append(nil, 1000*(i+1)))
				}
			})
			mustRun(t, c, Job{Tasks: 60, Run: func(tx *Tx, _ int) error {
				time.Sleep(100 * time.Millisecond)
				tx.Add("n", 1)
				return nil
			}})
			writing.Wait()
			time.Sleep(time.Second)
			archive := c.Store().Archive()
			defer archive.Close()
			history := must(archive.History(t.Context(), "n"))
			added := slices.IndexFunc(history, func(r kv.Revision) bool { return !wire.Plain(r.Stamp) })
			if !slices.ContainsFunc(history[added:len(history)-1], func(r kv.Revision) bool { return wire.Plain(r.Stamp) }) {
				t.Errorf("not staged: with seed %d, no plain write came among the additions", seed)
			}
			for _, r := range history {
				if v, err := must(archive.At(t.Context(), r.Stamp)).Verify(t.Context()); err != nil || v.Differing > 0 {
					t.Fatalf("seed %d, at %v: %+v, %v", seed, r.Stamp, v, err)
				}
			}
			wantValue(t, c, "n", string(must(writer.Get(t.Context(), "n")).Value))
		})
	}
}

// A reader has been found fresh, and waits for the horizon behind a neighbour's write to another key. The write that it
// read is final by the time that the neighbour is expelled.
func TestExpulsionSparesReaderOfACommittedDelta(t *testing.T) {
	for name, write := range map[string]func(*Tx){
		"put": func(tx *Tx) { putInt(tx, "n", 1) },
		"add": func(tx *Tx) { tx.Add("n", 1) },
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				n := newNeighbour(c)
				var cut atomic.Bool
				stage(t, c,
					lose("what the frozen neighbour sends and hears", func(from, to transport.Addr, m transport.Message) bool {
						_, sends := n.addrs.Load(from)
						_, hears := n.addrs.Load(to)
						return (sends || hears) && n.frozen.Load() && m.Kind() != wire.KindHangup
					}),
					lose("the neighbour's write to node 2", func(from, to transport.Addr, m transport.Message) bool {
						_, sends := n.addrs.Load(from)
						return sends && cut.Load() && to == transport.Node(2) && m.Kind() == wire.KindRequest
					}).withDetours(),
				)
				gate, ended := make(chan struct{}), make(chan struct{})
				go func() {
					defer close(ended)
					ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
					defer cancel()
					_, _ = n.Run(ctx, Job{Tasks: 1, Options: Options{Clients: 1}, Run: func(tx *Tx, _ int) error {
						<-gate
						putInt(tx, "theirs", 1)
						return nil
					}})
				}()
				time.Sleep(time.Second)
				wantCount(t, c, 0)
				cut.Store(true)

				c.NewSession().Go(t.Context(), func(tx *Tx) error { write(tx); return nil })
				time.Sleep(20 * time.Millisecond)
				close(gate)
				time.Sleep(20 * time.Millisecond)
				time.AfterFunc(time.Second, n.freeze)
				var seen []int
				began := time.Now()
				mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
					value, err := getInt(tx)
					seen = append(seen, value)
					return err
				}))
				if !n.frozen.Load() {
					t.Errorf("not staged: the reader committed after %v, before the neighbour froze", time.Since(began))
				}
				wantRollbackFor(t, c, "lease-expired")
				if len(seen) != 1 {
					t.Errorf("the reader's attempts saw %v in %v", seen, time.Since(began))
					for _, r := range rollbacksOf(t, c) {
						t.Logf("rollback for %s undid %v", r.Predicate, r.Undone)
					}
				}
				n.frozen.Store(false)
				cut.Store(false)
				<-ended
			})
		})
	}
}

// Node 2 is late with task 0's addition, and has task 1's. Task 2 reads a majority under its lock, and both answers have task 1's stamp.
func TestSequentialJobWithDeltasIsNeverStale(t *testing.T) {
	for name, add := range map[string]func(*Tx) error{"put": increment, "add": func(tx *Tx) error { tx.Add("n", 1); return nil }} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				script := newScript()
				stage(t, c,
					lose("task 0's write to node 2", func(from, to transport.Addr, m transport.Message) bool {
						return clientIn(0, from) && to == transport.Node(2) && m.Kind() == wire.KindRequest && script.between(1.5, 6)
					}).withDetours(),
				)
				var seen []int
				s := mustRun(t, c, Job{
					Tasks: 3, First: []int{0}, Options: Options{Mode: Sequential, Clients: 3},
					Place: func(task, _ int) int { return min(2*task, 2) },
					Keys: func(task int) Keys {
						if task == 2 {
							return Keys{Reads: []string{"n"}}
						}
						return Keys{Reads: []string{"n"}, Writes: []string{"n"}}
					},
					Run: func(tx *Tx, task int) error {
						if task == 2 {
							if len(seen) == 0 && !script.between(2, 6) {
								t.Error("not staged: node 2 is no longer late when task 2 reads")
							}
							n, err := getInt(tx)
							seen = append(seen, n)
							return err
						}
						script.until(2)
						tx.Schedule(task + 1)
						return add(tx)
					},
				})
				if wantValue(t, c, "n", "2"); s.Violations != 0 {
					t.Errorf("task 2 saw %v, and %+v", seen, s)
				}
			})
		})
	}
}
