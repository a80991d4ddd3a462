package runtime

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/transport"
)

// shared returns a slow job that any number of processes may work on.
func shared() Job {
	return Job{Name: "shared", Tasks: 90, Options: Options{Resume: true, Clients: 3}, Run: func(tx *Tx, task int) error {
		if time.Sleep(200 * time.Millisecond); task%9 == 0 {
			return increment(tx)
		}
		return nil
	}}
}

type ending struct {
	Summary
	err error
}

func launch(ctx context.Context, c *Cluster, job Job) <-chan ending {
	ended := make(chan ending, 1)
	go func() {
		summary, err := c.Run(ctx, job)
		ended <- ending{summary, err}
	}()
	return ended
}

func TestProcessesShareAJob(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		first := launch(t.Context(), c, shared())
		time.Sleep(2 * time.Second)
		other := shared()
		other.Mode = Sequential
		if _, err := c.Run(t.Context(), other); !errors.Is(err, ErrOtherJob) {
			t.Errorf("joining in another mode: got %v", err)
		}
		second, began := mustRun(t, c, shared()), <-first
		if began.err != nil || second.Tasks == 0 || began.Tasks+second.Tasks != 90 {
			t.Errorf("the first did %+v, and the second %+v", began, second)
		}
		wantValue(t, c, "n", "10")
	})
}

func TestTasksOfADeadProcessAreTakenOver(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		fabric := storeOf(c).Fabric()
		ctx, kill := context.WithCancel(t.Context())
		// Only the doomed process has clients in region 2.
		survivor := shared()
		survivor.Clients = 1
		doomed := launch(ctx, c, shared())
		time.Sleep(time.Second)
		planners := fabric.Net.NewClient(0).ID
		survived := launch(t.Context(), c, survivor)
		time.Sleep(2 * time.Second)
		wantRunning(t, doomed, survived)
		mustDrop(t, c, func(from, _ transport.Addr, _ transport.Message) bool {
			return from.Role == transport.RoleClient && (from.Region == 2 || from.ID < planners)
		})
		kill()
		if s := <-survived; s.err != nil || s.Tasks < 45 {
			t.Errorf("the survivor did %+v", s)
		}
		<-doomed
		drop(c, func(transport.Addr, transport.Addr, transport.Message) bool { return false })
		wantValue(t, c, "n", "10")
		wantRollbackFor(t, c, "lease-expired")
	})
}

// The quick process has long done its share when the other goes, and must do the rest too.
func TestTasksOfAProcessThatStopsAreTakenOver(t *testing.T) {
	const tasks = 120
	boom := errors.New("boom")
	for name, ends := range map[string]func(ran int64, cancel context.CancelCauseFunc) error{
		"it is cancelled": func(ran int64, cancel context.CancelCauseFunc) error {
			if ran == 30 {
				cancel(boom)
			}
			return nil
		},
		"a task fails": func(ran int64, _ context.CancelCauseFunc) error {
			if ran >= 30 {
				return boom
			}
			return nil
		},
		"its last task fails": func(ran int64, _ context.CancelCauseFunc) error {
			if ran == tasks/2 {
				return boom
			}
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				ctx, cancel := context.WithCancelCause(t.Context())
				defer cancel(nil)
				var ran atomic.Int64
				slow := marking(tasks, 200*time.Millisecond)
				mark := slow.Run
				slow.Run = func(tx *Tx, task int) error { return errors.Join(mark(tx, task), ends(ran.Add(1), cancel)) }
				quick := marking(tasks, 0)
				slow.Place = func(task, clients int) int { return task % clients } // or the quick would take its share
				quick.Place = slow.Place
				stopped := launch(ctx, c, slow)
				mustRun(t, c, quick)
				if e, marks := <-stopped, countPresent(t, c, "mark/"); !errors.Is(e.err, boom) || marks != tasks {
					t.Errorf("%d of %d tasks have run, and the slow process ended with %v", marks, tasks, e.err)
				}
			})
		})
	}
}

// One process is busy with an effect when its failed attempt commits and the epoch ends. Its client takes a new
// registration with an empty backlog, and the new job knows nothing of the failure.
func TestFailedTaskIsNotForgottenWhenTheEpochEnds(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		clock, lab := newScript(), labOf(c)
		errBroken := errors.New("broken")
		job := func(failing bool) Job {
			return Job{
				Name: "pair", Tasks: 3, Options: Options{Resume: true, Clients: 1},
				Place: func(task, clients int) int { return min(task/2, clients-1) },
				Run: func(tx *Tx, task int) error {
					switch {
					case task == 0:
						clock.until(3) // by now both processes are at work
						tx.AfterCommit(func() { clock.until(20) })
					case task == 1 && failing:
						time.Sleep(200 * time.Millisecond) // so as to commit while the effect runs
						return errBroken
					}
					return raise("mark/" + strconv.Itoa(task))(tx)
				},
			}
		}
		first := launch(t.Context(), c, job(true))
		clock.until(1)
		second := launch(t.Context(), c, job(false))
		clock.until(6)
		wantRunning(t, first, second)
		mustDo(t, errors.Join(lab.KillNode(2), lab.StartNode(2)))

		e := <-second
		if marks := countPresent(t, c, "mark/"); e.err != nil || marks != 3 {
			t.Errorf("Run returned %v with %d of 3 tasks committed", e.err, marks)
		}
		wantRollbackFor(t, c, "node-returned")
		if e := <-first; !errors.Is(e.err, errBroken) {
			t.Errorf("the failing process returned %v", e.err)
		}
	})
}
