package kv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// ErrOutsideWindow is wrapped by the error for a time that is before the window of history, or in the future. The
// message gives the span that can be used.
var ErrOutsideWindow = retrolog.ErrOutsideWindow

// An Archive reads a cluster's past, and manages its kept snapshots. It is safe for concurrent use. Reading needs a
// majority of the nodes. Only Keep, Drop and Sweep change anything, and Keep and Drop need every node.
type Archive struct {
	session *quorum.Session
	close   func()
}

// Archive returns a new archive of the cluster.
func (c *Cluster) Archive() *Archive {
	session := c.fabric().Connect(quorum.Config{}, nil)
	return &Archive{session, sync.OnceFunc(session.Close)}
}

// Close ends the archive and its snapshots.
func (a *Archive) Close() { a.close() }

// askAll puts one question to every node of ring at once. Nodes that are not strictly needed may be silent.
func (a *Archive) askAll(ctx context.Context, ring *quorum.Ring, question wire.Admin, needAll bool) (*quorum.Poll, error) {
	p := quorum.AskAll(ctx, a.session, ring.Everyone(), question)
	spare := (a.session.N() - 1) / 2
	for node := range (ring.Everyone() &^ p.Answered).All() {
		switch spare--; {
		case !errors.Is(p.Errors[node], ErrUnavailable):
			return nil, p.Errors[node]
		case needAll:
			return nil, needsAll(p.Errors[node])
		case spare < 0:
			return nil, fmt.Errorf("%v: %w", ErrUnavailable, p.Errors[node]) //nolint:errorlint // the second wraps the first
		}
	}
	return p, nil
}

// needsAll says why one node's silence is enough to fail.
func needsAll(err error) error {
	if errors.Is(err, ErrUnavailable) {
		return fmt.Errorf("every node is needed; %w", err)
	}
	return err
}

func (a *Archive) within(t, from, through hlc.Stamp) error {
	var fault string
	switch {
	case t.Before(from):
		fault = "before the history that is kept"
	case t.After(through) && t.Time.Wall().After(a.session.Link.Now()):
		fault = "in the future"
	default:
		return nil
	}
	return fmt.Errorf("%w: %v is %s; use a time from %v until now (the last write was at %v)", ErrOutsideWindow, t.Time, fault, from, through)
}

// Latest returns the committed state as it is now. It has every task that any client had been told was committed.
func (a *Archive) Latest(ctx context.Context) (*Snapshot, error) {
	s, err := a.Span(ctx)
	if err == nil {
		err = s.checkSure(s.Through)
	}
	if err != nil {
		return nil, err
	}
	return &Snapshot{a, s.ring, s.nodes, wire.View{Moment: snapshot.Moment{At: s.Through, Horizon: s.Horizon}}}, nil
}

// At returns the committed state at t. Tasks that have yet to commit are left out.
func (a *Archive) At(ctx context.Context, t hlc.Stamp) (*Snapshot, error) {
	s, err := a.Span(ctx)
	if err == nil {
		err = cmp.Or(a.within(t, s.From, s.Through), s.checkSure(hlc.Min(t, s.Through)))
	}
	if err != nil {
		return nil, err
	}
	nodes := s.where(func(n *wire.Standing) bool { return !t.Before(n.Extent.Start.Stamp) })
	return &Snapshot{a, s.ring, nodes, wire.View{Moment: snapshot.Moment{At: t, Horizon: hlc.Min(t, s.Horizon)}}}, nil
}

// Named returns a kept snapshot. If there is none, the error wraps [snapshot.ErrName].
func (a *Archive) Named(ctx context.Context, name string) (*Snapshot, error) {
	s, err := a.Span(ctx)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(s.Kept, func(k snapshot.Kept) bool { return k.Name == name })
	if i < 0 {
		return nil, fmt.Errorf("%w: there is no snapshot %.120q", snapshot.ErrName, name)
	}
	return &Snapshot{a, s.ring, s.keeping(s.Kept[i]), wire.View{Name: name, Moment: s.Kept[i].Moment}}, nil
}

// AsSeen returns what one node held at t, by that node's own clock. This includes writes that were undone later, and
// lacks writes that had not reached the node yet.
func (a *Archive) AsSeen(ctx context.Context, node int, t hlc.Time) (*Snapshot, error) {
	if nodes := a.session.Ring().Everyone(); node < 0 || !nodes.Has(node) {
		return nil, fmt.Errorf("%w: there is no node %d; the nodes are %v", ErrConfig, node, slices.Collect(nodes.All()))
	}
	s, err := a.Span(ctx)
	if err != nil {
		return nil, err
	} else if !s.nodes.Has(node) {
		return nil, fmt.Errorf("node %d: %w", node, ErrUnavailable)
	}
	extent := s.standing(node).Extent
	from := hlc.Stamp{Time: cmp.Or(extent.Start.At, min(s.From.Time, extent.First.Time))}
	if err := a.within(hlc.EndOf(t), from, hlc.EndOf(extent.End.At)); err != nil {
		return nil, err
	}
	return &Snapshot{a, s.ring, quorum.Only(node), wire.View{Moment: snapshot.Moment{At: hlc.EndOf(t), AsSeen: true}}}, nil
}

// A Revision is one write to a key, and whether it committed or was undone.
type Revision struct {
	Stamp hlc.Stamp
	// Writer names who made it, such as "client 4".
	Writer string
	// Value is nil if the write deleted the key.
	Value []byte
	Fate  snapshot.Fate
	// Arrived maps each node that logged the write within the window to the time of its arrival, by that node's clock.
	Arrived map[int]time.Time
}

// History returns, in stamp order, every write to key within the window, and what the key
// held when the window began.
func (a *Archive) History(ctx context.Context, key string) ([]Revision, error) {
	if err := wire.CheckKey(key); err != nil {
		return nil, err
	}
	poll, err := a.askAll(ctx, a.session.Ring(), wire.Admin{History: key}, false)
	if err != nil {
		return nil, err
	}
	var history []Revision
	for node := range poll.Answered.All() {
		for _, r := range poll.Replies[node].History {
			i, found := slices.BinarySearchFunc(history, r.Stamp, func(r Revision, s hlc.Stamp) int { return r.Stamp.Compare(s) })
			if !found {
				history = slices.Insert(history, i, Revision{r.Stamp, wire.Writer(r.Stamp.Origin), slices.Clone(r.Value), r.Fate, map[int]time.Time{}})
			}
			// One replica may have heard before another, or dropped it only to catch up.
			if history[i].Fate == snapshot.Tentative || r.Fate == snapshot.Final {
				history[i].Fate = r.Fate
			}
			if r.Arrived != 0 {
				history[i].Arrived[node] = r.Arrived.Wall()
			}
		}
	}
	return history, nil
}
