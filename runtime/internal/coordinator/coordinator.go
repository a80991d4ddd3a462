// Package coordinator decides the fate of every attempt, and tells nodes and clients.
//
// It promises that the attempts which it lets the horizon pass are serial in stamp order and on disk on every replica that
// serves, and that it says nothing before the journal has it. It is a step function, and [Server] is its shell.
package coordinator

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// The coordinator decides the fate of every attempt. It is a step function:
// messages and ticks go in, effects come out, and Server supplies the
// disk, the network and the time. That time is steady; see wall for the time of day.
type coordinator struct {
	replicas int
	place    wire.Place       // its own
	survey   *distance.Survey // its own
	timing   distance.Timing  // which allows for the farthest client too

	state             journal.State // what the journal must know
	marks             protocol.Watermarks
	latest            hlc.Time  // the highest bound heard
	newest            hlc.Stamp // of the attempts heard of
	tentative         hlc.Stamp // the highest that a node has logged or a reader has sealed, if the clocks allow it
	serial            *monitor.Serial
	forgotten         hlc.Stamp // serial knows of no write up to here
	admitted          admissions
	accused           accusations
	published         hlc.Stamp // the highest horizon that an offsite node has on disk; see publish.go
	owed              map[transport.Addr]*protocol.Dismissal
	memo              *wire.Memo
	ring              *quorum.Ring
	gaining           quorum.Set // the ring's
	applicants        map[int]applicant
	nodes             []nodeState       // by id, members or not
	absent            quorum.Set        // among state.Away
	rosters           uint64            // counts the changes of either
	refilled          quorum.Set        // the nodes that have been catching up in this epoch
	skew              time.Duration     // see setSkew
	groups            map[string]*group // by job
	generations       uint32
	registrations     uint32 // given out in this epoch
	clients           []*clientState
	byAddr            map[transport.Addr]*clientState
	left              map[transport.Addr]time.Time // clients that have left lately
	jobs              map[string]*jobState         // by Join.Run
	quiet             hlc.Stamp                    // the highest bound when there was last no job
	gone              []retrolog.Fence             // those of the epoch's last expulsion
	ticked, deafUntil time.Time                    // see expire
	bars              map[string]bar               // by Join.Process
	health            health
	turns             turns

	// barrier is the last rollback to end an epoch or to expel clients. Nobody is registered or
	// given a plan until every node has it, since the monitor or the group has forgotten what it undid.
	barrier       uint64
	waiting       map[transport.Addr]waiting
	global        *globalRollback
	kept          *snapshot.Kept // the latest periodic snapshot
	fruitless     map[string]int // by Join.Run; see maxFruitless
	restorer      transport.Addr
	restorerHeard time.Time

	ongoing []*ongoing // rollbacks that some node or client has yet to finish

	journaled, outlined journal.State
	out                 effects
}

// effects are what a step asks for. No message may be sent before the state and
// the decided rollbacks are on disk.
type effects struct {
	state       *journal.State
	decided     []journal.Rollback
	finished    []journal.Rollback
	messages    []addressed
	nodeChanges []nodeChange
	warnings    []string // for the log
	// overtaken says that a node has gone on without this coordinator. Unless it has been deposed, which a write
	// to the journal will show, that is why it must stop.
	overtaken error
}

type addressed struct {
	to  transport.Addr
	msg transport.Message
}

// newCoordinator carries on from a journal: its state, and the rollbacks that some
// node may lack, which are the last len(unfinished).
func newCoordinator(ring *quorum.Ring, replicas int, from journal.State, unfinished []journal.Rollback, now time.Time) *coordinator {
	if from.Membership != nil {
		ring = quorum.NewRing(from.Membership)
	}
	c := &coordinator{
		ring:       ring,
		gaining:    ring.Gaining(replicas),
		applicants: map[int]applicant{},
		owed:       map[transport.Addr]*protocol.Dismissal{},
		replicas:   replicas,
		survey:     &distance.Survey{},
		state:      from,
		journaled:  from,
		marks:      protocol.Watermarks{Decided: from.Horizon, Horizon: from.Horizon},
		serial:     monitor.NewSerial(),
		nodes:      make([]nodeState, len(ring.Membership.Nodes)),
		byAddr:     map[transport.Addr]*clientState{},
		left:       map[transport.Addr]time.Time{},
		jobs:       map[string]*jobState{},
		waiting:    map[transport.Addr]waiting{},
		fruitless:  map[string]int{},
		absent:     from.Lacking(),
		health:     newHealth(now),
		bars:       map[string]bar{},
		groups:     map[string]*group{},
		barrier:    from.Rollbacks,
	}
	for i := range c.nodes {
		c.nodes[i].heard = now
		c.nodes[i].undos = stream.From[wire.Rollback](from.Rollbacks - uint64(len(unfinished)))
	}
	for _, r := range unfinished {
		c.dispatch(r, nil)
	}
	if from.Busy {
		c.fail(causeCrash, now)
	} else {
		c.state.EndEpoch(protocol.EpochEnd{Epoch: from.Epoch, Horizon: from.Horizon})
		c.endRestore()
	}
	return c
}

func (c *coordinator) send(to transport.Addr, m transport.Message) {
	c.out.messages = append(c.out.messages, addressed{to, m})
}

// receive takes in one message. Its consequences come with the next tick.
func (c *coordinator) receive(from transport.Addr, m transport.Message, now time.Time) {
	switch m := m.(type) {
	case *protocol.Join:
		c.onJoin(from, m, now)
	case *protocol.Report:
		c.onReport(from, m, now)
	case *wire.Detour:
		c.noteDetour(from, m, now)
	case *wire.Recover:
		c.onRecover(from, m, now)
	case *wire.Status:
		if !c.tooFarAhead(m.Seal.Time, now) {
			c.tentative = hlc.Max(c.tentative, m.Seal)
		}
		c.send(from, &wire.Reply{ID: m.ID, Standing: c.census(now)})
	case *protocol.PlanRequest:
		c.onPlanRequest(from, m, now)
	case *wire.Durable:
		if client := c.byAddr[m.Client]; client != nil {
			client.durability.hear(int(from.ID), m.Stamps)
		}
	case *wire.Hangup:
		if client := c.byAddr[from]; client != nil {
			client.hungUp = true
		}
	case *wire.Enlist:
		c.onEnlist(int(from.ID), m, now)
	case *wire.RemoveNode:
		reply := &wire.Reply{ID: m.ID}
		if err := c.requestRemoval(m.Node); err != nil {
			reply.Refusal = wire.Refuse(err)
		}
		c.send(from, reply)
	case *wire.Progress:
		c.onProgress(int(from.ID), m, now)
	}
}

// tick decides all that can be decided.
func (c *coordinator) tick(now time.Time) effects {
	c.retime()
	c.expire(now)
	c.evict(now)
	c.hearOffsiteNodes()
	c.state.Founded = c.state.Founded || c.ready()
	c.move(now)
	c.registerWaiting(now)
	c.followReaders(now)
	if c.global == nil {
		c.decide(now)
	}
	ceiling := c.ceiling(now)
	c.advance(ceiling)
	c.checkHealth(now)
	c.checkpoint(now)
	if c.global != nil && !c.marks.Horizon.Before(ceiling) {
		c.rollBackAll()
	}
	c.passTurn()
	c.pairIdle()
	c.finish(now)
	c.raiseFloor(now)
	c.updateMemo()
	for id := range c.ring.Written().All() {
		c.tellNode(id, now)
	}
	c.payDismissals()
	for _, m := range c.clients {
		c.tellClient(m, now)
	}

	c.state.Horizon, c.state.Busy = c.marks.Horizon, len(c.clients) > 0
	if !c.state.Same(c.journaled) || c.out.overtaken != nil {
		c.journaled = c.state
		c.out.state = new(c.state)
	}
	out := c.out
	c.out = effects{}
	return out
}

// retime has every timeout follow the latest measurements.
func (c *coordinator) retime() {
	c.timing = c.survey.Timing
	for _, m := range c.clients {
		c.timing = c.timing.Reaching(m.RoundTrip)
	}
	for _, w := range c.waiting {
		c.timing = c.timing.Reaching(w.RoundTrip)
	}
	for _, w := range c.groups {
		for _, h := range w.processes {
			c.timing = c.timing.Reaching(h.roundTrip)
		}
	}
}

// advance moves the horizon, as far as given at most, and what follows from it.
func (c *coordinator) advance(horizon hlc.Stamp) {
	for _, m := range c.clients {
		m.synced = m.durability.extend(m.synced, m.bound, c.absent)
		horizon = hlc.Min(horizon, m.holds())
	}
	settled := hlc.Max(c.marks.Horizon, horizon)
	for n := range c.present {
		settled = hlc.Min(settled, n.horizon)
	}
	c.marks = c.marks.Max(protocol.Watermarks{Horizon: horizon, Settled: settled})
	for len(c.admitted) > 0 && !c.admitted[0].Stamp.After(c.marks.Horizon) {
		job := c.admitted[0].client.job
		job.short = job.short || c.admitted[0].Failed
		c.admitted[0], c.admitted = candidate{}, c.admitted[1:]
	}

	forget := c.marks.Settled
	for _, m := range c.clients {
		forget = hlc.Min(forget, m.oldestFloor())
	}
	c.serial.Forget(forget)
	c.forgotten = forget
	c.accused.forget(c.marks.Decided.Time.Add(-c.timing.Lease()))
	for _, d := range c.jobs {
		if c.global == nil {
			d.close(c.marks.Settled)
		}
	}
}

func (c *coordinator) standing(now time.Time) *wire.Standing {
	s := &wire.Standing{
		Mark: c.mark(), Now: hlc.FromWall(c.wall(now)),
		Restores: c.state.Restores, Roster: c.roster(), Behind: !c.ready(), RoundTrips: c.survey.Nodes, Move: c.moveStanding(),
	}
	if c.recovered() {
		s.Membership = c.ring.Membership
	}
	return s
}
