package node

import (
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// The coordinator knows that a node lives by the Progress that answers each Decision. That answer waits behind the
// requests in the node's mailbox, and then for a sync of all their writes, which can take seconds. So while an answer is
// late, a goroutine that waits for neither sends Busy in its place.
//
// A heartbeat that is sent regardless was turned down: it would keep a node present that cannot hear the coordinator.
// A node whose disk never answers stays busy for ever, and the coordinator sets the limit to that.

// heartbeatInterval is a small part of the shortest silence after which a node is declared absent, which is 2 s.
const heartbeatInterval = 250 * time.Millisecond

// heartbeatLoop sends Busy after each interval in which the node has answered no Decision, if it has one to answer.
func (n *Node) heartbeatLoop() {
	ticker := time.NewTicker(heartbeatInterval)
	defer ticker.Stop()
	for {
		answered := n.answered.Load()
		select {
		case <-n.stop:
			return
		case <-n.Failed():
			return
		case <-ticker.C:
		}
		if n.answered.Load() == answered && n.owesAnswer() {
			n.link.Send(transport.Coordinator, &wire.Busy{})
		}
	}
}

// owesAnswer reports whether something from the coordinator is waiting for the handler, or its answer for a sync.
func (n *Node) owesAnswer() bool {
	return n.link.Holds(transport.Coordinator) || n.decisions.Load() > n.answered.Load()
}
