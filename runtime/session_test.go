package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/transport"
)

func TestDependentTransactionsCostAFewRoundTrips(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		for region, site := range warm(t, c) {
			s, began := site.NewSession(), time.Now()
			var last *Pending
			for range 200 {
				last = s.Go(t.Context(), increment)
			}
			mustDo(t, last.Wait(t.Context()))
			if t.Logf("region %d: %v", region, time.Since(began)); time.Since(began) > 5*163*time.Millisecond { // of virtual time
				t.Fail()
			}
		}
		if wantCount(t, c, 600); c.Transactions().Rollbacks > 0 {
			t.Errorf("%+v", c.Transactions())
		}
	})
}

// Only every fifth transaction conflicts, and the others read nothing that would keep them in order.
func TestRollbackRedoesASessionInOrder(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var sessions sync.WaitGroup
		for region, site := range c.Sites() {
			sessions.Go(func() {
				var effects, want []int
				var last *Pending
				s := site.NewSession()
				for i := range 29 {
					want = append(want, i)
					last = s.Go(t.Context(), func(tx *Tx) error {
						tx.AfterCommit(func() { effects = append(effects, i) })
						if putInt(tx, fmt.Sprint("last/", region), i); i%5 == 0 {
							return increment(tx)
						}
						return nil
					})
				}
				if err := last.Wait(t.Context()); err != nil || !slices.Equal(effects, want) {
					t.Errorf("effects %v, %v", effects, err)
				}
				wantValue(t, c, fmt.Sprint("last/", region), "28")
			})
		}
		sessions.Wait()
		if wantCount(t, c, 18); c.Transactions().Rollbacks == 0 {
			t.Error("nothing was rolled back")
		}
	})
}

func TestSessionGoesOnPastAFailure(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		s := c.NewSession()
		s.Go(t.Context(), increment)
		failed := s.Go(t.Context(), func(tx *Tx) error { return errors.Join(increment(tx), errors.New("no")) })
		cancelled := s.Go(ended, increment)
		last := s.Go(t.Context(), increment)
		if err := last.Wait(ended); !errors.Is(err, ErrInDoubt) {
			t.Errorf("an impatient wait: %v", err)
		}
		mustDo(t, last.Wait(t.Context()))
		if a, b := failed.Wait(ended), cancelled.Wait(ended); a == nil || a.Error() != "no" || b == nil || !strings.Contains(b.Error(), "did not commit") {
			t.Errorf("got %v, and %v", a, b)
		}
		wantCount(t, c, 2)
	})
}

func TestGoBlocksWhileTooMuchIsUndecided(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		warm(t, c)
		clock := newScript()
		mustDrop(t, c, func(from, _ transport.Addr, _ transport.Message) bool {
			return from == transport.Coordinator && clock.between(0, 2)
		})
		var given atomic.Int64
		time.AfterFunc(1900*time.Millisecond, func() {
			if n := given.Load(); n != MaxPending {
				t.Errorf("Go returned %d times", n)
			}
		})
		var last *Pending
		for s := c.NewSession(); given.Load() < MaxPending+10; given.Add(1) {
			last = s.Go(t.Context(), increment)
		}
		if clock.between(0, 2) {
			t.Error("every Go returned while the coordinator was unheard")
		}
		mustDo(t, last.Wait(t.Context()))
		wantCount(t, c, MaxPending+10)
	})
}
