package coordinator

import (
	"cmp"
	"maps"
	"slices"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// The journal may be lost with its disk. So the nodes get a memo of what seldom changes, and no client hears of a horizon
// until some node has that on disk too. See recall.go for the way back.

// publicMarks returns the watermarks that a client may be told.
func (c *coordinator) publicMarks() protocol.Watermarks {
	marks := c.marks
	marks.Horizon = c.witnessed
	return marks
}

// owe sends d once its end has a witness.
func (c *coordinator) owe(to transport.Addr, d *protocol.Dismissal) {
	if d.End == nil || !d.End.Horizon.After(c.witnessed) {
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
		if d := c.owed[to]; !d.End.Horizon.After(c.witnessed) {
			delete(c.owed, to)
			c.send(to, d)
		}
	}
}

// updateMemo makes a new one if the last is out of date.
func (c *coordinator) updateMemo() {
	if c.memo != nil && c.state.SameOutline(c.outlined) && c.memo.Absent == uint64(c.absent) {
		return
	}
	serial := c.state.Epoch.FirstSerial()
	if c.memo != nil {
		serial = max(serial, c.memo.Serial+1)
	}
	c.outlined = c.state
	c.memo = &wire.Memo{Serial: serial, Mark: c.mark(), Absent: uint64(c.absent), Membership: c.ring.Membership, State: c.state.Outline()}
}

func (c *coordinator) mark() retrolog.Mark {
	return retrolog.Mark{Rollback: c.state.Rollbacks, Horizon: c.marks.Horizon}
}
