package kv

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Span tells which moments a cluster can show.
type Span struct {
	// From and Through are the ends of the window. Through is the stamp of the last write, and any time from then until
	// now shows the same state. Both are zero in an empty store.
	From, Through hlc.Stamp
	// Horizon is how far tasks are committed.
	Horizon hlc.Stamp
	// Kept are the snapshots that enough nodes have, oldest first.
	Kept []snapshot.Kept

	ring  *quorum.Ring
	poll  *quorum.Poll // of the nodes' standings
	nodes quorum.Set
	spare int // how many of them can be done without
	// unsure says that some client may have been told of a commit after Horizon.
	unsure bool
}

// Span returns the moments that the cluster can show.
func (a *Archive) Span(ctx context.Context) (Span, error) {
	ring := a.session.Ring()
	poll, err := a.askAll(ctx, ring, wire.Admin{}, false)
	if a.session.Ring() != ring {
		return a.Span(ctx)
	} else if err != nil {
		return Span{}, err
	}
	return a.committedSpan(ctx, ring, poll)
}

// committedSpan returns a span whose horizon covers every commit that a client had been told of before the poll. A
// client is told as soon as one node has the horizon, so the other nodes may need a moment to reach it.
func (a *Archive) committedSpan(ctx context.Context, ring *quorum.Ring, poll *quorum.Poll) (Span, error) {
	goal, sure := a.acknowledged(ctx, ring, poll)
	a.awaitHorizon(ctx, poll, goal)
	if ctx.Err() != nil {
		return Span{}, context.Cause(ctx)
	}
	reached := answering(poll, func(n *wire.Standing) bool { return !n.Mark.Horizon.Before(goal) })
	behind := answering(poll, func(n *wire.Standing) bool { return n.Behind })
	if reached&^cohosted(poll) == 0 || !ring.Covers(reached&^behind, a.session.N()) {
		goal, sure = hlc.Stamp{}, false
	}
	s, err := a.spanOf(ring, poll, goal)
	s.unsure = !sure
	if s.nodes&^cohosted(poll) == 0 { // their own horizons may not be published yet
		s.Horizon = hlc.Min(s.Horizon, published(poll))
	}
	return s, err
}

// acknowledged returns a horizon that covers every commit that a client has been told of. It is false if that cannot
// be known, because a node that may have told one is silent, and so is the coordinator.
func (a *Archive) acknowledged(ctx context.Context, ring *quorum.Ring, poll *quorum.Poll) (horizon hlc.Stamp, sure bool) {
	offsite := ring.Everyone() &^ cohosted(poll)
	horizon = published(poll)
	whole := answering(poll, func(n *wire.Standing) bool { return !n.Behind })
	open := answering(poll, func(n *wire.Standing) bool { return n.Extent.Tentative.After(horizon) })
	if offsite&^whole == 0 || open == 0 { // every replica that serves has each committed write
		return horizon, true
	}
	ctx, cancel := context.WithTimeout(ctx, 3*a.session.Timing().RetryTimeout())
	defer cancel()
	coordinator, err := a.session.Coordinator(ctx)
	if err != nil {
		return horizon, false
	}
	return hlc.Max(horizon, coordinator.Mark.Horizon), true
}

// published returns the furthest horizon that an offsite node has answered with.
func published(poll *quorum.Poll) (horizon hlc.Stamp) {
	for node := range (poll.Answered &^ cohosted(poll)).All() {
		horizon = hlc.Max(horizon, poll.Replies[node].Standing.Mark.Horizon)
	}
	return horizon
}

// awaitHorizon asks the nodes that have yet to reach goal again, for a short while, and puts their answers in poll.
func (a *Archive) awaitHorizon(ctx context.Context, poll *quorum.Poll, goal hlc.Stamp) {
	timing := a.session.Timing()
	ctx, cancel := context.WithTimeout(ctx, 3*timing.RetryTimeout())
	defer cancel()
	for wait := time.Duration(0); ctx.Err() == nil; wait = min(2*wait+time.Millisecond, timing.RetryTimeout()/8) {
		lagging := answering(poll, func(n *wire.Standing) bool { return n.Mark.Horizon.Before(goal) && !n.Behind && !n.OutOfTouch })
		if lagging == 0 {
			return
		}
		time.Sleep(wait)
		again := quorum.AskAll(ctx, a.session, lagging, wire.Admin{})
		for node := range again.Answered.All() {
			poll.Replies[node] = again.Replies[node]
		}
	}
}

// answering returns the nodes that have answered a poll with a standing that matches.
func answering(poll *quorum.Poll, matches func(*wire.Standing) bool) (nodes quorum.Set) {
	for node := range poll.Answered.All() {
		if matches(poll.Replies[node].Standing) {
			nodes |= quorum.Only(node)
		}
	}
	return nodes
}

// cohosted returns the nodes that could be lost together with the coordinator's journal, as they say themselves, or else as all
// that answered agree. No client is told of a horizon that only they have.
func cohosted(poll *quorum.Poll) (nodes quorum.Set) {
	silent := ^poll.Answered
	for node := range poll.Answered.All() {
		said := quorum.Set(poll.Replies[node].Standing.Cohosted)
		nodes |= said & quorum.Only(node)
		silent &= said
	}
	return nodes | silent
}

// spanOf leaves out the nodes that have not reached the horizon goal.
func (a *Archive) spanOf(ring *quorum.Ring, poll *quorum.Poll, goal hlc.Stamp) (Span, error) {
	s := Span{ring: ring, poll: poll}
	s.nodes = answering(poll, func(n *wire.Standing) bool { return !n.Behind && !n.Mark.Horizon.Before(goal) })
	s.spare = (a.session.N()-1)/2 - (ring.Nodes() - s.nodes.Len())
	if !ring.Covers(s.nodes, a.session.N()) {
		return Span{}, fmt.Errorf("%w: %w", ErrUnavailable, wire.ErrBehind)
	}
	s.summarize()
	return s, nil
}

// checkSure returns an error if the state at t could lack a commit that some client has been told of.
func (s *Span) checkSure(t hlc.Stamp) error {
	if s.unsure && t.After(s.Horizon) {
		return fmt.Errorf("%w: those that did cannot tell what has committed since %v; use that time, or start the servers that are down", ErrUnavailable, s.Horizon)
	}
	return nil
}

func (s *Span) standing(node int) *wire.Standing { return s.poll.Replies[node].Standing }

func (s *Span) summarize() {
	var first hlc.Stamp
	var starts []hlc.Stamp
	s.Horizon = hlc.EndOf(math.MaxInt64)
	for node := range s.nodes.All() {
		n := s.standing(node)
		if first.IsZero() || !n.Extent.First.IsZero() && n.Extent.First.Before(first) {
			first = n.Extent.First
		}
		starts = append(starts, n.Extent.Start.Stamp)
		s.Through, s.Horizon = hlc.Max(s.Through, n.Extent.End.Stamp), hlc.Min(s.Horizon, n.Mark.Horizon)
		for _, k := range n.Kept {
			if !slices.ContainsFunc(s.Kept, k.Same) && s.nodes.Len()-s.keeping(k).Len() <= max(s.spare, 0) {
				s.Kept = append(s.Kept, k)
			}
		}
	}
	slices.SortStableFunc(s.Kept, func(a, b snapshot.Kept) int { return a.At.Compare(b.At) })
	// The window of a node that has had to catch up is short, and it can be done without.
	slices.SortFunc(starts, hlc.Stamp.Compare)
	if s.From = starts[max(0, len(starts)-1-max(s.spare, 0))]; s.From.IsZero() && !first.IsZero() {
		s.From = first.Prev()
	}
}

func (s *Span) where(matches func(*wire.Standing) bool) quorum.Set {
	return s.nodes & answering(s.poll, matches)
}

func (s *Span) keeping(k snapshot.Kept) quorum.Set {
	return s.where(func(n *wire.Standing) bool { return slices.ContainsFunc(n.Kept, k.Same) })
}
