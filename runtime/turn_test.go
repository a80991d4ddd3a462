package runtime

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// hammer has so many callers at each site raise the counter until the test's second stop. It returns how long each call took, by site.
func hammer(t *testing.T, c *Cluster, callers int, stop float64) (took [][]time.Duration) {
	var mu sync.Mutex
	var calling sync.WaitGroup
	clock, took := newScript(), make([][]time.Duration, len(c.Sites()))
	for i, site := range c.Sites() {
		for range callers {
			calling.Go(func() {
				for clock.between(0, stop) {
					began := time.Now()
					if err := site.Do(t.Context(), increment); err != nil {
						t.Error(err)
						return
					}
					mu.Lock()
					took[i] = append(took[i], time.Since(began))
					mu.Unlock()
				}
			})
		}
	}
	calling.Wait()
	return took
}

// All times in these tests are virtual.
func TestRegionsTakeTurnsAtAHotKey(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		took := hammer(t, c, 20, 4)
		all := slices.Concat(took...)
		wantValue(t, c, "n", strconv.Itoa(len(all)))
		for site := range took {
			if len(took[site]) < len(all)/4 || len(took[site]) < 200 || slices.Max(took[site]) > 1200*time.Millisecond {
				t.Errorf("site %d made %d calls of %d, the longest in %v", site, len(took[site]), len(all), slices.Max(took[site]))
			}
		}
		if s := c.Transactions(); s.Violations == 0 || s.Violations > 3*20*2 {
			t.Errorf("only the first calls should be rolled back: %+v", s)
		}
	})
}

func TestWorkThatIsNotContestedNeverWaitsForATurn(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var hammering sync.WaitGroup
		defer hammering.Wait()
		hammering.Go(func() { hammer(t, c, 20, 5) })
		time.Sleep(time.Second)
		for i := range 12 {
			began := time.Now()
			mustDo(t, c.Sites()[i%3].Do(t.Context(), raise(fmt.Sprint("own/", i))))
			if took := time.Since(began); took > 220*time.Millisecond {
				t.Errorf("call %d took %v", i, took)
			}
		}
	})
}

func TestKeyStopsBeingContested(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		hammer(t, c, 5, 1)
		far := c.Sites()[2]
		for clock := newScript(); clock.between(0, 4); {
			mustDo(t, far.Do(t.Context(), increment))
		}
		began := time.Now()
		mustDo(t, far.Do(t.Context(), increment))
		if took := time.Since(began); took > 220*time.Millisecond {
			t.Errorf("the only caller still waits for turns, and took %v", took)
		}
	})
}

func TestConflictsInsideAnEngineNeverReachTheCoordinator(t *testing.T) {
	book := func(tx *Tx, task int) error {
		seats := 0
		for _, err := range tx.Scan("seat/") {
			if seats++; err != nil {
				return err
			}
		}
		putInt(tx, fmt.Sprint("seat/", task), seats)
		return nil
	}
	for name, job := range map[string]Job{
		"declared": declared(Job{Tasks: 50, Run: slowIncrement}), "undeclared": {Tasks: 50, Run: slowIncrement}, "scans": {Tasks: 50, Run: book},
	} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job.Clients = 8
			s := mustRun(t, inRegion(c, 1), job)
			if s.Violations > 0 || s.Attempts > 3*50 || (s.Attempts == 50) != (name == "declared") {
				t.Errorf("%s: %+v", name, s)
			}
		})
	}
}

// A job with the restart strategy holds back every commit until it ends. Another job's task loses to it, and asks for the turn just
// as its engine reaches the limit of uncommitted attempts. The restart job needs a turn too.
func TestTurnOfAFullEngineDoesNotStopARestartJob(t *testing.T) {
	const writers, fillers = 40, maxOpen - 2
	onLocal(t, func(t *testing.T, c *Cluster) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var written, attempts atomic.Int64
		holder := launch(ctx, c, Job{Tasks: writers, Options: Options{Clients: 1, Rollback: Restart}, Run: func(tx *Tx, task int) error {
			time.Sleep(10 * time.Millisecond)
			putInt(tx, "n", task)
			written.Store(int64(task))
			return nil
		}})
		time.Sleep(50 * time.Millisecond)
		other := launch(ctx, c, Job{Tasks: fillers + 1, Options: Options{Clients: 1}, Run: func(tx *Tx, task int) error {
			if task < fillers {
				return nil
			}
			if attempts.Add(1) == 3 && written.Load() < writers-1 {
				t.Error("not staged: the engine had room before the restart job was through")
			}
			_, err := getInt(tx)
			time.Sleep(20 * time.Millisecond)
			return err
		}})
		if h, o := <-holder, <-other; h.err != nil || o.err != nil || attempts.Load() != 3 {
			t.Errorf("the restart job ended with %v; the other's last task made %d attempts: %v", h.err, attempts.Load(), o.err)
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
