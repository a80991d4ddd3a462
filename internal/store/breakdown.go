package store

import (
	"fmt"
	"sync"

	"github.com/mulligan-kv/mulligan/internal/store/internal/node"
)

// breakdowns follows the failures of embedded servers.
type breakdowns struct {
	mu      sync.Mutex
	started map[int]*node.Node // the latest of each id
	report  func(error)
}

// OnBreakdown has f called, in place of any earlier one, when no job can go on: the embedded coordinator has failed, or
// too many embedded nodes' disks. Servers would be waited for, but nobody comes to restart these.
func (c *Cluster) OnBreakdown(f func(cause error)) {
	c.breakdowns.mu.Lock()
	defer c.breakdowns.mu.Unlock()
	c.breakdowns.report = f
}

// BreakDown reports the failure of a server that the cluster cannot do without.
func (c *Cluster) BreakDown(cause error) {
	c.breakdowns.mu.Lock()
	defer c.breakdowns.mu.Unlock()
	c.breakdowns.report(cause)
}

func (b *breakdowns) watch(id int, n *node.Node, replicas int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.started == nil {
		b.started = map[int]*node.Node{}
	}
	b.started[id] = n
	n.AfterFailure(func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		failed := 0
		for _, other := range b.started {
			if other.Failure() != nil {
				failed++
			}
		}
		if 2*failed >= replicas {
			b.report(fmt.Errorf("node %d has stopped, which leaves too few: %w", id, n.Failure()))
		}
	})
}
