package runtime

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A transaction steps aside for a write that only one node has. That node and the writer then fail, before the
// coordinator has heard of the write from either.
func TestStepAsideEndsWhenTheWriterAndItsNodeFail(t *testing.T) {
	for name, nodeFails := range map[string]bool{"the writer alone": false, "both": true} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				writer, node := newNeighbour(c), transport.Node(1)
				defer writer.Close()
				var cut atomic.Bool
				mustDrop(t, c, func(from, to transport.Addr, _ transport.Message) bool {
					_, sends := writer.addrs.Load(from)
					return cut.Load() && (sends && (to != node || writer.frozen.Load()) || nodeFails && from == node && to == transport.Coordinator)
				})
				write := func(tx *Tx) error { putInt(tx, "n", 1); return nil }
				writing, die := context.WithCancel(ctx)
				defer die()
				attempts, steppedAside := 0, false
				err := c.Sites()[1].Do(ctx, func(tx *Tx) error {
					if attempts++; attempts == 3 { // after two losses it runs clean
						cut.Store(true)
						writer.Sites()[1].NewSession().Go(writing, write)
						time.Sleep(5 * time.Millisecond)
						writer.freeze()
					}
					_, err := getInt(tx)
					if attempts == 3 {
						steppedAside = err != nil
					}
					if attempts < 3 && err == nil {
						err = writer.Sites()[1].Do(ctx, write)
					} else if attempts == 3 && nodeFails {
						mustDo(t, labOf(c).KillNode(1))
					}
					return err
				})
				if err != nil || attempts != 4 {
					t.Errorf("after %d attempts: %v", attempts, err)
				}
				if !steppedAside {
					t.Error("not staged: the third attempt did not step aside")
				}
				cut.Store(false)
			})
		})
	}
}
