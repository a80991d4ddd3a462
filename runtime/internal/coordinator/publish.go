package coordinator

import (
	"cmp"
	"maps"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// The journal may be lost, and with it every disk of its host. So the nodes get a memo of what seldom changes, and no client
// hears of a horizon until an offsite node has that on disk too. An offsite node is one on another host than the journal.
// recall.go rebuilds a lost journal from what the nodes have.

// offsiteNodes returns the nodes whose word counts. A node that is not read may be left out of the very next memo, and a recall
// would then not ask it.
func (c *coordinator) offsiteNodes() quorum.Set {
	return c.ring.Everyone() &^ c.absent &^ c.state.Cohosted
}

// hearOffsiteNodes moves c.published on.
func (c *coordinator) hearOffsiteNodes() {
	c.findCohosted()
	for id := range c.offsiteNodes().All() {
		c.published = hlc.Max(c.published, c.nodes[id].horizon)
	}
}

// findCohosted decides which nodes are not offsite, once all have said where they are. Where every server has the same
// host, as in an embedded cluster, a region stands for a host. Where all share that too, any node must do.
func (c *coordinator) findCohosted() {
	nodes := c.ring.Everyone() &^ c.absent
	var otherHost, otherRegion quorum.Set
	for id := range nodes.All() {
		switch n := &c.nodes[id]; {
		case n.incarnation == 0:
			return
		case n.place.Host != c.place.Host:
			otherHost |= quorum.Only(id)
		case n.place.Region != c.place.Region:
			otherRegion |= quorum.Only(id)
		}
	}
	c.state.Cohosted = nodes &^ cmp.Or(otherHost, otherRegion, nodes)
}

// callers returns the engines that are waiting for commits, and that node id is the quickest to tell.
func (c *coordinator) callers(id int) (callers []wire.Caller) {
	if !c.offsiteNodes().Has(id) {
		return nil
	}
	for _, m := range c.clients {
		if m.nearest == id && m.last.After(c.published) {
			callers = append(callers, wire.Caller{Addr: m.addr, Origin: m.origin})
		}
	}
	return callers
}

// publicMarks returns the watermarks that a client may be told.
func (c *coordinator) publicMarks() protocol.Watermarks {
	marks := c.marks
	marks.Horizon = c.published
	return marks
}

// deferDismissal holds d back until an offsite node has its horizon on disk.
func (c *coordinator) deferDismissal(to transport.Addr, d *protocol.Dismissal) {
	if d.End == nil || !d.End.Horizon.After(c.published) {
		c.send(to, d)
	} else if owed := c.owed[to]; owed == nil || owed.Origin < d.Origin {
		c.owed[to] = d
	}
}

func (c *coordinator) payDismissals() {
	if len(c.owed) == 0 {
		return
	}
	for _, to := range slices.SortedFunc(maps.Keys(c.owed), func(a, b transport.Addr) int { return cmp.Compare(a.ID, b.ID) }) {
		if d := c.owed[to]; !d.End.Horizon.After(c.published) {
			delete(c.owed, to)
			c.send(to, d)
		}
	}
}

func (c *coordinator) memoIsCurrent() bool {
	return c.memo != nil && c.state.SameOutline(c.outlined) && c.memo.Absent == uint64(c.absent)
}

// updateMemo makes a new one if the last is out of date.
func (c *coordinator) updateMemo() {
	if c.memoIsCurrent() {
		return
	}
	serial := c.state.Epoch.FirstSerial()
	if c.memo != nil {
		serial = max(serial, c.memo.Serial+1)
	}
	c.outlined = c.state
	c.memo = &wire.Memo{
		Serial: serial, Mark: c.mark(), Absent: uint64(c.absent), Cohosted: uint64(c.state.Cohosted), Membership: c.ring.Membership,
		Seal: c.state.Seal, Floor: c.state.Floor, State: c.state.Outline(),
	}
}

func (c *coordinator) mark() retrolog.Mark {
	return retrolog.Mark{Rollback: c.state.Rollbacks, Horizon: c.marks.Horizon}
}
