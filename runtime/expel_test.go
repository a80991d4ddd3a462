package runtime

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// A neighbour is another process on the cluster.
type neighbour struct {
	*Cluster
	addrs  sync.Map
	frozen atomic.Bool
}

func newNeighbour(c *Cluster) *neighbour {
	n := &neighbour{}
	n.Cluster = as(c, quorum.Process{Opened: func(a transport.Addr) { n.addrs.Store(a, true) }})
	drop(c, func(from, to transport.Addr, m transport.Message) bool {
		_, sends := n.addrs.Load(from)
		_, hears := n.addrs.Load(to)
		return (sends || hears) && n.frozen.Load() && m.Kind() != wire.KindHangup
	})
	return n
}

func (n *neighbour) freeze() { n.frozen.Store(true) }

// kill has the coordinator see the connection close, as it does when a process dies.
func (n *neighbour) kill() {
	n.freeze()
	for addr := range n.addrs.Range {
		link := netOf(n.Cluster).Listen(addr.(transport.Addr))
		link.Send(transport.Coordinator, &wire.Hangup{})
		link.Close()
	}
}

func TestNeighboursTroubleCostsAJobOnlyAShortPause(t *testing.T) {
	long(t)
	for name, c := range map[string]struct {
		network kv.Network
		trouble func(*neighbour)
		most    time.Duration // of virtual time, between two commits
	}{
		"killed":      {kv.Network{}, (*neighbour).kill, 500 * time.Millisecond},
		"frozen":      {kv.Network{}, (*neighbour).freeze, time.Second},
		"frozen afar": {kv.Global(), (*neighbour).freeze, time.Second + 4*163*time.Millisecond},
		"leaves":      {kv.Network{}, nil, 50 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cluster := start(t, Config{Store: kv.Config{Network: c.network}})
				var mu sync.Mutex
				var last time.Time
				var longest time.Duration
				job := marking(450, 20*time.Millisecond)
				job.OnEvent = func(e Event) {
					mu.Lock()
					defer mu.Unlock()
					if e.Kind == Committed {
						if !last.IsZero() {
							longest = max(longest, e.At.Sub(last))
						}
						last = e.At
					}
				}
				bystander := launch(t.Context(), cluster, job)

				time.Sleep(500 * time.Millisecond)
				n := newNeighbour(cluster)
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				other := launch(ctx, n.Cluster, Job{Name: "other", Tasks: 1000, Options: Options{Clients: 3}, Run: func(tx *Tx, task int) error {
					time.Sleep(20 * time.Millisecond)
					putInt(tx, fmt.Sprint("other/", task), task)
					return nil
				}})
				time.Sleep(1500 * time.Millisecond)
				wantRunning(t, bystander, other)
				if c.trouble != nil {
					c.trouble(n)
				} else {
					stop()
				}
				got := <-bystander
				stop()
				if (<-other).Tasks == 0 || got.err != nil || got.Attempts != 450 || longest > c.most {
					t.Errorf("%+v", got)
				}
				if c.trouble != nil {
					wantRollbackFor(t, cluster, "lease-expired")
				}
				t.Logf("the longest pause was %v", longest)
			})
		})
	}
}
