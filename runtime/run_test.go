package runtime

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func TestEveryTaskInConflictStillFinishes(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := counter(40)
		job.Clients = 12
		mustRun(t, c, job)
		wantValue(t, c, "n", "40")
	})
}

// A far client can never read the present value of a key that a near one keeps
// writing. It gets through only by running alone.
func TestStarvedTaskRunsAlone(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		const writers = 2000
		var committed, before atomic.Int64
		mustRun(t, c, Job{
			Tasks: writers + 1,
			Place: func(task, _ int) int { return task / writers * 2 },
			Run: func(tx *Tx, task int) error {
				if task < writers {
					time.Sleep(5 * time.Millisecond)
				}
				return increment(tx)
			},
			Options: Options{Clients: 3, OnEvent: func(e Event) {
				if e.Kind == Committed && e.Task == writers {
					before.Store(committed.Load())
				} else if e.Kind == Committed {
					committed.Add(1)
				}
			}},
		})
		wantValue(t, c, "n", strconv.Itoa(writers+1))
		if before.Load() > writers/2 {
			t.Errorf("the far task got through only after %d of its rival's %d", before.Load(), writers)
		}
	})
}

func TestClientsStopWhileTheHorizonStalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{})
		var cutOff atomic.Bool
		cutOff.Store(true)
		mustDrop(t, c, func(_, to transport.Addr, _ transport.Message) bool {
			return cutOff.Load() && (to == transport.Node(1) || to == transport.Node(2))
		})
		var started atomic.Int64
		time.AfterFunc(time.Second, func() {
			if started.Load() != maxOpen {
				t.Errorf("%d tasks started with none committed, want %d", started.Load(), maxOpen)
			}
			cutOff.Store(false)
		})
		mustRun(t, c, Job{Tasks: maxOpen + 100, Options: Options{Clients: 1}, Run: func(tx *Tx, task int) error {
			started.Add(1)
			putInt(tx, fmt.Sprint(task), task)
			return nil
		}})
		if cutOff.Load() {
			t.Error("the job ended while two nodes of three were cut off")
		}
	})
}

func TestJobOutlivesALapsedLease(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		began := time.Now()
		drop(c, func(from, to transport.Addr, _ transport.Message) bool {
			since := time.Since(began)
			return (clientIn(2, from) || from == transport.Node(2)) && to == transport.Coordinator && since > 400*time.Millisecond && since < 10*time.Second
		})
		if summary := mustRun(t, c, counter(30)); summary.Tasks != 30 {
			t.Errorf("%d commits of 30 tasks", summary.Tasks)
		}
		wantValue(t, c, "n", "30")
		lapsed := false
		for _, r := range rollbacksOf(t, c) {
			lapsed = lapsed || r.Predicate == "lease-expired"
		}
		if !lapsed {
			t.Error("no lease expired")
		}
	})
}

func TestCancelLeavesOnlyCommittedTasks(t *testing.T) {
	long(t)
	for _, after := range []time.Duration{0, 50 * time.Millisecond, 200 * time.Millisecond, time.Second} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			mustRun(t, c, counter(1))
			ctx, cancel := context.WithTimeout(t.Context(), after)
			defer cancel()
			summary, err := c.Run(ctx, counter(100_000))
			if !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("got %v", err)
			}
			wantValue(t, c, "n", strconv.Itoa(1+summary.Tasks))
			mustRun(t, c, counter(2))
			wantValue(t, c, "n", strconv.Itoa(3+summary.Tasks))
		})
	}
}

func TestTwoJobsAtOnceAreSerialTogether(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		done := make(chan error)
		go func() {
			_, err := c.Run(t.Context(), counter(10))
			done <- err
		}()
		mustRun(t, c, counter(15))
		if err := <-done; err != nil {
			t.Fatal(err)
		}
		wantValue(t, c, "n", "25")
	})
}

func TestImpossibleJobsAreRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{})
		for name, spoil := range map[string]func(*Job){
			"no function": func(j *Job) { j.Run = nil },
			"R above N":   func(j *Job) { j.R = 4 },
			"W below 1":   func(j *Job) { j.W = -1 },
			"mode":        func(j *Job) { j.Mode = "hopeful" },
			"strategy":    func(j *Job) { j.Rollback = "some" },
			"clients":     func(j *Job) { j.Clients = MaxClients + 1 },
			"placement":   func(j *Job) { j.Place = func(_, clients int) int { return clients } },
		} {
			job := counter(1)
			spoil(&job)
			if _, err := c.Run(t.Context(), job); !errors.Is(err, kv.ErrConfig) {
				t.Errorf("%s: got %v", name, err)
			}
		}
		job := counter(1)
		job.Name = "once"
		mustRun(t, c, job)
		if _, err := c.Run(t.Context(), job); !errors.Is(err, ErrJobExists) {
			t.Errorf("the same name again: got %v", err)
		}
		wantValue(t, c, "n", "1")
	})
}
