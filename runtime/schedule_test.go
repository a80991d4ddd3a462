package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func TestTasksOfAnUndoneAttemptVanish(t *testing.T) {
	const phantom, child = 2, 3
	for _, childClient := range []int{0, 1} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job := lostUpdate(0)
			racers := job.Run
			job.Tasks, job.First = 4, []int{0, 1}
			job.Place = func(task, _ int) int { return []int{0, 1, childClient, childClient}[task] }
			job.Run = func(tx *Tx, task int) error {
				if task >= phantom {
					return raise(fmt.Sprint("ran", task))(tx)
				}
				if n, _ := getInt(tx); task == 1 {
					tx.Schedule([]int{phantom, child}[n]) // misled, it finds 0
				}
				return racers(tx, task)
			}
			if summary := mustRun(t, c, job); summary.Tasks != 3 || summary.Rollbacks == 0 {
				t.Errorf("summary: %+v", summary)
			}
			wantValue(t, c, fmt.Sprint("ran", phantom), "")
			wantValue(t, c, fmt.Sprint("ran", child), "1")
		})
	}
}

// relay returns a job whose tasks pass the counter round the clients until it reaches 20.
func relay() Job {
	return declared(Job{Name: "relay", Tasks: 6, First: []int{0}, Run: func(tx *Tx, task int) error {
		n, err := getInt(tx)
		if putInt(tx, "n", n+1); n+1 < 20 {
			tx.Schedule((task + n%2) % 6) // every other time, itself
		}
		return err
	}})
}

func TestJobEndsOnlyWhenAllThatWasScheduledHasCommitted(t *testing.T) {
	for _, options := range []Options{{}, {Mode: Locked}, {Mode: Sequential}, {Rollback: Restart}} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job := relay()
			job.Options = options
			if summary := mustRun(t, c, job); summary.Tasks != 20 {
				t.Errorf("%+v: %d tasks", options, summary.Tasks)
			}
			wantValue(t, c, "n", "20")
		})
	}
}

func TestScheduledTasksOutliveAnInterruptionAndARestore(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var mu sync.Mutex
		var stamps []hlc.Stamp
		job := relay()
		job.Resume, job.OnEvent = true, func(e Event) {
			mu.Lock()
			defer mu.Unlock()
			if e.Kind == Committed {
				stamps = append(stamps, e.Stamp)
			}
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		pass := job.Run
		job.Run = func(tx *Tx, task int) error {
			if n, _ := getInt(tx); n == 10 {
				cancel()
			}
			return pass(tx, task)
		}
		if summary, _ := c.Run(ctx, job); summary.Tasks == 0 || summary.Tasks == 20 || summary.Tasks+mustRun(t, c, job).Tasks != 20 {
			t.Errorf("%d tasks before the interruption, and %d in all", summary.Tasks, len(stamps))
		}

		archive := c.Store().Archive()
		defer archive.Close()
		slices.SortFunc(stamps, hlc.Stamp.Compare)
		must(c.Restore(t.Context(), must(archive.At(t.Context(), stamps[14]))))
		if summary := mustRun(t, c, job); summary.Tasks != 5 {
			t.Errorf("%d tasks after going back to the fifteenth", summary.Tasks)
		}
		wantValue(t, c, "n", "20")
	})
}

func TestEffectsAndErrorsComeOnlyFromCommittedAttempts(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var mu sync.Mutex
		var seen []int
		var failed []int
		errOdd := errors.New("odd")
		summary := mustRun(t, c, Job{
			Tasks: 24,
			Run: func(tx *Tx, task int) error {
				n, err := getInt(tx)
				putInt(tx, "n", n+1)
				tx.AfterCommit(func() {
					mu.Lock()
					defer mu.Unlock()
					seen = append(seen, n)
				})
				if task%2 == 1 {
					return errOdd
				}
				return err
			},
			OnError: func(e *TaskError) {
				mu.Lock()
				defer mu.Unlock()
				if errors.Is(e, errOdd) {
					failed = append(failed, e.Task)
				}
			},
		})
		slices.Sort(seen)
		if !slices.Equal(seen, []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}) || len(failed) != 12 || summary.Rollbacks == 0 {
			t.Errorf("effects saw %v, tasks %v failed, and %+v", seen, failed, summary)
		}
	})
}

// The client takes a task, and then spends so long on an effect that the epoch ends. The other client is not back yet.
func TestTaskScheduledForAClientThatHasYetToRejoinRuns(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		const child = 30
		late := -1 // the task that was taken before the effect
		slow := func() {
			clock := newScript()
			mustDrop(t, c, func(from, _ transport.Addr, _ transport.Message) bool {
				return clientIn(1, from) && clock.between(0, 20)
			})
			clock.until(10)
			late = 0
		}
		job := Job{Tasks: child + 1, Options: Options{Clients: 2}, Place: func(task, _ int) int { return task / child }}
		for task := range child {
			job.First = append(job.First, task)
		}
		job.Run = func(tx *Tx, task int) error {
			switch time.Sleep(100 * time.Millisecond); {
			case task == child:
				putInt(tx, "child", 1)
			case task == 0:
				tx.AfterCommit(slow)
			case late == 0 || late == task:
				late = task
				tx.Schedule(child)
			}
			return nil
		}
		mustRun(t, c, job)
		wantValue(t, c, "child", "1")
		wantRollbackFor(t, c, "lease-expired")
	})
}
