package runtime

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// declared returns job with its use of the counter declared.
func declared(job Job) Job {
	job.Keys = func(int) Keys { return Keys{Reads: []string{"n"}, Writes: []string{"n"}} }
	return job
}

func TestSequentialNeedsNoRollback(t *testing.T) {
	long(t)
	for _, q := range []struct{ nodes, n, r, w int }{{2, 2, 1, 2}, {3, 3, 1, 3}, {3, 3, 2, 2}, {5, 5, 1, 5}, {5, 3, 2, 2}} {
		for name, job := range map[string]Job{"keys": declared(counter(12)), "one lock": counter(12)} {
			t.Run(fmt.Sprintf("%+v %s", q, name), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					network := kv.Global()
					network.Jitter, network.Skew = 40*time.Millisecond, 500*time.Millisecond
					c := start(t, Config{Store: kv.Config{Nodes: q.nodes, Replicas: q.n, Network: network}})
					job.Options = Options{Mode: Sequential, R: q.r, W: q.w}
					if summary := mustRun(t, c, job); summary.Attempts != 12 {
						t.Errorf("%d attempts", summary.Attempts)
					}
					wantValue(t, c, "n", "12")
				})
			})
		}
	}
}

func TestSequentialRefusesWhatItCannotKeepSafe(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := declared(one(raise("other")))
		job.Mode = Sequential
		if _, err := c.Run(t.Context(), job); err == nil || !strings.Contains(err.Error(), `writes "other", which Job.Keys does not declare`) {
			t.Errorf("got %v", err)
		}
		for _, q := range [][2]int{{1, 2}, {3, 1}} {
			job.R, job.W = q[0], q[1]
			if _, err := c.Run(t.Context(), job); !errors.Is(err, kv.ErrConfig) {
				t.Errorf("R=%d W=%d: got %v", job.R, job.W, err)
			}
		}
	})
}

// countFlags counts the requests that raise or lower a flag.
func countFlags(c *Cluster) *atomic.Int64 {
	var flags atomic.Int64
	drop(c, func(_, _ transport.Addr, m transport.Message) bool {
		if r, ok := m.(*wire.Request); ok && len(r.Final) > 0 && strings.HasPrefix(r.Final[0].Key, wire.LockPrefix) {
			flags.Add(1)
		}
		return false
	})
	return &flags
}

func TestNoLockWhereNoOtherClientCanConflict(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		flags, job := countFlags(c), declared(counter(5))
		job.Mode, job.Place = Sequential, func(int, int) int { return 4 }
		mustRun(t, c, job)
		if wantValue(t, c, "n", "5"); flags.Load() != 0 {
			t.Errorf("%d lock requests", flags.Load())
		}
	})
}

func TestLocksAreFreedHoweverAnAttemptEnds(t *testing.T) {
	for name, end := range map[string]func(*Tx, context.CancelFunc) error{
		"error":  func(*Tx, context.CancelFunc) error { return errors.New("no") },
		"panic":  func(*Tx, context.CancelFunc) error { panic("no") },
		"cancel": func(_ *Tx, cancel context.CancelFunc) error { cancel(); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				// While this job is registered, no flag is old enough to be ignored.
				stay, leave := context.WithCancel(t.Context())
				var staying sync.WaitGroup
				staying.Go(func() { _, _ = c.Run(stay, one(func(tx *Tx) error { <-tx.Context().Done(); return nil })) })
				defer staying.Wait()
				defer leave()

				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				job := declared(Job{Tasks: 6, Run: func(tx *Tx, _ int) error { return end(tx, cancel) }, Options: Options{Mode: Sequential}})
				if _, err := c.Run(ctx, job); err == nil {
					t.Fatal("the job did not fail")
				}
				job.Run = counter(0).Run
				mustRun(t, c, job)
				if wantValue(t, c, "n", "6"); len(rollbacksOf(t, c)) > 0 {
					t.Error("it took the end of an epoch")
				}
			})
		})
	}
}

// Client 0 writes, asks for the lock again and backs off. Node 2 hears only of the backing
// off, and then answers client 1, which node 0 had answered before the write.
func TestLoweredFlagDoesNotHideAMissedWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
		clock := newScript()
		// early returns m if it is one of the first requests that raise or lower a flag, and otherwise an empty request.
		early := func(m transport.Message) *wire.Request {
			if r, ok := m.(*wire.Request); ok && len(r.Final) > 0 && clock.between(0, 0.15) {
				return r
			}
			return &wire.Request{}
		}
		stage(t, c,
			delay("client 0's write to node 2", 150*time.Millisecond, func(from, to transport.Addr, m transport.Message) bool {
				return from.Region == 0 && to.ID == 2 && len(early(m).Tentative) > 0
			}),
			delay("client 1's read from node 1", 120*time.Millisecond, func(from, to transport.Addr, m transport.Message) bool {
				return from.Region == 1 && to.ID == 1 && len(early(m).Reads) > 0
			}),
			delay("client 1's read from node 2", 60*time.Millisecond, func(from, to transport.Addr, m transport.Message) bool {
				return from.Region == 1 && to.ID == 2 && len(early(m).Reads) > 0
			}),
		)
		const idler = 2
		mustRun(t, c, Job{
			Tasks:   4,
			Options: Options{Mode: Sequential, Clients: 2},
			Keys: func(task int) Keys {
				if task == idler {
					return Keys{}
				}
				return Keys{Reads: []string{"n"}, Writes: []string{"n"}}
			},
			Run: func(tx *Tx, task int) error {
				if time.Sleep([]time.Duration{30, 0, 10, 0}[task] * time.Millisecond); task == idler {
					return nil
				}
				return increment(tx)
			},
		})
		wantValue(t, c, "n", "3")
	})
}
