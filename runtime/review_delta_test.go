package runtime

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A reader has been found fresh, and waits for the horizon behind a neighbour's write to another key. The write that it
// read is final by the time that the neighbour is expelled.
func TestReviewExpulsionSparesReaderOfACommittedDelta(t *testing.T) {
	for name, write := range map[string]func(*Tx){
		"put": func(tx *Tx) { putInt(tx, "n", 1) },
		"add": func(tx *Tx) { tx.Add("n", 1) },
	} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				n := newNeighbour(c)
				var cut atomic.Bool
				drop(c, func(from, to transport.Addr, m transport.Message) bool {
					_, sends := n.addrs.Load(from)
					_, hears := n.addrs.Load(to)
					return (sends || hears) && n.frozen.Load() && m.Kind() != wire.KindHangup ||
						sends && cut.Load() && to == transport.Node(2) && m.Kind() == wire.KindRequest
				})
				gate, ended := make(chan struct{}), make(chan struct{})
				go func() {
					defer close(ended)
					ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
					defer cancel()
					_, _ = n.Run(ctx, Job{Tasks: 1, Options: Options{Clients: 1}, Run: func(tx *Tx, _ int) error {
						<-gate
						putInt(tx, "theirs", 1)
						return nil
					}})
				}()
				time.Sleep(time.Second)
				wantCount(t, c, 0)
				cut.Store(true)

				c.NewSession().Go(t.Context(), func(tx *Tx) error { write(tx); return nil })
				time.Sleep(20 * time.Millisecond)
				close(gate)
				time.Sleep(20 * time.Millisecond)
				time.AfterFunc(time.Second, n.freeze)
				var seen []int
				began := time.Now()
				mustDo(t, c.Do(t.Context(), func(tx *Tx) error {
					value, err := getInt(tx)
					seen = append(seen, value)
					return err
				}))
				if len(seen) != 1 {
					t.Errorf("the reader's attempts saw %v in %v", seen, time.Since(began))
					for _, r := range rollbacksOf(t, c) {
						t.Logf("rollback for %s undid %v", r.Predicate, r.Undone)
					}
				}
				n.frozen.Store(false)
				cut.Store(false)
				<-ended
			})
		})
	}
}
