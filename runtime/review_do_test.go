package runtime

import (
	"context"
	"errors"
	goruntime "runtime"
	"testing"
	"testing/synctest"
	"time"
	"weak"
)

// onLocal runs test in virtual time, on a network with no delay.
func onLocal(t *testing.T, test func(*testing.T, *Cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, start(t, Config{})) })
}

// An attempt finds no item, and then a count of one. No serial run shows that, so it may never end.
func TestReviewWatchdogMissesPhantom(t *testing.T) {
	for _, how := range []string{"get", "scan"} {
		t.Run(how, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				insert := c.NewSession().Go(ctx, func(tx *Tx) error {
					time.Sleep(50 * time.Millisecond)
					putInt(tx, "item/1", 1)
					putInt(tx, "n", 1)
					return nil
				})
				err := c.Do(ctx, func(tx *Tx) error {
					items := 0
					if how == "scan" {
						for range tx.Scan("item/") {
							items++
						}
					} else if value, _ := tx.Get("item/1"); value != nil {
						items++
					}
					time.Sleep(100 * time.Millisecond)
					n, err := getInt(tx)
					if err == nil && n != items {
						<-tx.Context().Done() // stands for a loop that only an impossible state keeps going
					}
					return err
				})
				if mustDo(t, insert.Wait(t.Context())); err != nil {
					t.Errorf("the attempt was never cancelled: %v", err)
				}
			})
		})
	}
}

// While the coordinator is down, each Do gives up in turn. Nothing of those that have returned should be kept.
func TestReviewAbandonedCallsPileUp(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, labOf(c).KillCoordinator())
		var bodies []weak.Pointer[[1024]byte]
		for range 5000 {
			body := new([1024]byte)
			bodies = append(bodies, weak.Make(body))
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			err := c.Do(ctx, func(tx *Tx) error {
				tx.Put("k", body[:])
				return nil
			})
			if cancel(); err == nil || errors.Is(err, ErrInDoubt) {
				t.Fatalf("got %v, want a plain failure", err)
			}
		}
		goruntime.GC()
		kept := 0
		for _, body := range bodies {
			if body.Value() != nil {
				kept++
			}
		}
		if kept > MaxPending {
			t.Errorf("%d of %d calls that have returned are still held", kept, len(bodies))
		}
		mustDo(t, labOf(c).StartCoordinator())
	})
}

// An effect adds a transaction to its own session and waits for it. That one commits, and has no effects to be put in order.
func TestReviewEffectWaitsForItsSession(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		s := c.NewSession()
		var inner error
		mustDo(t, s.Go(ctx, func(tx *Tx) error {
			tx.AfterCommit(func() { inner = s.Go(ctx, increment).Wait(ctx) })
			return nil
		}).Wait(t.Context()))
		if wantValue(t, c, "n", "1"); inner != nil {
			t.Errorf("the transaction committed, and a minute later Wait said: %v", inner)
		}
	})
}
