package quorum

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Call is one request, split among the nodes that hold its keys. Its fields are
// guarded by its session's mutex.
type Call struct {
	session *Session
	request *wire.Request
	choose  func(replicas Set) Set
	need    int // answers wanted from each set
	reads   bool
	onDisk  bool // only a Synced counts as an answer
	bulky   bool // it is sent again only once it is known to be lost; see probe.go

	// A call with conditional writes needs each node's reply as well as its Synced. See Unseen.
	conditional bool
	unanimous   bool // it has a delta, on which the replicas could differ if any objects

	flight
	err  error
	done chan struct{} // closed when result and err are final
	over bool          // done is closed
}

// A flight is a call as it was sent by one ring.
type flight struct {
	id    uint64
	parts []part
	sets  []Set // the distinct sets of nodes that its keys were sent to

	asked, applied, synced Set
	unread                 Set // their answers do not count
	refused                Set
	sent                   time.Time // when its writes last went out

	vouched Set
	unsure  Set // among vouched; see wire.Reply
	blind   Set // unread when it began: they may answer before they have caught up
	unseen  []retrolog.Change

	result Result
}

// A part is one node's share of a call.
type part struct {
	node    int
	request *wire.Request
	// positions maps request.Reads to the call's reads. Nil means they are equal.
	positions []int
	// sentAt is the session's last ID when request last went out. A probe with a higher ID was sent after it.
	sentAt uint64
}

// A Result is what a call read.
type Result struct {
	// Values has each key's versions, merged over the nodes that answered.
	Values []retrolog.Versions
	// Diverged says that the nodes which answered did not all hold the same.
	Diverged bool

	read  []bool  // by key, whether any node has answered; nil if each answers for all
	node  int     // the first to answer
	nodes []uint8 // by key, once a second node has answered
}

// Node returns a node that held the newest version of the i-th key.
func (r *Result) Node(i int) int {
	if r.nodes == nil {
		return r.node
	}
	return int(r.nodes[i])
}

// split divides the request among the replicas of its keys. While those are moving, a write needs its quorum on both sides.
func (c *Call) split() {
	s, request := c.session, c.request
	place := func(key string) Set { return c.choose(s.ring.Replicas(key, s.n) &^ s.absent) }
	if s.n >= s.ring.Nodes() && !s.ring.Moving() {
		c.asked = place("")
		c.sets = []Set{c.asked}
		c.parts = make([]part, 0, c.asked.Len())
		for node := range c.asked.All() {
			c.parts = append(c.parts, part{node: node, request: request})
		}
		if !request.Writes() {
			c.synced = c.asked // they have nothing to sync, and will not say so
		}
		return
	}
	write := func(key string, add func(*part)) {
		nodes := c.require(place(key))
		if also := s.ring.Also(key, s.n); also != 0 {
			nodes |= c.require(also &^ s.absent)
		}
		c.share(nodes, add)
	}
	for _, change := range request.Tentative {
		write(change.Key, func(p *part) { p.request.Tentative = append(p.request.Tentative, change) })
	}
	for _, change := range request.Final {
		write(change.Key, func(p *part) { p.request.Final = append(p.request.Final, change) })
	}
	for i, key := range request.Reads {
		c.share(c.require(place(key)), func(p *part) {
			p.request.Reads, p.positions = append(p.request.Reads, key), append(p.positions, i)
		})
	}
	for _, p := range c.parts {
		if !p.request.Writes() {
			c.synced |= Only(p.node)
		}
	}
	c.result.Values = make([]retrolog.Versions, len(request.Reads))
	c.result.read = make([]bool, len(request.Reads))
	c.result.nodes = make([]uint8, len(request.Reads))
}

// require has the call wait for a quorum of nodes, and returns them.
func (c *Call) require(nodes Set) Set {
	if !slices.Contains(c.sets, nodes) {
		c.sets = append(c.sets, nodes)
	}
	return nodes
}

func (c *Call) share(nodes Set, add func(*part)) {
	for node := range nodes.All() {
		if !c.asked.Has(node) {
			c.asked |= Only(node)
			share := *c.request
			share.Tentative, share.Final, share.Reads = nil, nil, nil
			c.parts = append(c.parts, part{node: node, request: &share})
		}
		add(c.part(node))
	}
}

func (c *Call) part(node int) *part {
	return &c.parts[slices.IndexFunc(c.parts, func(p part) bool { return p.node == node })]
}

// reached reports whether each key has n nodes among those given.
func (c *Call) reached(among Set, n int) bool {
	return !slices.ContainsFunc(c.sets, func(s Set) bool { return (s & among).Len() < n })
}

func (c *Call) onReply(node int, reply *wire.Reply) {
	if !c.asked.Has(node) || c.applied.Has(node) {
		return
	}
	if reply.Refusal != nil {
		if c.over && errors.Is(reply.Refusal, wire.ErrTooOld) { // the nodes that took it pass it on, and this one never will from here
			c.applied |= Only(node)
			c.synced |= Only(node)
		}
		c.refused |= Only(node)
		// Every node would deny the same request, so the call does not wait for the rest.
		denied := errors.Is(reply.Refusal, wire.ErrDenied)
		if denied || !c.reached(^c.refused&^c.unread, c.need) {
			c.finish(fmt.Errorf("node %d: %w", node, reply.Refusal))
		}
		return
	}
	p := c.part(node)
	if len(reply.Values) != len(p.request.Reads) {
		return
	}
	if !c.over && !c.unread.Has(node) {
		c.result.add(p, reply)
	}
	if c.applied |= Only(node); c.conditional {
		c.vet(node, reply)
	}
	c.check()
}

func (c *Call) check() {
	answered := c.applied
	if c.onDisk {
		answered = c.synced
	}
	if c.reached(answered&^c.unread, c.need) {
		c.finish(nil)
	}
}

func (c *Call) finish(err error) {
	if !c.over {
		c.over, c.err = true, err
		close(c.done)
	}
}

func (r *Result) add(p *part, reply *wire.Reply) {
	if r.Values == nil { // the usual case of one answer costs nothing
		r.Values, r.node = reply.Values, p.node
		return
	}
	if r.nodes == nil {
		r.Values = slices.Clone(r.Values)
		r.nodes = slices.Repeat([]uint8{uint8(r.node)}, len(r.Values))
	}
	for j, versions := range reply.Values {
		i := j
		if p.positions != nil {
			i = p.positions[j]
		}
		if !versions.Newest().Stamp.Before(r.Values[i].Newest().Stamp) {
			r.nodes[i] = uint8(p.node)
		}
		if !versions.Same(r.Values[i]) {
			r.Diverged = r.Diverged || r.read == nil || r.read[i]
			r.Values[i] = r.Values[i].Merge(versions)
		}
		if r.read != nil {
			r.read[i] = true
		}
	}
}

// Synced reports whether every replica but the absent has the call's writes on disk.
func (c *Call) Synced() bool {
	c.session.mu.Lock()
	defer c.session.mu.Unlock()
	return c.everywhere()
}

func (c *Call) everywhere() bool {
	done := c.synced
	if c.conditional {
		done &= c.applied
	}
	return c.asked&^done&^c.session.absent == 0
}

// vet takes a node's word on the conditional writes. Any write that a majority had before them is on one
// node of every other majority, so once a majority that is sure has vouched for them, the rest are not heeded.
func (c *Call) vet(node int, reply *wire.Reply) {
	if c.unseen == nil && (c.unanimous || !c.reached(c.vouched&^c.unsure, c.session.n/2+1)) {
		c.unseen = reply.Unseen
	}
	if reply.Unsure {
		c.unsure |= Only(node)
	}
	c.vouched |= Only(node) &^ c.blind
}

// Unseen returns plain writes that the call's conditional writes were made in ignorance of. The answer is complete if
// there are some, or n replicas of each key know of none, or no more will answer.
func (c *Call) Unseen(n int) (unseen []retrolog.Change, complete bool) {
	c.session.mu.Lock()
	defer c.session.mu.Unlock()
	return c.unseen, c.unseen != nil || c.reached(c.vouched, n) || c.everywhere()
}

// extend adds the result of reading further keys.
func (r *Result) extend(more *Result) *Result {
	both := &Result{Values: slices.Concat(r.Values, more.Values), Diverged: r.Diverged || more.Diverged}
	for _, part := range [...]*Result{r, more} {
		for i := range part.Values {
			both.nodes = append(both.nodes, uint8(part.Node(i)))
		}
	}
	return both
}
