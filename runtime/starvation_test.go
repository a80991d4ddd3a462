package runtime

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// callers starts so many goroutines that each repeat a transaction. It returns their count of commits, and what stops them.
func callers(t *testing.T, sites []*Cluster, each int, run func(*Tx) error) (commits *atomic.Int64, stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	commits = new(atomic.Int64)
	var calling sync.WaitGroup
	for _, site := range sites {
		for range each {
			calling.Go(func() {
				for site.Do(ctx, run) == nil {
					commits.Add(1)
				}
			})
		}
	}
	return commits, func() {
		cancel()
		calling.Wait()
	}
}

// doWithin is Do with a deadline.
func doWithin(t *testing.T, c *Cluster, limit time.Duration, run func(*Tx) error) error {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	return c.Do(ctx, run)
}

func putOne(key string) func(*Tx) error {
	return func(tx *Tx) error {
		putInt(tx, key, 1)
		return nil
	}
}

// A scan must not start while the insert has its claim.
func TestInsertGetsThroughWhileFewCallersKeepScanning(t *testing.T) { insertBesideScans(t, 8) }

// Here each scan waits long enough to reserve its keys, and the insert must get to reserve its own.
func TestInsertGetsThroughWhileManyCallersKeepScanning(t *testing.T) { insertBesideScans(t, 20) }

func insertBesideScans(t *testing.T, scanners int) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		scans, stop := callers(t, []*Cluster{c}, scanners, func(tx *Tx) error {
			for _, err := range tx.Scan("item/") {
				if err != nil {
					return err
				}
			}
			err := increment(tx)
			time.Sleep(50 * time.Millisecond)
			return err
		})
		defer stop()
		time.Sleep(3 * time.Second)

		before, runs := scans.Load(), 0
		err := doWithin(t, c, 30*time.Second, func(tx *Tx) error {
			runs++
			putInt(tx, "item/new", 1)
			return nil
		})
		if before == 0 {
			t.Error("not staged: no scan had committed")
		}
		if err != nil {
			t.Errorf("the insert ran %d times while %d scans committed: %v", runs, scans.Load()-before, err)
		}
	})
}

// After four losses a transaction waits at the start of each turn. Others must not take its keys in that time.
func TestTransactionThatKeptLosingGetsItsKeyAmongSlowOnes(t *testing.T) {
	const losses = 4
	onGlobal(t, func(t *testing.T, c *Cluster) {
		sites := warm(t, c)
		others, stop := callers(t, sites[:2], 3, func(tx *Tx) error {
			err := increment(tx)
			time.Sleep(time.Second)
			return err
		})
		defer stop()
		time.Sleep(20 * time.Second)

		before, runs := others.Load(), 0
		err := doWithin(t, sites[0], 3*time.Minute, func(tx *Tx) error {
			runs++
			if runs > losses {
				return increment(tx)
			}
			key := "lost/" + strconv.Itoa(runs)
			if _, err := tx.Get(key); err != nil {
				return err
			}
			tx.Put("written", nil) // or it would be run again in a view, where it cannot lose
			return sites[2].Do(t.Context(), putOne(key))
		})
		if runs <= losses {
			t.Errorf("not staged: it ran only %d times", runs)
		}
		if err != nil {
			t.Errorf("it ran %d times while %d others committed: %v", runs, others.Load()-before, err)
		}
	})
}

// slowPair returns a job of two tasks in different regions, which declare the same key.
func slowPair(think time.Duration) Job {
	return Job{
		Tasks: 2, Options: Options{Clients: 2},
		Place: func(task, _ int) int { return task },
		Keys:  func(int) Keys { return Keys{Reads: []string{"pair"}, Writes: []string{"pair"}} },
		Run: func(tx *Tx, task int) error {
			if _, err := tx.Get("pair"); err != nil {
				return err
			}
			putInt(tx, "pair", task)
			time.Sleep(think)
			return nil
		},
	}
}

func TestSlowJobDoesNotStopTransactionsOnOtherKeys(t *testing.T) {
	const think = 20 * time.Second
	onGlobal(t, func(t *testing.T, c *Cluster) {
		commits, stop := callers(t, warm(t, c), 2, increment)
		defer stop()
		time.Sleep(5 * time.Second)

		ended := launch(t.Context(), c, slowPair(think))
		var longest time.Duration
		count, moved := commits.Load(), time.Now()
		if count == 0 {
			t.Error("not staged: no transaction had committed")
		}
		for len(ended) == 0 {
			time.Sleep(100 * time.Millisecond)
			if now := commits.Load(); now != count {
				count, moved = now, time.Now()
			}
			longest = max(longest, time.Since(moved))
		}
		mustDo(t, (<-ended).err)
		if longest > think/4 {
			t.Errorf("no transaction committed for %v, though none shares a key with the job", longest)
		}
	})
}
