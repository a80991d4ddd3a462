package kv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// Each Keep gives its snapshot a random ID. A drop names the ID that it means, and nodes refuse an
// ID that was dropped. So no late or repeated message brings a snapshot back or takes its successor,
// whichever archive sent it.

// Keep saves s on every node under name, so that it outlives the window. The snapshot must be a committed state whose
// moment is still in the window.
//
// A node whose own window is too short copies the snapshot from the others. If s is itself a kept snapshot, every node
// makes a full copy.
//
// If Keep fails or ctx ends, it removes the copies that it has made. If it cannot reach a node for that, the error says
// that the snapshot "may remain".
func (a *Archive) Keep(ctx context.Context, name string, s *Snapshot) error {
	if err := snapshot.CheckName(name); err != nil {
		return err
	} else if s.Moment().AsSeen {
		return fmt.Errorf("%w: what one node saw is not a committed state of the store, and cannot be kept", ErrInvalid)
	}
	if s.ring.Moving() || s.ring.Membership.Version != a.session.Ring().Membership.Version {
		return fmt.Errorf("no snapshot can be kept just now: %w", wire.ErrMoving)
	}
	standings, err := a.askAll(ctx, s.ring, wire.Admin{}, true)
	if err != nil {
		return err
	}
	span, err := a.committedSpan(ctx, s.ring, standings)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(span.Kept, func(k snapshot.Kept) bool { return k.Name == name }) {
		return fmt.Errorf("%w: there is a snapshot %q already; delete it first", snapshot.ErrName, name)
	}
	if err := a.within(s.At(), span.From, span.Through); err != nil {
		return err
	}
	// Another Keep may be at work, or have been cut short. There is no telling which.
	if len(standings.Kept(is(name))) > 0 {
		return fmt.Errorf("%w: some nodes have a snapshot %q already; delete it first", snapshot.ErrName, name)
	}

	k := snapshot.Kept{Name: name, Moment: s.view.Moment, ID: rand.Uint64() | 1}
	if err = a.spread(ctx, k, s); err != nil && !errors.Is(err, ErrDenied) {
		if _, left := a.revoke(context.WithoutCancel(ctx), a.session.Ring().Written(), k); left != nil {
			return fmt.Errorf("%w; %w", err, left)
		}
	}
	return err
}

// spread has every node keep s as k. Those that can make it by themselves do so first, and the
// rest then copy it. Every node is asked the second time too: one that lost its disk in between
// may have caught up before its peers had k.
func (a *Archive) spread(ctx context.Context, k snapshot.Kept, s *Snapshot) error {
	keep := wire.Admin{Keep: &k}
	if s.Name() != "" {
		keep.Original, keep.From = s.Name(), uint64(s.nodes)
	}
	made := quorum.AskAll(ctx, a.session, s.ring.Everyone(), keep)
	for _, err := range made.Errors {
		if err != nil && (!quorum.Refused(err) || errors.Is(err, snapshot.ErrName)) {
			return needsAll(err)
		}
	}
	err := made.Err()
	if s.ring.Covers(made.Answered, a.session.N()) {
		err = quorum.AskAll(ctx, a.session, s.ring.Everyone(), wire.Admin{Keep: &k, From: uint64(made.Answered)}).Err()
	}
	if errors.Is(err, wire.ErrBehind) {
		return unreachable{fmt.Errorf("every node is needed; %w", err)}
	}
	return needsAll(err)
}

// Drop deletes a kept snapshot. It does not begin unless every node answers.
func (a *Archive) Drop(ctx context.Context, name string) error {
	standings := quorum.AskAll(ctx, a.session, a.session.Ring().Written(), wire.Admin{})
	if err := standings.Err(); err != nil {
		return needsAll(err)
	}
	held := standings.Kept(is(name))
	if len(held) == 0 {
		return fmt.Errorf("%w: there is no snapshot %.120q", snapshot.ErrName, name)
	}
	return a.revokeAll(ctx, standings.Answered, held)
}

// Sweep deletes every kept snapshot whose name matches, from every node that it can reach. That includes leftovers
// which too few nodes have for [Span] to list them. An error means that copies may remain. The runtime uses it to tidy
// up after a restore, and most programs need only Drop.
func (a *Archive) Sweep(ctx context.Context, match func(name string) bool) error {
	standings := quorum.AskAll(ctx, a.session, a.session.Ring().Written(), wire.Admin{})
	held := standings.Kept(match)
	err, missed := a.revokeAll(ctx, standings.Answered, held), standings.Err()
	switch {
	case err != nil || missed == nil:
		return err
	case len(held) > 0:
		return mayRemain(held[0].Name, missed)
	}
	return fmt.Errorf("snapshots may remain on %w", missed)
}

func is(name string) func(string) bool { return func(other string) bool { return other == name } }

// revokeAll goes on without a node that fails, and returns the first error.
func (a *Archive) revokeAll(ctx context.Context, nodes quorum.Set, held []quorum.Copies) (first error) {
	for _, h := range held {
		done, err := a.revoke(ctx, nodes, h.Kept)
		nodes, first = done, cmp.Or(first, err)
	}
	return first
}

// revoke takes k from nodes, whether or not they have it yet, and returns those that did as asked.
// They are asked twice: one that lost its disk after the first time may have copied k from a peer
// that had yet to hear.
func (a *Archive) revoke(ctx context.Context, nodes quorum.Set, k snapshot.Kept) (quorum.Set, error) {
	drop := wire.Admin{Drop: k.Name, Only: &k}
	first := quorum.AskAll(ctx, a.session, nodes, drop)
	second := quorum.AskAll(ctx, a.session, first.Answered, drop)
	if err := cmp.Or(first.Err(), second.Err()); err != nil {
		return second.Answered, mayRemain(k.Name, err)
	}
	return nodes, nil
}

func mayRemain(name string, cause error) error {
	return fmt.Errorf("snapshot %q may remain, so delete it when every node is back: %w", name, cause)
}
