package node

import (
	"context"
	"time"
)

// Leave asks the coordinator to do without the node, and returns once the clients have had time to hear of that. Stopping the node then
// holds nobody up. If the cluster cannot spare the node, Leave gives up after a short while. The caller must stop the node either way.
func (n *Node) Leave() {
	if n.folder.readOnly || !n.inTouch() || n.Failure() != nil {
		return
	}
	n.leaving.Store(true)
	timing := n.meter.Survey()
	ctx, cancel := context.WithTimeout(n.released, 2*timing.RetryTimeout())
	defer cancel()
	<-ctx.Done()
	if n.released.Err() != nil {
		time.Sleep(timing.RetryTimeout() / 2) // it answers the reads that are on their way
	}
}
