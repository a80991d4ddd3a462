package kv

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"iter"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Replay is a stretch of the committed history: the state at its start, and the commits that follow.
type Replay struct {
	start *Snapshot
	end   snapshot.Moment
	// blank says that it begins before the store's first write. The nodes would have to take their whole logs back to see that.
	blank bool
}

// Replay returns the stretch from one stamp through another. A zero stamp stands for that end of the window.
// The stretch ends earlier if some task could still commit with a stamp inside it. [Replay.End] tells where.
func (a *Archive) Replay(ctx context.Context, from, through hlc.Stamp) (*Replay, error) {
	s, err := a.Span(ctx)
	if err != nil {
		return nil, err
	}
	first := cmp.Or(from, s.From)
	through = cmp.Or(through, hlc.Max(first, s.Through))
	if err := cmp.Or(a.within(first, s.From, s.Through), a.within(through, s.From, s.Through)); err != nil {
		return nil, err
	} else if through.Before(first) {
		return nil, fmt.Errorf("%w: the stretch would end at %v, before it begins at %v", ErrInvalid, through, first)
	}
	s, through, err = a.seal(ctx, s, through)
	if err != nil {
		return nil, err
	}
	// The window may have moved on meanwhile.
	switch {
	case !from.IsZero():
		if err := a.within(from, s.From, s.Through); err != nil {
			return nil, err
		}
	case through.Before(s.From) && s.where(trimmed) == 0: // nothing has committed yet
		through = hlc.Stamp{}
	default:
		from = s.From
	}
	through = hlc.Max(from, through)
	at := func(t hlc.Stamp) snapshot.Moment { return snapshot.Moment{At: t, Horizon: hlc.Min(t, s.Horizon)} }
	nodes := s.where(func(n *wire.Standing) bool { return !from.Before(n.Extent.Start.Stamp) })
	written := s.where(func(n *wire.Standing) bool {
		return trimmed(n) || !n.Extent.First.IsZero() && !from.Before(n.Extent.First)
	})
	return &Replay{&Snapshot{archive: a, ring: s.ring, nodes: nodes, view: wire.View{Moment: at(from)}}, at(through), written == 0}, nil
}

func trimmed(n *wire.Standing) bool { return n.Extent.Start != retrolog.Position{} }

// seal returns the furthest stamp, up to through, below which no task can still commit, with a span that shows it. A task
// can have any stamp above the horizon, so seal has the coordinator move that up, as it would not for plain writes alone.
func (a *Archive) seal(ctx context.Context, s Span, through hlc.Stamp) (_ Span, sealed hlc.Stamp, err error) {
	attended := s.where(func(n *wire.Standing) bool { return !n.Unattended }) != 0
	open := s.where(func(n *wire.Standing) bool { return n.Extent.Tentative.After(s.Horizon) }) != 0
	if !through.After(s.Horizon) || !attended && !open { // no task can run on a store that kv has opened alone
		return s, through, nil
	}
	if s.where(func(n *wire.Standing) bool { return !n.OutOfTouch }) != 0 {
		soon, cancel := context.WithTimeout(ctx, 3*a.session.Timing().RetryTimeout())
		defer cancel()
		// If this fails, the stretch only ends earlier.
		_, _ = a.session.Ask(soon, transport.Coordinator, func(id uint64) transport.Message { return &wire.Status{ID: id, Seal: through} })
		a.awaitHorizon(ctx, s.poll, through)
		s, err = a.committedSpan(ctx, s.ring, s.poll)
	}
	return s, hlc.Min(through, s.Horizon), err
}

// Start returns the stamp of the first state.
func (r *Replay) Start() hlc.Stamp { return r.start.At() }

// Scan is [Snapshot.Scan] of the first state.
func (r *Replay) Scan(ctx context.Context, prefix string) iter.Seq2[Item, error] {
	if r.blank {
		return func(func(Item, error) bool) {}
	}
	return r.start.Scan(ctx, prefix)
}

// End returns the stamp through which the stretch goes. A replay that starts there misses no task's commit, and repeats none.
func (r *Replay) End() hlc.Stamp { return r.end.At }

// A Commit is a set of writes that took effect together. It comes from a task, a transaction, a restore, or one request
// of a kv client.
type Commit struct {
	Stamp hlc.Stamp
	// Writes lists the commit's writes, with Replaces unset. A write by Add, Min or Max has the resulting number. If a key
	// appears twice, the later write counts.
	Writes []Write
}

// A Selection picks the writes to keys that start with one of Prefixes. If it has Stamps, a write must also have one of those.
type Selection struct {
	Prefixes []string
	Stamps   []hlc.Stamp
}

// Commits yields the commits that have selected writes, in stamp order, and with only those writes. The nodes read
// their logs a page at a time. An error is always the last item.
func (r *Replay) Commits(ctx context.Context, of Selection) iter.Seq2[Commit, error] {
	return func(yield func(Commit, error) bool) {
		// Every node is asked, since a plain write may have reached only some.
		question := wire.Replay{Membership: r.start.ring.Membership.Version, After: r.start.At(), Through: r.end, Prefixes: of.Prefixes, Stamps: of.Stamps}
		var logs []*replayCursor
		for node := range r.start.nodes.All() {
			log := newReplayCursor(ctx, r.start.archive.session, node, question)
			defer log.pages.Close()
			logs = append(logs, log)
		}
		var c Commit
		for {
			w, ok, err := takeLeast(logs)
			if err != nil {
				yield(Commit{}, err)
				return
			}
			if len(c.Writes) > 0 && (!ok || !wire.OneCommit(c.Stamp, w.Stamp)) {
				if !yield(c, nil) {
					return
				}
				c = Commit{}
			}
			if !ok {
				return
			}
			c.Stamp, c.Writes = w.Stamp, append(c.Writes, Write{Key: w.Key, Value: bytes.Clone(w.Value)})
		}
	}
}

// A replayCursor walks one node's writes a page at a time.
type replayCursor struct {
	pages *quorum.Pages
	page  []snapshot.Write
}

func newReplayCursor(ctx context.Context, session *quorum.Session, node int, question wire.Replay) *replayCursor {
	question.Bytes = session.PageBytes()
	ask := func(ctx context.Context, last *wire.Reply) (*wire.Reply, error) {
		if last != nil {
			end := len(last.Keys) - 1
			question.LastStamp, question.LastKey = last.Values[end].Newest().Stamp, last.Keys[end]
		}
		poll := quorum.AskAll(ctx, session, quorum.Only(node), wire.Admin{Replay: new(question)})
		return poll.Replies[node], poll.Err()
	}
	return &replayCursor{pages: quorum.NewPages(ctx, ask, true)}
}

// takeLeast takes the first write that any of logs has left, from all that have it.
func takeLeast(logs []*replayCursor) (least snapshot.Write, ok bool, _ error) {
	for _, l := range logs {
		if err := l.fill(); err != nil {
			return least, false, err
		}
		if len(l.page) > 0 && (!ok || l.page[0].Compare(least) < 0) {
			least, ok = l.page[0], true
		}
	}
	for _, l := range logs {
		if len(l.page) > 0 && l.page[0].Compare(least) == 0 {
			l.page = l.page[1:]
		}
	}
	return least, ok, nil
}

// fill takes the next page if the last is used up.
func (l *replayCursor) fill() error {
	if len(l.page) > 0 {
		return nil
	}
	reply, err := l.pages.Next()
	for i := 0; reply != nil && i < len(reply.Keys); i++ {
		v := reply.Values[i].Newest()
		l.page = append(l.page, snapshot.Write{Stamp: v.Stamp, Key: reply.Keys[i], Value: v.Value})
	}
	return err
}
