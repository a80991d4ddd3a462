package coordinator

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// If the last whole replica of some keys is lost while the others are catching up, commits may be gone. The node that comes
// back without its data is then stranded, and the cluster waits: its disk may yet be found. Only the operator can decide
// to go on. Every node that has anything then counts as intact, and so they pool what they have.

// stranded returns the nodes that lack data which there is nowhere to copy from.
func (c *coordinator) stranded() (nodes quorum.Set) {
	for id := range c.ring.Everyone().All() {
		if c.nodes[id].stranded != nil {
			nodes |= quorum.Only(id)
		}
	}
	return nodes
}

func (c *coordinator) onRecover(from transport.Addr, r *wire.Recover, now time.Time) {
	reply := &wire.Reply{ID: r.ID, Standing: c.standing(now)}
	defer c.send(from, reply)
	if c.stranded() == 0 {
		return
	}
	// A node that came back later would have data that the others have gone on without.
	for id := range c.ring.Everyone().All() {
		if n := &c.nodes[id]; now.Sub(n.heard) > c.silence() || n.incarnation == 0 && n.stranded == nil {
			reply.Refusal = wire.Refuse(fmt.Errorf("%w: node %d is silent; start it first, on an empty directory if need be", wire.ErrInvalid, id))
			return
		}
	}
	loss := c.loss()
	reply.Standing.Loss = loss
	if r.Force {
		c.warn(fmt.Sprintf("an operator has the cluster go on without a whole replica; the commits after %v and up to %v may be lost", loss.After, loss.Through), now)
		c.salvage(now)
	}
}

// loss needs a stranded node.
func (c *coordinator) loss() *wire.Loss {
	loss := &wire.Loss{Whole: map[int]hlc.Stamp{}, Through: c.marks.Horizon}
	for id := range ((c.state.Lacking() | c.stranded()) & c.ring.Everyone()).All() {
		loss.Whole[id] = c.nodes[id].whole
	}
	// At worst a key's replicas are the N that are furthest behind, and it has what the best of those has.
	horizons := slices.SortedFunc(maps.Values(loss.Whole), hlc.Stamp.Compare)
	loss.After = horizons[min(c.replicas, len(horizons))-1]
	return loss
}

// salvage has the nodes pool what they have. One with a new disk has nothing to add, and waits until the others serve,
// so that it gets their named snapshots too.
func (c *coordinator) salvage(now time.Time) {
	var blank quorum.Set
	for id := range c.stranded().All() {
		if c.nodes[id].stranded.Mark == (retrolog.Mark{}) {
			blank |= quorum.Only(id)
		}
	}
	if !c.covered(blank) {
		blank = 0
	}
	for id := range c.stranded().All() {
		n := &c.nodes[id]
		c.refill(id, n.stranded.Incarnation, now)
		n.stranded = nil
	}
	c.state.Intact = c.state.Away & c.ring.Everyone() &^ blank &^ c.absent
}
