package servers

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A move tells how far the keys have come since a node was added or removed.
type move struct {
	// Copying are the nodes that have yet to finish.
	Copying    []int `json:"copying"`
	KeysCopied int64 `json:"keys_copied"`
}

func (m *move) String() string {
	if len(m.Copying) == 0 {
		return "keys are moving"
	}
	nodes := strings.ReplaceAll(strings.Trim(fmt.Sprint(m.Copying), "[]"), " ", ", ")
	return fmt.Sprintf("keys are moving: %s copied so far, and %s still at it (%s)", text.Count(int(m.KeysCopied), "key"), text.Count(len(m.Copying), "node"), nodes)
}

// follow makes the nodes those of the leader's membership, which the file may be ahead of or behind.
func (c *Status) follow(m *wire.Membership) {
	for id, member := range m.Nodes {
		if m.Has(id) && !slices.ContainsFunc(c.Nodes, func(s serverStatus) bool { return s.ID == id }) {
			s := serverStatus{ID: id, Address: text.Printable(member.Address), Region: text.Printable(member.Region), State: stateServing}
			s.peer.Role, s.peer.ID = transport.RoleNode, id
			c.Nodes = append(c.Nodes, s)
		}
	}
	c.Nodes = slices.DeleteFunc(c.Nodes, func(s serverStatus) bool { return m.Left(s.ID) })
}

// noteMove marks the nodes that are coming or going.
func (c *Status) noteMove(m *wire.Membership, progress wire.Move) {
	for i := range c.Nodes {
		switch node := &c.Nodes[i]; {
		case node.State == stateUnreachable:
		case quorum.Set(progress.Leaving).Has(node.ID):
			node.State = stateLeaving
		case !quorum.Set(m.Read).Has(node.ID):
			node.State = stateJoining
		}
	}
	if m.Also == 0 && progress.Leaving == 0 {
		return
	}
	c.Move = &move{Copying: slices.AppendSeq([]int{}, quorum.Set(progress.Gaining).All())}
	for _, keys := range progress.Copied {
		c.Move.KeysCopied += keys
	}
}
