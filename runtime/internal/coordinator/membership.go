package coordinator

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
)

// Nodes come and go by the steps in [wire.Membership]. Each step ends the epoch, so a job's clients never
// differ on the ring. The memo goes ahead of that rollback, so a node that has the one has the other.

const causeMembership = "nodes-changed"

// An applicant is a node that has asked to join.
type applicant struct {
	wire.Member
	heard time.Time
}

func (c *coordinator) onEnlist(id int, e *wire.Enlist, now time.Time) {
	switch m := c.ring.Membership; {
	case m.Left(id) && c.recovered():
		c.send(transport.Node(id), m)
	case !m.Left(id) && !m.Has(id):
		c.applicants[id] = applicant{e.Member, now}
	}
}

// requestRemoval notes that a node is to be removed.
func (c *coordinator) requestRemoval(id int) error {
	m, it := c.ring.Membership, quorum.Only(id)
	goal := quorum.Set(m.Read)
	if m.Copying {
		goal &= quorum.Set(m.Also) // one that is joining may never finish
	}
	if left := (goal &^ c.state.Leaving &^ it).Len(); goal.Has(id) && left < c.replicas {
		return fmt.Errorf("%w: without node %d there would be %d nodes, and each key needs N=%d; add one first, and wait until it serves", wire.ErrInvalid, id, left, c.replicas)
	}
	if !m.Left(id) {
		c.state.Leaving |= it
	}
	return nil
}

// move takes the next step towards the nodes that are wanted, if it is due.
func (c *coordinator) move(now time.Time) {
	m := *c.ring.Membership
	// A move must not wait for a node that is to be removed, if that is absent or has yet to join: it may never finish.
	unwanted := c.state.Leaving & (c.gaining&c.absent | quorum.Set(m.Also&^m.Read))
	switch {
	case c.state.Restores%2 == 1:
		return
	case m.Copying && unwanted != 0: // nobody has read the new side yet
		if m.Also &^= uint64(unwanted); m.Also == m.Read {
			m.Also, m.Copying = 0, false
		}
	case m.Copying && m.Also&^m.Read == 0 && c.gaining&c.absent != 0 && c.newcomers(now) != 0:
		m.Also, m.Copying = 0, false // the removal can wait, and the absent node's own may need the newcomer
	case !c.ready():
		return
	case m.Copying && c.orderCopies() == 0:
		m.Switch(c.copiedThrough())
	case m.Copying:
		return
	case m.Also != 0:
		m.Also = 0
	case !c.propose(&m, now):
		return
	}
	m.Version++
	replaced := m.Read != c.ring.Membership.Read
	c.fail(causeMembership, now)
	c.seat(&m, now)
	for job := range c.groups {
		if replaced { // its tasks were placed by the old ring
			c.regroup(job)
		}
	}
}

// newcomers returns the applicants that are still asking, and may join.
func (c *coordinator) newcomers(now time.Time) (nodes quorum.Set) {
	for id, a := range c.applicants {
		if m := c.ring.Membership; now.Sub(a.heard) < c.timing.Lease() && !m.Has(id) && !m.Left(id) {
			nodes |= quorum.Only(id)
		}
	}
	return nodes &^ c.state.Leaving
}

// propose has m begin the next change, if any is wanted.
func (c *coordinator) propose(m *wire.Membership, now time.Time) bool {
	enter := func(id int, member wire.Member) {
		m.Nodes = slices.Clone(m.Nodes)
		for len(m.Nodes) <= id {
			m.Nodes = append(m.Nodes, wire.Member{Vacant: true})
		}
		member.Added, member.Vacant = true, false
		m.Nodes[id] = member
	}
	for id := range c.newcomers(now).All() {
		enter(id, c.applicants[id].Member)
		delete(c.applicants, id)
		m.Also, m.Copying = m.Read|uint64(quorum.Only(id)), true
		return true
	}
	for id := range cmp.Or(c.state.Leaving&c.absent, c.state.Leaving).All() {
		if m.Has(id) {
			m.Also, m.Copying = m.Read&^uint64(quorum.Only(id)), true
		} else {
			enter(id, wire.Member{}) // it never joined, and now never will
		}
		return true
	}
	return false
}

// seat makes m the membership. A node that joins begins as one that has lost its disk.
func (c *coordinator) seat(m *wire.Membership, now time.Time) {
	before := c.ring.Written()
	c.state.Membership, c.ring = m, quorum.NewRing(m)
	c.gaining = c.ring.Gaining(c.replicas)
	c.nodes = append(c.nodes, make([]nodeState, len(m.Nodes)-len(c.nodes))...)
	for id := range c.nodes {
		n, it := &c.nodes[id], quorum.Only(id)
		switch n.copyOrder = 0; {
		case m.Left(id):
			c.absent, c.refilled, c.state.Leaving = c.absent&^it, c.refilled&^it, c.state.Leaving&^it
			c.state.MarkWhole(it)
			if *n = (nodeState{}); before.Has(id) {
				c.shift(id, "removed")
			}
		case m.Has(id) && !before.Has(id):
			*n = nodeState{heard: now, undos: stream.From[wire.Rollback](c.state.Rollbacks)}
			c.state.MarkLacking(it)
			c.shift(id, "joining")
		}
	}
}

// orderCopies has each node that gains keys copy them, as soon as it is whole, and returns those that have yet to finish.
func (c *coordinator) orderCopies() quorum.Set {
	for id := range (c.gaining &^ c.state.Away).All() {
		if n := &c.nodes[id]; n.copyOrder == 0 {
			n.copyOrder = c.state.Rollbacks // which has grown since any earlier move or catch-up
		}
	}
	return c.unfinishedCopies()
}

// copiedThrough returns a stamp from which on the nodes that have gained keys have their history. A copy brings only the latest
// versions, and those of plain writes may be above the horizon.
func (c *coordinator) copiedThrough() hlc.Stamp {
	through := c.marks.Horizon
	for id := range c.gaining.All() {
		through = hlc.Max(through, c.nodes[id].wanted)
	}
	return through
}

func (c *coordinator) unfinishedCopies() (nodes quorum.Set) {
	for id := range c.gaining.All() {
		if n := &c.nodes[id]; c.state.Away.Has(id) || n.copyOrder == 0 || n.copyDone != n.copyOrder {
			nodes |= quorum.Only(id)
		}
	}
	return nodes
}

func (c *coordinator) moveStanding() wire.Move {
	move := wire.Move{Leaving: uint64(c.state.Leaving), Gaining: uint64(c.unfinishedCopies()), Copied: make([]int64, len(c.nodes))}
	for id := range c.gaining.All() {
		move.Copied[id] = c.nodes[id].copied
	}
	return move
}
