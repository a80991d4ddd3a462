package runtime

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// The transaction loses to a rival until it needs a turn. Its scans go one by one to other continents, so each attempt outlasts
// its turn. That must not keep it from committing once the rival takes its turns only to read the key.
func TestATransactionWhoseReadsOutlastItsTurnCommits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, err := Start(Config{Store: kv.Config{Network: kv.Global(), Replicas: 1, NoSync: true}})
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
		defer cancel()

		var finished atomic.Bool
		var rival sync.WaitGroup
		rival.Go(func() {
			for began := time.Now(); !finished.Load() && ctx.Err() == nil; time.Sleep(time.Second) {
				key := "wanted"
				if time.Since(began) > 40*time.Second {
					key = "other"
				}
				_ = c.Sites()[1].Do(ctx, func(tx *Tx) error { // only the slow transaction's fate matters
					tx.Put(key, []byte(time.Now().String()))
					_, err := tx.Get("wanted")
					return err
				})
			}
		})
		calls := 0
		err = c.Sites()[0].Do(ctx, func(tx *Tx) error {
			calls++
			if _, err := tx.Get("wanted"); err != nil {
				return err
			}
			for i := range 50 {
				for _, err := range tx.Scan(fmt.Sprint("far/", i, "/")) {
					if err != nil {
						return err
					}
				}
			}
			tx.Put("wanted", []byte("slow"))
			return nil
		})
		finished.Store(true)
		rival.Wait()
		if err != nil || calls < 3 {
			t.Errorf("after %d calls the transaction returned %v", calls, err)
		}
	})
}
