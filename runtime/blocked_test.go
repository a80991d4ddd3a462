package runtime

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// All times in these tests are virtual.

// watchFloor returns a function that tells how far the coordinator has last been allowed to forget.
func watchFloor(c *Cluster) func() time.Time {
	var floor atomic.Int64
	drop(c, func(_, _ transport.Addr, m transport.Message) bool {
		if r, ok := m.(*protocol.Report); ok && !r.Bound.IsZero() {
			floor.Store(int64(r.Floor.Time))
		}
		return false
	})
	return func() time.Time { return hlc.Time(floor.Load()).Wall() }
}

func TestOthersGoOnWhileATransactionBlocks(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		floor := watchFloor(c)
		var attempts atomic.Int64
		release, ended := make(chan struct{}), make(chan error, 1)
		go func() {
			ended <- c.Do(t.Context(), func(tx *Tx) error {
				err := increment(tx)
				switch attempts.Add(1) {
				case 1: // it loses, and so claims the key
					time.Sleep(300 * time.Millisecond)
				case 2:
					<-release
				}
				return err
			})
		}()
		commits := 0
		for clock := newScript(); clock.between(0, 10); commits++ {
			began := time.Now()
			mustDo(t, c.Do(t.Context(), increment))
			if took := time.Since(began); took > time.Second {
				t.Errorf("a call took %v", took)
			}
		}
		if attempts.Load() != 2 || time.Since(floor()) > 2*time.Second {
			t.Errorf("in attempt %d, the coordinator must remember the last %v", attempts.Load(), time.Since(floor()))
		}
		close(release)
		if err := <-ended; !errors.Is(err, ErrBlocked) {
			t.Errorf("got %v", err)
		}
		wantValue(t, c, "n", strconv.Itoa(commits))
	})
}

func TestLongTransactionLetsTheCoordinatorForget(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		floor, attempts := watchFloor(c), 0
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
			err := increment(tx)
			attempts++
			for clock := newScript(); clock.between(0, 20); {
				err = errors.Join(err, c.Do(t.Context(), raise("other")))
			}
			if behind := time.Since(floor()); behind > 2*time.Second {
				t.Errorf("the coordinator must remember the last %v", behind)
			}
			return err
		}))
		if wantValue(t, c, "n", "1"); attempts != 1 {
			t.Errorf("%d attempts", attempts)
		}
	})
}

func TestTransactionThatNeverEndsIsGivenUp(t *testing.T) {
	for _, deadline := range []time.Duration{0, 2 * MaxTransactionTime} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			ctx, began := t.Context(), time.Now()
			if deadline > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, deadline)
				defer cancel()
			}
			err := c.Do(ctx, func(tx *Tx) error {
				putInt(tx, "n", 1)
				<-tx.Context().Done()
				return nil
			})
			limit := max(deadline, MaxTransactionTime)
			if took := time.Since(began); !errors.Is(err, ErrBlocked) || errors.Is(err, ErrInDoubt) || took < limit || took > limit+2*time.Second {
				t.Errorf("with a deadline of %v, after %v: %v", deadline, took, err)
			}
			wantValue(t, c, "n", "")
		})
	}
}

func TestDoInsideItselfOnTheSameKeyFails(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		inner, began := 0, time.Now()
		err := c.Do(t.Context(), func(tx *Tx) error {
			inner++
			return errors.Join(increment(tx), c.Do(t.Context(), increment))
		})
		if !errors.Is(err, ErrBlocked) || !strings.Contains(err.Error(), "Do inside itself") || time.Since(began) > 10*time.Second {
			t.Errorf("after %v: %v", time.Since(began), err)
		}
		wantValue(t, c, "n", strconv.Itoa(inner))
	})
}

func TestMoreNestedCallsThanSeatsStillFinish(t *testing.T) {
	long(t)
	onLocal(t, func(t *testing.T, c *Cluster) {
		const callers = 1100 // an engine runs 1,024 transactions at once
		var calling sync.WaitGroup
		for i := range callers {
			calling.Go(func() {
				if err := c.Do(t.Context(), func(*Tx) error {
					time.Sleep(time.Millisecond) // until every seat is taken
					return c.Do(t.Context(), raise(fmt.Sprint("inner/", i)))
				}); err != nil {
					t.Error(err)
				}
			})
		}
		calling.Wait()
		if n := countPresent(t, c, "inner/"); n != callers {
			t.Errorf("%d inner calls committed", n)
		}
	})
}

func TestTooManyWritesAreRefusedAtOnce(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		err := c.Do(t.Context(), func(tx *Tx) error {
			for i := range MaxWrites + 1 {
				tx.Put(strconv.Itoa(i), nil)
			}
			return nil
		})
		if !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), fmt.Sprint(MaxWrites, " keys")) || countPresent(t, c, "") != 0 {
			t.Errorf("got %v", err)
		}
	})
}

func TestLargeWritesWaitAtTheCaller(t *testing.T) {
	long(t)
	onLocal(t, func(t *testing.T, c *Cluster) {
		const callers = 40
		var sent sync.Map
		clock := newScript()
		stage(t, c, delay("a far node's answer", time.Second, func(from, to transport.Addr, m transport.Message) bool {
			if r, ok := m.(*wire.Request); ok && len(r.Tentative) > 0 && clock.between(0, 0.9) {
				sent.Store(r.Tentative[0].Key, true)
			}
			return from == transport.Node(2) && (m.Kind() == wire.KindSynced || m.Kind() == wire.KindDurable) && clock.between(0, 0.9)
		}))
		var calling sync.WaitGroup
		for i := range callers {
			calling.Go(func() {
				if err := c.Do(t.Context(), func(tx *Tx) error { tx.Put(fmt.Sprint("large/", i), make([]byte, 1<<20)); return nil }); err != nil {
					t.Error(err)
				}
			})
		}
		calling.Wait()
		early := 0
		for range sent.Range {
			early++
		}
		if early != 16 {
			t.Errorf("%d MiB were sent before any had committed, want 16", early)
		}
	})
}

func TestRunThatBlocksAgainHoldsOthersUpOnlyBriefly(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		again, release, ended := make(chan struct{}), make(chan struct{}), make(chan error, 1)
		runs := 0
		go func() {
			ended <- c.Do(t.Context(), func(tx *Tx) error {
				err := increment(tx)
				runs++
				switch runs {
				case 1:
					time.Sleep(40 * time.Second)
				case 2:
					close(again)
					<-release
				}
				return err
			})
		}()
		time.Sleep(5 * time.Second)
		mustDo(t, c.Do(t.Context(), increment))
		select {
		case <-again:
		case err := <-ended:
			t.Fatalf("not staged: it ran only once, and returned %v", err)
		}

		began := time.Now()
		mustDo(t, c.Do(t.Context(), increment))
		if waited := time.Since(began); waited > 10*time.Second {
			t.Errorf("a transaction waited %v for the one that blocks", waited)
		}
		close(release)
		if err := <-ended; err != nil && !errors.Is(err, ErrBlocked) {
			t.Error(err)
		}
	})
}

func TestSlowTaskWithNoConflictRunsOnce(t *testing.T) {
	const think = 20 * time.Second
	for name, run := range map[string]func(*testing.T, *Cluster, *Tx) error{
		"it works inside a scan": func(_ *testing.T, _ *Cluster, tx *Tx) error {
			for _, err := range tx.Scan("item/") {
				time.Sleep(think)
				return err
			}
			return errors.New("not staged: the scan found nothing")
		},
		"a key changes that it declared and does not read": func(t *testing.T, c *Cluster, _ *Tx) error {
			err := c.Do(t.Context(), putOne("spare"))
			time.Sleep(think)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				mustDo(t, c.Do(t.Context(), putOne("item/1")))
				runs := 0
				mustRun(t, c, Job{
					Tasks: 1, Options: Options{Clients: 1},
					Keys: func(int) Keys { return Keys{Reads: []string{"spare"}} },
					Run: func(tx *Tx, _ int) error {
						runs++
						return run(t, c, tx)
					},
				})
				if runs != 1 {
					t.Errorf("it ran %d times, with %d rollbacks", runs, len(rollbacksOf(t, c)))
				}
			})
		})
	}
}

func TestSlowTaskThatReadAnOpenDeltaRunsOnce(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		runs := 0
		mustRun(t, c, Job{Tasks: 2, First: []int{0}, Options: Options{Clients: 1}, Run: func(tx *Tx, task int) error {
			if task == 0 {
				tx.Add("n", 1)
				tx.Schedule(1)
				return nil
			}
			runs++
			n, err := getInt(tx)
			if err == nil && n != 1 {
				t.Errorf("not staged: it read %d", n)
			}
			time.Sleep(20 * time.Second)
			return err
		}})
		if runs != 1 {
			t.Errorf("it ran %d times, with %d rollbacks", runs, len(rollbacksOf(t, c)))
		}
	})
}

func TestLimitOnARunHoldsInsideAScan(t *testing.T) {
	const items = 150
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
			for i := range items {
				putInt(tx, "item/"+strconv.Itoa(i), i)
			}
			return nil
		}))
		began := time.Now()
		err := c.Do(t.Context(), func(tx *Tx) error {
			for _, err := range tx.Scan("item/") {
				if err != nil {
					return err
				}
				time.Sleep(time.Second)
			}
			return nil
		})
		took := time.Since(began)
		if took < MaxTransactionTime {
			t.Errorf("not staged: it took only %v", took)
		}
		if !errors.Is(err, ErrBlocked) {
			t.Errorf("after %v it returned %v; want ErrBlocked", took, err)
		}
	})
}
