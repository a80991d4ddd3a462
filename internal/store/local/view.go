package local

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Options are runtime.ViewOptions.
type Options struct {
	At, After    hlc.Stamp
	MaxStaleness time.Duration
}

// A View is the committed state at one stamp. It holds nothing at the nodes, and so needs no closing.
type View struct {
	site *Site
	At   hlc.Stamp
}

// A Row is a key's newest version in a view. That has no value if the key is absent.
type Row struct {
	Key string
	retrolog.Version
}

// Open returns a view.
func (s *Site) Open(ctx context.Context, o Options) (View, error) {
	switch {
	case o.MaxStaleness < 0:
		return View{}, fmt.Errorf("%w: MaxStaleness cannot be negative, as %v is", wire.ErrInvalid, o.MaxStaleness)
	case !o.At.IsZero() && (o.MaxStaleness != 0 || !o.After.IsZero()):
		return View{}, fmt.Errorf("%w: a view At a stamp can have neither After nor MaxStaleness", wire.ErrInvalid)
	case !o.At.IsZero():
		_, err := s.frontier(ctx, wire.Look{At: o.At, Exact: true})
		if err == nil {
			s.Tell(o.At)
		}
		return View{s, o.At}, err
	}
	at, err := s.latest(ctx, hlc.Max(o.After, s.Committed()), o.MaxStaleness)
	if errors.Is(err, wire.ErrStale) {
		return View{}, fmt.Errorf("no replica within reach is as fresh as %v: %w", o.MaxStaleness, err)
	} else if err != nil {
		return View{}, err
	}
	s.Tell(at)
	return View{s, at}, nil
}

// At returns the view at a stamp that is known to be committed, and asks no node. If the stamp has left the window, each read
// either gives the right answer or fails with retrolog.ErrOutsideWindow.
func (s *Site) At(committed hlc.Stamp) View { return View{s, committed} }

// latest returns a frontier that is at least after. Without a limit on its age, it still prefers a far node that is in touch with
// the coordinator to a near one that has long been left behind. If there is none, it does not look again for a while.
func (s *Site) latest(ctx context.Context, after hlc.Stamp, maxAge time.Duration) (hlc.Stamp, error) {
	session, err := s.connect()
	if err != nil {
		return hlc.Stamp{}, err
	}
	s.mu.Lock()
	cutOff := time.Now().Before(s.cutOffUntil)
	s.mu.Unlock()
	if maxAge != 0 || cutOff {
		return s.frontier(ctx, wire.Look{At: after, MaxAge: maxAge})
	}
	lease := session.Timing().Lease()
	at, err := s.frontier(ctx, wire.Look{At: after, MaxAge: lease})
	if !errors.Is(err, wire.ErrStale) {
		return at, err
	}
	s.mu.Lock()
	s.cutOffUntil = time.Now().Add(4 * lease)
	s.mu.Unlock()
	return s.frontier(ctx, wire.Look{At: after})
}

// frontier returns the least frontier among the nearest node and those in its region that a view would read too.
func (s *Site) frontier(ctx context.Context, l wire.Look) (least hlc.Stamp, _ error) {
	err := s.try(ctx, hlc.EndOf(math.MaxInt64), func(r route) error {
		share, _ := r.cover() // the view may want none of the keys that lack an owner
		if len(share.Nodes) == 0 {
			return errUnrouted
		}
		home := s.fabric.RegionOf(int(share.Nodes[0]))
		nodes := slices.DeleteFunc(slices.Clone(share.Nodes), func(node uint8) bool { return s.fabric.RegionOf(int(node)) != home })
		frontiers := make([]hlc.Stamp, len(nodes))
		err := each(nodes, func(i int, node uint8) error {
			reply, err := r.look(ctx, node, l)
			if err == nil {
				frontiers[i] = reply.Frontier
			}
			return err
		})
		least = slices.MinFunc(frontiers, hlc.Stamp.Compare)
		return err
	})
	return least, err
}

// Get returns the rows of keys, in the same order.
func (v View) Get(ctx context.Context, keys []string) ([]Row, error) {
	rows := make([]Row, len(keys))
	err := v.site.try(ctx, v.At, func(r route) error {
		var nodes []uint8
		places := map[uint8][]int{} // in keys, by owner
		for i, key := range keys {
			owner := r.owner(key)
			if owner < 0 {
				return errUnrouted
			}
			if places[uint8(owner)] == nil {
				nodes = append(nodes, uint8(owner))
			}
			places[uint8(owner)] = append(places[uint8(owner)], i)
		}
		return each(nodes, func(_ int, node uint8) error { return v.getFrom(ctx, r, node, keys, places[node], rows) })
	})
	return rows, err
}

// getFrom fills in some places of rows.
func (v View) getFrom(ctx context.Context, r route, node uint8, keys []string, places []int, rows []Row) error {
	for len(places) > 0 {
		l := wire.Look{At: v.At, Keys: make([]string, len(places))}
		for i, place := range places {
			l.Keys[i] = keys[place]
		}
		reply, err := r.look(ctx, node, l)
		if err != nil {
			return err
		}
		for i, versions := range reply.Values {
			rows[places[i]] = Row{l.Keys[i], versions.Newest()}
		}
		places = places[len(reply.Values):]
	}
	return nil
}

// Page returns the first rows of span that are present, and whether there may be more. It has at most limit.
func (v View) Page(ctx context.Context, span retrolog.Span, limit int) (rows []Row, more bool, _ error) {
	err := v.site.try(ctx, v.At, func(r route) error {
		share, err := r.cover()
		if err != nil {
			return err
		}
		pages := make([]*wire.Reply, len(share.Nodes))
		err = each(share.Nodes, func(i int, node uint8) (err error) {
			pages[i], err = r.look(ctx, node, wire.Look{Share: share, At: v.At, Span: &span, Limit: limit})
			return err
		})
		if err == nil {
			rows, more = mergePages(pages, span, limit)
		}
		return err
	})
	return rows, more, err
}

// mergePages returns the rows of several nodes' pages, as far as all of them go.
func mergePages(pages []*wire.Reply, span retrolog.Span, limit int) (rows []Row, more bool) {
	for _, page := range pages {
		for i, key := range page.Keys {
			rows = append(rows, Row{key, page.Values[i].Newest()})
		}
		if page.More && span.Has(page.Keys[len(page.Keys)-1]) {
			span = span.Through(page.Keys[len(page.Keys)-1])
		}
		more = more || page.More
	}
	if len(pages) == 1 {
		return rows, more
	}
	rows = slices.DeleteFunc(rows, func(r Row) bool { return !span.Has(r.Key) })
	slices.SortFunc(rows, func(a, b Row) int { return span.Compare(a.Key, b.Key) })
	return rows[:min(limit, len(rows))], more || len(rows) > limit
}
