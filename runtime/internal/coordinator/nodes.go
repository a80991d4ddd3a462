package coordinator

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A node is in one of three states:
//
//	serving      it has every write below the horizon, and the horizon waits for it
//	absent       it fell silent, or is leaving; clients leave it out, and the horizon does not wait
//	catching up  the horizon waits for it again, but it is not read until it has copied
//	             what it missed. If only its log is in doubt, it stays intact meanwhile
//
// At most a minority of each key's replicas is ever absent. So a committed write is on a
// majority, and on every node that a task can read.

// A nodeState is the coordinator's view of one node.
type nodeState struct {
	incarnation uint64 // zero until it has been heard
	// Its first message was sent at firstSpoke, by its own clock, and came at firstHeard.
	firstSpoke, firstHeard time.Time
	// from is the first epoch that this incarnation may serve, and admitted says that it knows.
	from     wire.Epoch
	admitted bool
	catchUp  *wire.CatchUp
	heard    time.Time
	awaited  time.Time     // it has been promised that it is not done without before then
	offset   time.Duration // of its clock from ours
	place    wire.Place
	whole    hlc.Stamp     // as in wire.Progress
	entries  uint64        // likewise
	wanted   hlc.Stamp     // likewise
	clock    time.Duration // likewise
	leaving  bool          // this incarnation has said so
	// stranded is its last word if it lacks data that there is nowhere to copy from. See salvage.go.
	stranded *wire.Progress

	undos   stream.Sender[wire.Rollback] // numbered as the rollbacks are
	horizon hlc.Stamp                    // as acknowledged

	serial              uint64    // of its memo
	copyOrder, copyDone uint64    // as wire.Decision.Copy
	copied              int64     // as in wire.Progress
	expired             hlc.Stamp // likewise
	sealed              uint64    // likewise

	windowBytes, missed int64 // for its gauges

	told          protocol.Watermarks
	toldKept      *snapshot.Kept
	toldSerial    uint64
	toldPublished hlc.Stamp
	lastTold      time.Time
}

type nodeChange struct {
	node  int
	state string
}

// shift notes that a node's state has changed, and with it the roster.
func (c *coordinator) shift(node int, state string) {
	c.rosters++
	c.out.nodeChanges = append(c.out.nodeChanges, nodeChange{node, state})
}

const (
	causeNode   = "node-returned"
	causeSilent = "node-silent"
)

func (c *coordinator) roster() wire.Roster {
	return wire.Roster{Version: c.rosters, Absent: uint64(c.absent), Unread: uint64(c.state.Away)}
}

// spare returns how many nodes may be absent.
func spare(replicas int) int { return (replicas - 1) / 2 }

// present yields the nodes that the horizon waits for.
func (c *coordinator) present(yield func(*nodeState) bool) {
	for id := range (c.ring.Written() &^ c.absent).All() {
		if !yield(&c.nodes[id]) {
			return
		}
	}
}

// silence returns how long a node may be silent before it is done without. It trusts the coordinator for half of
// what is left of that.
func (c *coordinator) silence() time.Duration { return c.timing.Lease() * 2 / 3 }

// await promises that the node is not done without before until. An earlier promise stands, for the lease may have shrunk.
func (n *nodeState) await(until time.Time) {
	if until.After(n.awaited) {
		n.awaited = until
	}
}

// busyLeases is for how many leases a node may be busy without answering. After that its disk or its handler is taken to be stuck.
const busyLeases = 3

// onBusy keeps waiting for a node whose answer is queued behind other work. The node does not count as heard, so no
// client is blamed for the delay.
func (c *coordinator) onBusy(id int, now time.Time) {
	if !c.ring.Written().Has(id) {
		return
	}
	n := &c.nodes[id]
	if now.Sub(n.heard) < busyLeases*c.timing.Lease() {
		n.await(now.Add(c.silence()))
	}
}

// evict stops waiting for the nodes that have fallen silent or are leaving, while the others are lively.
func (c *coordinator) evict(now time.Time) {
	silence, members, lively := c.silence(), c.ring.Written(), 0
	for id := range members.All() {
		if now.Sub(c.nodes[id].heard) < silence/2 && c.nodes[id].incarnation != 0 && !c.nodes[id].leaving {
			lively++
		}
	}
	for id := range members.All() {
		n := &c.nodes[id]
		if now.Before(c.deafUntil) { // the coordinator has stood still, so the node has had nothing to answer
			n.await(now.Add(c.timing.Forbearance()))
		}
		room := c.absent.Len() < spare(c.replicas) && c.dispensable(id)
		gone := n.leaving || now.Sub(n.heard) > silence && now.After(n.awaited)
		if room && gone && !c.absent.Has(id) && lively >= members.Len()-spare(c.replicas) {
			c.absent |= quorum.Only(id)
			c.state.MarkLacking(quorum.Only(id))
			c.shift(id, "absent")
			n.catchUp, n.undos = nil, stream.Sender[wire.Rollback]{}
			// Its objection may be the only one to a write that another took before it had caught up.
			if c.refilled&^c.absent != 0 && len(c.clients) > 0 {
				c.fail(causeSilent, now)
			}
		}
	}
}

// covered reports whether each key has a replica outside these nodes.
func (c *coordinator) covered(without quorum.Set) bool { return c.ring.Covers(^without, c.replicas) }

// pooling reports whether the intact nodes must copy from each other, because too few serve.
func (c *coordinator) pooling() bool { return c.state.Intact != 0 && !c.covered(c.state.Away) }

// mending reports whether all these nodes have kept their data, and only doubt the end of their logs.
func (c *coordinator) mending(nodes quorum.Set) bool {
	for id := range nodes.All() {
		if catchUp := c.nodes[id].catchUp; catchUp == nil || !catchUp.Mend {
			return false
		}
	}
	return true
}

// dispensable reports whether those that are catching up would be left enough to copy from, were this node absent too:
// a node that serves, or else a majority that is intact. A node that has been salvaged needs all the others in its pool.
func (c *coordinator) dispensable(id int) bool {
	if c.pooling() && c.state.Intact.Has(id) && !c.mending(c.state.Intact&^quorum.Only(id)) {
		return false
	}
	lacking := (c.state.Lacking() | quorum.Only(id)) & c.ring.Everyone()
	return c.covered(c.state.Away|quorum.Only(id)) || lacking.Len() <= spare(c.replicas)
}

// ErrJournalBehind stops a coordinator for good.
var ErrJournalBehind = errors.New("the journal is older than the nodes' data; remove it, and the coordinator will rebuild it from them")

func behind(node int) error { return fmt.Errorf("node %d: %w", node, ErrJournalBehind) }

func (c *coordinator) onProgress(id int, p *wire.Progress, now time.Time) {
	if !c.ring.Written().Has(id) {
		return
	}
	if p.Epoch > c.state.Epoch || passed(p.Mark, c.mark()) {
		c.out.overtaken = behind(id)
		return
	}
	n := &c.nodes[id]
	known := p.Incarnation == n.incarnation
	n.leaving = n.leaving || known && p.Leaving
	if p.Leaving && !known || known && n.leaving && c.absent.Has(id) { // it is not coming back
		return
	}
	if !known {
		// A late message from before a restart must not pass for another restart, after which the node would seem to have lost data.
		if p.Now.Before(n.firstSpoke) && now.Sub(n.firstHeard) < c.timing.Lease() {
			return
		}
		n.firstSpoke, n.firstHeard = p.Now, now
	}
	n.heard, n.offset, n.windowBytes = now, p.Now.Sub(now.Add(c.skew)), p.WindowBytes
	n.serial, n.copyDone, n.copied = p.Serial, p.Copy, p.Copied
	n.expired, n.sealed = p.Expired, p.Sealed
	n.place, n.whole, n.stranded = p.Place, p.Whole, nil
	n.await(now.Add(c.silence()))
	if !known || c.absent.Has(id) {
		c.welcomeBack(id, p, now)
	}
	if n.stranded != nil {
		return
	}
	n.entries, n.wanted, n.clock = p.Entries, p.Wanted, p.Clock
	n.admitted = n.admitted || p.From == n.from
	if !c.tooFarAhead(p.Tentative.Time, now) {
		c.tentative = hlc.Max(c.tentative, p.Tentative)
	}
	if n.catchUp != nil && p.CaughtUp == n.catchUp.Mark.Rollback {
		n.catchUp, n.missed = nil, 0
		c.state.MarkWhole(quorum.Only(id))
		c.shift(id, "serving")
	}
	n.undos.Ack(p.Mark.Rollback, now)
	n.horizon = hlc.Max(n.horizon, p.Mark.Horizon)
	for _, swap := range p.Swaps {
		c.noteSwap(id, swap)
	}
}

// welcomeBack deals with a node that has restarted or was absent.
func (c *coordinator) welcomeBack(id int, p *wire.Progress, now time.Time) {
	n, me := &c.nodes[id], quorum.Only(id)
	forgot := p.Doubtful && passed(retrolog.Mark{Rollback: n.undos.Acked(), Horizon: n.horizon}, p.Mark)
	if p.Incarnation != n.incarnation && p.From == 0 && !p.Incomplete { // it has just started, perhaps on an old copy of its disk
		forgot = forgot || p.Found.Horizon.Before(c.state.Floor) || p.Found.Entries < n.entries && !p.Doubtful
	}
	lacks := c.state.Lacking().Has(id) || p.Incomplete && c.state.Founded || forgot
	// Only an operator makes a node intact that had dropped something. It stays so for as long as it has its disk.
	skips := p.Incomplete || p.Mark.Rollback < n.undos.Acked() && !p.Doubtful
	salvaged := c.state.Intact.Has(id) && skips && p.Mark != retrolog.Mark{}
	switch {
	case salvaged:
		c.refill(id, p.Incarnation, now)
		c.state.Intact |= me
	case lacks && !c.covered(c.state.Lacking()|me):
		n.stranded = p // it is left as it is, in case it comes back with its right disk
	case lacks:
		c.refill(id, p.Incarnation, now)
		n.catchUp.Forgot = forgot
	case c.state.Intact.Has(id) || p.Doubtful && c.covered(c.state.Lacking()|me): // the last whole replica has nobody to copy from
		c.mend(id, p.Incarnation, now)
	default:
		if len(c.clients) > 0 { // what it acknowledged and had not synced is gone, locks among it
			c.fail(causeNode, now)
		}
		c.readmit(id, p.Incarnation)
	}
}

// readmit lets an incarnation of a node serve from this epoch on.
func (c *coordinator) readmit(id int, incarnation uint64) {
	n := &c.nodes[id]
	n.incarnation, n.from, n.admitted, n.lastTold, n.copyOrder = incarnation, c.state.Epoch, false, time.Time{}, 0
	n.leaving = false
}

// refill has a node that lacks something skip to the present, and fetch the rest. That ends the epoch, since the
// clients at work may not be writing to it.
func (c *coordinator) refill(id int, incarnation uint64, now time.Time) {
	n := &c.nodes[id]
	c.beginCatchUp(id, incarnation, now)
	n.undos, n.horizon = stream.From[wire.Rollback](c.state.Rollbacks), hlc.Stamp{}
	c.state.MarkLacking(quorum.Only(id))
}

// mend has a node with a torn log copy from its peers, in case the log held more than a torn write. The node drops
// nothing, so its data is still there if those peers are lost meanwhile.
func (c *coordinator) mend(id int, incarnation uint64, now time.Time) {
	c.beginCatchUp(id, incarnation, now)
	c.nodes[id].catchUp.Mend = true
	c.state.Away |= quorum.Only(id)
	c.state.Intact |= quorum.Only(id)
}

func (c *coordinator) beginCatchUp(id int, incarnation uint64, now time.Time) {
	c.fail(causeNode, now)
	c.readmit(id, incarnation)
	c.nodes[id].catchUp = &wire.CatchUp{Mark: c.mark()}
	c.absent &^= quorum.Only(id)
	c.refilled |= quorum.Only(id)
	c.shift(id, "catching up")
}

func (c *coordinator) tellNode(id int, now time.Time) {
	n := &c.nodes[id]
	due := now.Sub(n.lastTold) >= c.timing.RetryTimeout()/4
	d := &wire.Decision{Epoch: c.state.Epoch, Now: c.latest}
	// One that is to catch up skips some rollbacks, and so must not get ahead of those that will have them to recall.
	if !c.state.Lacking().Has(id) || n.catchUp != nil && c.swapped() >= n.catchUp.Mark.Rollback {
		if d.Serial, d.Copy = c.memo.Serial, n.copyOrder; n.serial < d.Serial {
			d.Memo = c.memo
		}
		if c.published.Before(c.marks.Horizon) {
			d.Awaited = slices.ContainsFunc(c.clients, func(m *clientState) bool { return m.Service })
			d.Callers = c.callers(id)
		}
		d.Intact, d.Published, d.Echo = uint64(c.state.Intact), c.published, n.clock
		d.Undos = n.undos.Next(now, c.timing.RetryTimeout()).Items
		d.Mark, d.Decided, d.Keep = c.mark(), c.marks.Decided, c.kept
		d.Incarnation, d.From, d.CatchUp, d.Roster, d.Trust = n.incarnation, n.from, n.catchUp, c.roster(), n.awaited.Sub(now)/2
		due = due || len(d.Undos) > 0 || n.told.Decided != c.marks.Decided || n.told.Horizon != c.marks.Horizon || n.toldKept != c.kept || n.toldSerial != d.Serial
		due = due || c.state.Cohosted.Has(id) && n.toldPublished != c.published
	}
	if due {
		n.told, n.toldKept, n.toldSerial, n.lastTold = c.marks, c.kept, d.Serial, now
		n.toldPublished = c.published
		c.send(transport.Node(id), d)
	}
}

// swapped returns the last rollback that every node present has on disk.
func (c *coordinator) swapped() uint64 {
	last := c.state.Rollbacks
	for n := range c.present {
		last = min(last, n.undos.Acked())
	}
	return last
}

// ready reports whether clients may be registered.
func (c *coordinator) ready() bool {
	for n := range c.present {
		if !n.admitted || n.stranded != nil {
			return false
		}
	}
	return c.recovered() && c.absent.Len() <= spare(c.replicas) && c.covered(c.state.Away)
}

// wall returns the time of day: the median of the nodes' clocks and the coordinator's own, so
// that no one wrong clock can have the right ones refused.
func (c *coordinator) wall(now time.Time) time.Time {
	offsets := append(make([]time.Duration, 0, 8), 0)
	for n := range c.present {
		offsets = append(offsets, n.offset)
	}
	slices.Sort(offsets)
	median := offsets[len(offsets)/2]
	if median.Abs() < hlc.DefaultMaxOffset/2 { // an offset includes the message's delay
		median = 0
	}
	return now.Add(c.skew + median)
}

func (c *coordinator) tooFarAhead(t hlc.Time, now time.Time) bool {
	return t > hlc.FromWall(c.wall(now)).Add(hlc.DefaultMaxOffset)
}

// setSkew tells the coordinator how its time of day stands to the steady time that it is given.
func (c *coordinator) setSkew(skew time.Duration) {
	for id := range c.nodes {
		c.nodes[id].offset -= skew - c.skew
	}
	c.skew = skew
}
