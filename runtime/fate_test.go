package runtime

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Node 2 and its region's client stop hearing from the coordinator, so the node still takes a committed
// write to be undecided when the client reads it. The client commits unawares, and the node returns first.
func TestReturningNodeWithdrawsNothingThatCommitted(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		clock := newScript()
		deafUntil := map[transport.Addr]float64{transport.Node(2): 3.5}
		mustDrop(t, c, func(from, to transport.Addr, _ transport.Message) bool {
			reader := to.Role == transport.RoleClient && to.Region == 2
			return from == transport.Coordinator &&
				(clock.between(1, deafUntil[to]) || reader && clock.between(1, 4))
		})
		tasks := []func(*Tx) error{
			func(tx *Tx) error {
				clock.until(1.2)
				return raise("first")(tx)
			},
			func(tx *Tx) error {
				clock.until(2.5)
				first, err := tx.Get("first")
				if first == nil || !clock.between(2.5, 3.5) {
					t.Errorf("not staged: the reader was to find the write while its node was deaf, and read %q after %v", first, time.Since(clock.began))
				}
				putInt(tx, "n", 100)
				tx.Schedule(2)
				return err
			},
			func(tx *Tx) error {
				clock.until(5)
				return raise("child")(tx)
			},
		}
		mustRun(t, c, Job{
			Name: "chain", Tasks: 3, First: []int{0, 1}, Options: Options{Clients: 3},
			Place: func(task, _ int) int { return min(2*task, 2) },
			Run:   func(tx *Tx, task int) error { return tasks[task](tx) },
		})
		clock.until(30)
		wantRollbackFor(t, c, "node-returned")
		wantValue(t, c, "n", "100")
		wantValue(t, c, "child", "1")
	})
}

// withEffects gives each of job's tasks an effect, and counts the calls by task.
func withEffects(job Job) (Job, []atomic.Int64) {
	calls, run := make([]atomic.Int64, job.Tasks), job.Run
	job.Run = func(tx *Tx, task int) error {
		tx.AfterCommit(func() { calls[task].Add(1) })
		return run(tx, task)
	}
	return job, calls
}

// deafenRegion2 keeps all news of commits from that region's clients: the coordinator's, and the offsite nodes'.
func deafenRegion2(c *Cluster, clock script, from, to float64) {
	drop(c, func(sender, receiver transport.Addr, m transport.Message) bool {
		_, fromNode := m.(*wire.Published)
		return (fromNode || sender == transport.Coordinator) && receiver.Role == transport.RoleClient && receiver.Region == 2 && clock.between(from, to)
	})
}

func TestEffectsOutlastACutAndManyEpochs(t *testing.T) {
	long(t)
	for _, restarts := range []int{0, 1, 40} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			clock, lab := newScript(), labOf(c)
			deafenRegion2(c, clock, 1, 40)
			job, calls := withEffects(marking(90, 40*time.Millisecond))
			ended := launch(t.Context(), c, job)
			clock.until(1.6)
			wantRunning(t, ended)
			for range restarts {
				mustDo(t, errors.Join(lab.KillCoordinator(), lab.StartCoordinator()))
				time.Sleep(100 * time.Millisecond)
			}
			clock.until(10) // region 2's clients have long been given up, and are still deaf
			wantRunning(t, ended)
			called := 0
			for task := range calls {
				called += int(calls[task].Load())
			}
			if committed := countPresent(t, c, "mark/"); committed <= called {
				t.Errorf("not staged: after %d restarts, the clients have heard of all %d commits", restarts, committed)
			}
			if e := <-ended; e.err != nil || e.Tasks != job.Tasks {
				t.Errorf("after %d restarts: %+v", restarts, e)
			}
			for task := range calls {
				if n := calls[task].Load(); n != 1 {
					t.Errorf("after %d restarts, the effect of task %d was called %d times", restarts, task, n)
				}
			}
		})
	}
}

func TestJobStoppedOutOfTouchSaysItIsInDoubt(t *testing.T) {
	for _, deafUntil := range []float64{0, 1000} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			clock := newScript()
			deafenRegion2(c, clock, 1, deafUntil)
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
			defer cancel()
			summary, err := c.Run(ctx, marking(900, 40*time.Millisecond))
			clock.until(30)
			unheard := countPresent(t, c, "mark/") - summary.Tasks
			if !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, ErrInDoubt) != (deafUntil > 0) || (unheard > 0) != (deafUntil > 0) {
				t.Errorf("deaf until %v: %d commits went unheard, and Run said %v", deafUntil, unheard, err)
			}
		})
	}
}
