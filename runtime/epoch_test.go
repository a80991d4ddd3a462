package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// lateConflict returns a job in which three clients work apart for 2.5 s, and only then do
// two of them race on the counter. It counts the attempts of each task.
func lateConflict(strategy Strategy) (Job, []int) {
	const each = 30
	var mu sync.Mutex
	attempts := make([]int, 3*each)
	return Job{
		Tasks:   3 * each,
		Options: Options{Clients: 3, Rollback: strategy},
		Run: func(tx *Tx, task int) error {
			mu.Lock()
			attempts[task]++
			mu.Unlock()
			time.Sleep(100 * time.Millisecond)
			putInt(tx, fmt.Sprint("k", task), task)
			if task == 25 || task == each+25 { // region 1 is 38 ms behind, and so is the news
				return increment(tx)
			}
			return nil
		},
	}, attempts
}

func TestEachStrategyGoesBackAsFarAsItSays(t *testing.T) {
	long(t)
	// The bystander's first task to be redone. Its tasks end 0.1 s apart.
	for strategy, within := range map[Strategy][2]int{Global: {23, 26}, Checkpoint: {15, 21}, Restart: {0, 0}} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job, attempts := lateConflict(strategy)
			mustRun(t, c, job)
			wantValue(t, c, "n", "2")
			wantValue(t, c, "k61", "61")
			if first := slices.IndexFunc(attempts[60:], func(n int) bool { return n > 1 }); first < within[0] || first > within[1] {
				t.Errorf("%s: the bystander redid its tasks from number %d, want %v", strategy, first, within)
			}
			r := rollbacksOf(t, c)[0]
			if r.Strategy != strategy || len(r.AffectedClients) != 3 || r.Keys == 0 || (r.Snapshot == "") != (strategy == Global) {
				t.Errorf("%s: %+v", strategy, r)
			}
			if len(r.Swaps) != 3 || slices.ContainsFunc(r.Swaps, func(s NodeSwap) bool { return s.Method != snapshot.ByDirectory }) {
				t.Errorf("%s: swaps %+v", strategy, r.Swaps)
			}

			// History is still there after the swap.
			archive := c.Store().Archive()
			defer archive.Close()
			history, err := archive.History(t.Context(), "n")
			if err != nil || !slices.ContainsFunc(history, func(r kv.Revision) bool { return r.Fate == snapshot.Undone }) {
				t.Errorf("%s: history %+v, %v", strategy, history, err)
			}
		})
	}
}

// slowIncrement leaves other regions the time to get in between a region's tasks.
func slowIncrement(tx *Tx, _ int) error {
	defer time.Sleep(30 * time.Millisecond)
	return increment(tx)
}

func TestEachStrategyFinishesWhenEveryTaskConflicts(t *testing.T) {
	long(t)
	for _, strategy := range []Strategy{Global, Checkpoint, Restart} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job := declared(counter(36))
			job.Rollback, job.Run = strategy, slowIncrement
			if summary := mustRun(t, c, job); !summary.FellBack || summary.Tasks != 36 {
				t.Errorf("%s: %+v", strategy, summary)
			}
			wantValue(t, c, "n", "36")
		})
	}
}

func TestRestartOutgrowsTheLimitOnOpenAttempts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		job := counter(maxOpen + 10)
		job.Options = Options{Clients: 1, Rollback: Restart}
		c := start(t, Config{})
		mustRun(t, c, job)
		wantValue(t, c, "n", fmt.Sprint(job.Tasks))
	})
}

func TestEachStrategyGivesUpOnAPredicateThatCannotBeKept(t *testing.T) {
	long(t)
	for _, strategy := range []Strategy{Global, Checkpoint, Restart} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job := race(raise("x"), raise("y"))
			job.Predicates, job.Rollback = notBoth, strategy
			if _, err := c.Run(t.Context(), job); !errors.As(err, new(*PredicateError)) {
				t.Errorf("%s: got %v", strategy, err)
			}
		})
	}
}

// The pause runs from a client's dismissal until it is at work again.
func BenchmarkGlobalRollbackInAMillionKeys(b *testing.B) {
	const keys, piece = 1_000_000, 5000
	c, err := Start(Config{})
	if err != nil {
		b.Fatal(err)
	}
	defer c.Close()
	loader, _ := c.Store().Client(kv.ClientConfig{W: 3})
	defer loader.Close()
	for first := 0; first < keys; first += piece {
		writes := make([]kv.Write, piece)
		for i := range writes {
			writes[i] = kv.Write{Key: fmt.Sprint("k", first+i), Value: []byte("loaded")}
		}
		if err := loader.Write(b.Context(), writes...); err != nil {
			b.Fatal(err)
		}
	}

	var longest time.Duration
	for b.Loop() {
		longest = max(longest, pauseOfGlobalRollback(b, c, keys))
	}
	var last Rollback
	for r, err := range c.Rollbacks() {
		last = must(r, err)
	}
	b.ReportMetric(float64(last.Keys), "keys-undone")
	if b.ReportMetric(longest.Seconds(), "s-paused"); longest >= time.Second || last.Keys < 1000 {
		b.Errorf("undoing %d keys paused clients for %v", last.Keys, longest)
	}
}

// pauseOfGlobalRollback lets clients write at full speed, while a violation from one second
// before has yet to be detected: the coordinator hears nothing in between.
func pauseOfGlobalRollback(b *testing.B, c *Cluster, keys int) (longest time.Duration) {
	var mu sync.Mutex
	var deafFrom time.Time
	paused := map[int]time.Time{}
	drop(c, func(_, _ transport.Addr, m transport.Message) bool {
		mu.Lock()
		defer mu.Unlock()
		return m.Kind() == wire.KindReport && time.Since(deafFrom) < time.Second
	})
	var racers sync.WaitGroup
	racers.Add(2)
	var raced [2]sync.Once
	const each = 100_000
	_, err := c.Run(b.Context(), Job{
		Tasks:  12 * each,
		Repeat: 3 * time.Second,
		Run: func(tx *Tx, task int) (err error) {
			if task == 0 || task == each {
				err = increment(tx)
				raced[task/each].Do(func() {
					mu.Lock()
					deafFrom = time.Now()
					mu.Unlock()
					racers.Done()
					racers.Wait()
				})
			}
			putInt(tx, fmt.Sprint("k", task*7919%keys), task)
			return err
		},
		Options: Options{Clients: 12, Rollback: Global, OnEvent: func(e Event) {
			mu.Lock()
			defer mu.Unlock()
			switch e.Kind {
			case Paused:
				paused[e.Client] = e.At
			case Resumed:
				longest = max(longest, e.At.Sub(paused[e.Client]))
			}
		}},
	})
	if err != nil {
		b.Fatal(err)
	}
	return longest
}

func TestTwoWholeStoreStrategiesDoNotUndoEachOtherForEver(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		slow, _ := lateConflict(Restart)
		slow.Run = func(*Tx, int) error { time.Sleep(200 * time.Millisecond); return nil }
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		other := launch(ctx, c, slow)
		time.Sleep(time.Second)
		job, _ := lateConflict(Global)
		mustRun(t, c, job)
		e := <-other
		mustDo(t, e.err)
		if e.Attempts == slow.Tasks {
			t.Error("not staged: the other job's rollback undid nothing of the restart job")
		}
		wantValue(t, c, "n", "2")
	})
}
