package runtime

import (
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
)

// A crew is the processes that work on one named job. Whenever it changes, the epoch ends and
// each process plans anew: it reads the job's progress from the store, and takes its share of
// what is left. That is how the tasks of a process that died are taken over, and why none is
// done twice. Nothing of a crew is journaled; a new coordinator has everyone plan anew.
type crew struct {
	terms      string
	generation uint64
	placed     uint64 // as in join; zero until its first process has told
	hands      []hand
	awaited    int // how many hands it begins with; zero once it has begun
}

// A hand is one process of a crew.
type hand struct {
	nonce     string
	posts     []post
	seats     int
	heard     time.Time
	roundTrip time.Duration
}

// An enlistment asks for a process's plan, and keeps its place in the crew until the next.
type enlistment struct {
	ID         uint64
	Job, Nonce string
	// Terms are the settings that all of a crew must share.
	Terms string
	Posts []post
	Seats int
	// Processes is how many the job is to wait for, or zero if it has begun.
	Processes int
	// RoundTrip is the process's to its farthest server.
	RoundTrip time.Duration
	Resume    bool
	// Staying asks for no plan, and Leaving gives the place up.
	Staying, Leaving bool
}

func (*enlistment) Kind() transport.Kind { return wire.KindEnlistment }

const causeCrew = "processes-changed"

func (c *coordinator) onEnlistment(from transport.Addr, e *enlistment, now time.Time) {
	reply := &wire.Reply{ID: e.ID}
	if _, left := c.left[from]; e.Leaving || left {
		c.left[from] = now
		c.dismissHands(e.Job, now, func(h hand) bool { return h.nonce == e.Nonce })
	} else if err := c.enlist(e, now); err != nil {
		reply.Refusal = wire.Refuse(err)
	} else if reply.Pending = !c.ready(); !reply.Pending { // until then, progress may be undone yet
		if reply.Standing = c.standing(); !e.Staying {
			reply.Standing.Plan = c.crews[e.Job].plan(e.Nonce)
		}
	}
	c.send(from, reply)
}

func (c *coordinator) enlist(e *enlistment, now time.Time) error {
	if w := c.crews[e.Job]; w != nil {
		if i := slices.IndexFunc(w.hands, func(h hand) bool { return h.nonce == e.Nonce }); i >= 0 {
			if w.update(&w.hands[i], e, now); w.strand(c.state.Away != 0) {
				c.regroup(e.Job, now)
			}
			return nil
		}
	}
	// A process that comes to resume need not wait out the lease of the one that was killed.
	c.dismissHands(e.Job, now, func(h hand) bool { return e.Resume && now.Sub(h.heard) > 2*c.timing.Patience() })
	w := c.crews[e.Job]
	switch {
	case w == nil:
		w = &crew{terms: e.Terms, awaited: e.Processes}
	case !e.Resume:
		return fmt.Errorf("%w: %q is running", ErrJobExists, e.Job)
	case e.Terms != w.terms:
		return fmt.Errorf("%w: %q is running with %s, not %s", ErrOtherJob, e.Job, w.terms, e.Terms)
	case w.plan("").Clients+countClients(e.Posts) > MaxClients:
		return fmt.Errorf("%w: job %q would have more than %d clients", wire.ErrInvalid, e.Job, MaxClients)
	}
	c.crews[e.Job], w.hands = w, append(w.hands, hand{nonce: e.Nonce, posts: slices.Clone(e.Posts), seats: e.Seats})
	w.update(&w.hands[len(w.hands)-1], e, now)
	c.regroup(e.Job, now)
	return nil
}

// update takes in what a hand says of itself.
func (w *crew) update(h *hand, e *enlistment, now time.Time) {
	h.heard, h.roundTrip = now, e.RoundTrip
	// One that asks for a plan has measured nothing, and what it said before still holds.
	for i := 0; e.Staying && i < min(len(h.posts), len(e.Posts)); i++ {
		h.posts[i].Trip, h.posts[i].Think = e.Posts[i].Trip, e.Posts[i].Think
	}
	if w.awaited > 0 {
		w.awaited = max(w.awaited, e.Processes)
	}
	if e.Processes == 0 || len(w.hands) >= w.awaited {
		w.awaited = 0
	}
}

func (c *coordinator) dismissHands(job string, now time.Time, gone func(hand) bool) {
	if w := c.crews[job]; w != nil && slices.ContainsFunc(w.hands, gone) {
		w.hands = slices.DeleteFunc(w.hands, gone)
		if c.regroup(job, now); len(w.hands) == 0 {
			delete(c.crews, job)
		}
	}
}

// regroup voids the crew's plan, and stops those who are working to it.
func (c *coordinator) regroup(job string, now time.Time) {
	c.generations++
	c.crews[job].strand(c.state.Away != 0)
	c.crews[job].generation, c.crews[job].placed = uint64(c.state.Epoch)<<32|uint64(c.generations), 0
	if d := c.dockets[job]; d != nil && !d.done {
		c.fail(causeCrew, now)
	}
}

// current reports whether j comes from a process whose plan still holds.
func (c *coordinator) current(j *join) bool {
	return j.Generation == 0 || c.crews[j.Run] != nil && c.crews[j.Run].generation == j.Generation
}

// agrees reports whether j's process may have shared the tasks out as the first has. If two differed, some tasks would
// run twice and some never.
func (w *crew) agrees(j *join) bool {
	if j.Rank == 0 {
		w.placed = j.Placed
	}
	return w.placed == 0 || w.placed == j.Placed
}
