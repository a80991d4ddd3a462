package runtime

import (
	"context"
	"sync/atomic"
	"testing"
	"time"
)

// A job with the restart strategy holds back every commit until it ends. Another job's task starves on it just as its
// client reaches the limit of uncommitted attempts, and so could not use a turn. The client must ask for its turn only
// once it has room again. By then the task has a new rival, and cannot get through without the turn.
func TestTurnOfAFullClientDoesNotStopARestartJob(t *testing.T) {
	const losses = 12 // which starve a task
	const fillers = maxOpen - losses
	onLocal(t, func(t *testing.T, c *Cluster) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var ran atomic.Int64
		read := make(chan struct{}, 1)
		holder := launch(ctx, c, Job{Tasks: losses + 2, Options: Options{Clients: 1, Rollback: Restart}, Run: func(tx *Tx, task int) error {
			if task < losses {
				select {
				case <-read:
				case <-ctx.Done():
				}
				putInt(tx, "n", task)
			} else {
				time.Sleep(100 * time.Millisecond)
			}
			ran.Add(1)
			return nil
		}})
		time.Sleep(100 * time.Millisecond)
		attempts := 0
		other := launch(ctx, c, Job{Tasks: fillers + 1, Options: Options{Clients: 1, NoAdapt: true}, Run: func(tx *Tx, task int) error {
			if task < fillers {
				return nil
			}
			attempts++
			_, err := getInt(tx)
			if attempts > 10*losses {
				cancel() // it has had no turn
			}
			if attempts > losses {
				if ran.Load() < losses+2 {
					t.Error("not staged: the starved task's client had room before the restart job was through")
				}
				// This write spoils the attempt, unless a turn makes it wait until it is given up.
				brief, giveUp := context.WithTimeout(ctx, 50*time.Millisecond)
				defer giveUp()
				_ = c.Do(brief, func(tx *Tx) error { putInt(tx, "n", -1); return nil })
				return err
			}
			select {
			case read <- struct{}{}:
			default:
			}
			time.Sleep(20 * time.Millisecond)
			return err
		}})
		if h, o := <-holder, <-other; h.err != nil || o.err != nil {
			t.Errorf("the restart job ran %d of %d tasks: %v; the other made %d attempts: %v", ran.Load(), losses+2, h.err, o.Attempts, o.err)
		}
		if attempts <= losses {
			t.Errorf("not staged: the task made only %d attempts, and none after it had starved", attempts)
		}
	})
}

// A job's task starves on transactions, which then wait for it. Its client is in an effect that waits for a transaction.
func TestTurnDoesNotStopAnEffectThatCallsDo(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		traffic, stop := context.WithCancel(ctx)
		stopped, commits := make(chan struct{}), 0
		go func() {
			defer close(stopped)
			for ; c.Do(traffic, increment) == nil; commits++ {
				time.Sleep(20 * time.Millisecond)
			}
		}()
		summary, err := c.Run(ctx, Job{Tasks: 100, Options: Options{Clients: 1, NoAdapt: true}, Run: func(tx *Tx, task int) error {
			if task > 0 {
				time.Sleep(5 * time.Millisecond)
				tx.AfterCommit(func() {
					time.Sleep(10 * time.Millisecond)
					_ = c.Do(ctx, func(tx *Tx) error { putInt(tx, "notified", task); return nil })
				})
				return nil
			}
			_, err := getInt(tx)
			time.Sleep(50 * time.Millisecond)
			return err
		}})
		stop()
		if <-stopped; err != nil {
			t.Errorf("in a minute, %d of 100 tasks and %d increments committed: %v", summary.Tasks, commits, err)
		}
	})
}
