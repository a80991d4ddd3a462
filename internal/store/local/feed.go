package local

import (
	"context"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A page is a stretch of the feed. It splits no commit.
type page struct {
	writes  []snapshot.Write // in order
	through hlc.Stamp
	more    bool // the nodes have more already
	source  source
	err     error
}

// A source tells which node each key's writes came from.
type source struct {
	membership uint64
	moves      int
	nodes      string
}

// fetch returns the next page that f asks for, from the nearest replicas.
func (s *Site) fetch(ctx context.Context, f wire.Feed) (p page) {
	err := s.try(ctx, f.After, func(r route) (err error) {
		if f.Share, err = r.cover(); err != nil {
			return err
		}
		p, err = fetchShares(ctx, r, f)
		p.source = source{f.Share.Membership, r.ring.MovesSince(f.After), string(f.Share.Nodes)}
		return err
	})
	if err != nil {
		return page{err: err}
	}
	s.Tell(p.through)
	return p
}

// fetchShares waits for the first node that has news, and then has the others come as far.
func fetchShares(ctx context.Context, r route, f wire.Feed) (page, error) {
	first, merged := fetchFirst(ctx, r, f)
	if merged.err != nil || !merged.through.After(f.After) {
		return merged, merged.err
	}
	f.Through = merged.through
	others := slices.DeleteFunc(slices.Clone(f.Share.Nodes), func(node uint8) bool { return node == first })
	if len(others) == 0 {
		return merged, nil
	}
	pages := make([]page, len(others))
	err := each(others, func(i int, node uint8) error {
		pages[i] = fetchFrom(ctx, r, node, f)
		return pages[i].err
	})
	for _, p := range pages {
		merged.writes = append(merged.writes, p.writes...)
		merged.through, merged.more = hlc.Min(merged.through, p.through), merged.more || p.more
	}
	merged.writes = slices.DeleteFunc(merged.writes, func(w snapshot.Write) bool { return w.Stamp.After(merged.through) })
	slices.SortFunc(merged.writes, snapshot.Write.Compare)
	return merged, err
}

// fetchFirst returns the first answer that has writes or an error. If there is none, it returns the one that goes least far.
func fetchFirst(ctx context.Context, r route, f wire.Feed) (node uint8, first page) {
	type answer struct {
		node uint8
		page
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan answer, len(f.Share.Nodes))
	for _, node := range f.Share.Nodes {
		go func() { answers <- answer{node, fetchFrom(ctx, r, node, f)} }()
	}
	var chosen *answer
	for range f.Share.Nodes {
		switch a := <-answers; {
		case chosen != nil && (chosen.err != nil || len(chosen.writes) > 0):
		case a.err != nil || len(a.writes) > 0:
			chosen = &a
			cancel()
		case chosen == nil || a.through.Before(chosen.through):
			chosen = &a
		}
	}
	return chosen.node, chosen.page
}

// fetchFrom returns one node's next page. It asks for more until it has at least one whole commit.
func fetchFrom(ctx context.Context, r route, node uint8, f wire.Feed) page {
	var writes []snapshot.Write
	for {
		reply, err := r.ask(ctx, node, func(id uint64) transport.Message {
			f.ID = id
			return new(f)
		})
		if err != nil {
			return page{err: err}
		}
		writes = append(writes, reply.Writes...)
		if !reply.More {
			return page{writes: writes, through: reply.Frontier}
		}
		last := writes[len(writes)-1]
		if !wire.OneCommit(writes[0].Stamp, last.Stamp) {
			writes = slices.DeleteFunc(writes, func(w snapshot.Write) bool { return wire.OneCommit(w.Stamp, last.Stamp) })
			return page{writes: writes, through: writes[len(writes)-1].Stamp, more: true}
		}
		f.Through, f.Last = reply.Frontier, last
		f.Last.Value = nil
	}
}

// FirstWrite returns the stamp of the first write under prefixes that is in the view and after a stamp. It is zero if there is
// no such write. Each node is asked for one page of the feed, however many writes follow.
func (v View) FirstWrite(ctx context.Context, prefixes []string, after hlc.Stamp) (first hlc.Stamp, _ error) {
	if !v.At.After(after) || len(prefixes) == 0 {
		return hlc.Stamp{}, nil
	}
	err := v.site.try(ctx, after, func(r route) error {
		share, err := r.cover()
		if err != nil {
			return err
		}
		firsts := make([]hlc.Stamp, len(share.Nodes))
		err = each(share.Nodes, func(i int, node uint8) error {
			reply, err := r.ask(ctx, node, func(id uint64) transport.Message {
				return &wire.Feed{ID: id, Share: share, After: after, Through: v.At, Prefixes: wire.NewPrefixes(prefixes)}
			})
			if err == nil && len(reply.Writes) > 0 {
				firsts[i] = reply.Writes[0].Stamp
			}
			return err
		})
		firsts = slices.DeleteFunc(firsts, hlc.Stamp.IsZero)
		if err == nil && len(firsts) > 0 {
			first = slices.MinFunc(firsts, hlc.Stamp.Compare)
		}
		return err
	})
	return first, err
}

// A cohort is the watchers that can share a poll. Their cursors are close, so one that has fallen behind takes no other back with it.
// The idle keep to themselves, so that a busy watcher's commits do not wake them.
type cohort struct {
	around time.Time
	idle   bool
}

// A batch is one poll for the watchers of a cohort that ask at about the same time. So a thousand cost the nodes no more than one does.
type batch struct {
	after    hlc.Stamp // the least of theirs
	prefixes []string
	bytes    int
	done     chan struct{} // closed when page is set
	page     page
}

// joinBatch adds a watcher to the next poll of its cohort.
func (s *Site) joinBatch(after hlc.Stamp, prefixes []string, idle bool) *batch {
	const linger, batchBytes, cohortSpan = 2 * time.Millisecond, 1 << 20, 125 * time.Millisecond
	key := cohort{after.Time.Wall().Truncate(cohortSpan), idle}
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.batches[key]
	if b == nil || b.bytes > batchBytes {
		b = &batch{after: after, done: make(chan struct{})}
		if s.ctx.Err() != nil {
			return b // the watcher ends with the site
		}
		s.batches[key] = b
		s.polling.Go(func() {
			defer close(b.done)
			time.Sleep(linger)
			s.mu.Lock()
			if s.batches[key] == b {
				delete(s.batches, key)
			}
			s.mu.Unlock()
			b.page = s.fetch(s.ctx, wire.Feed{After: b.after, Prefixes: wire.NewPrefixes(b.prefixes)})
		})
	}
	b.after, b.prefixes = hlc.Min(b.after, after), append(b.prefixes, prefixes...)
	for _, prefix := range prefixes {
		b.bytes += len(prefix) + 1
	}
	return b
}
