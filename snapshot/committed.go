package snapshot

import (
	"errors"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Past reads the committed state at a stamp that the horizon has passed. For the last second or two that costs about as much as
// reading the present, once the store has been asked for that long: it waits for no disk, and reads no log. For an earlier
// stamp it makes a [View]. It is not safe for concurrent use, and must be closed.
type Past struct {
	store *Store
	at    hlc.Stamp
	view  *View // nil until it is needed
}

// At returns the committed state at a stamp.
func (s *Store) At(stamp hlc.Stamp) *Past { return &Past{store: s, at: stamp} }

// Close frees what p holds.
func (p *Past) Close() error {
	if p.view == nil {
		return nil
	}
	return p.view.Close()
}

func (p *Past) openView() (err error) {
	if p.view == nil {
		p.view, err = p.store.View(Moment{At: p.at, Horizon: p.at})
	}
	return err
}

// Get returns the versions of key.
func (p *Past) Get(key string) (retrolog.Versions, error) {
	versions, found, err := p.store.getRecent(key, p.at)
	if found || err != nil {
		return versions, err
	}
	if err := p.openView(); err != nil {
		return nil, err
	}
	return p.view.Get(key)
}

func (s *Store) getRecent(key string, at hlc.Stamp) (_ retrolog.Versions, found bool, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at.After(s.ledger.mark.Horizon) {
		return nil, false, nil
	}
	final, err := s.final(key)
	if err != nil {
		return nil, false, err
	}
	versions, found := s.recent.at(key, final, at)
	return versions, found, nil
}

// Walk calls visit with each key of span that has versions, until it returns false. Visit must not call the store.
//
// A deleted key leaves a tombstone, so Pebble has every key of the recent past. Only those that have changed since need looking up.
func (p *Past) Walk(span retrolog.Span, visit func(key string, versions retrolog.Versions) bool) error {
	const firstRows, mostRows = 64, 1024
	for n := firstRows; ; n = min(4*n, mostRows) {
		rows, err := p.store.rowsSince(p.at, span, n)
		if errors.Is(err, errForgotten) {
			return p.walkView(span, visit)
		} else if err != nil || len(rows) == 0 {
			return err
		}
		for _, r := range rows {
			if r.versions.Newest().Stamp.After(p.at) {
				if r.versions, err = p.Get(r.key); err != nil {
					return err
				}
			}
			if len(r.versions) > 0 && !visit(r.key, r.versions) {
				return nil
			}
		}
		span = span.After(rows[len(rows)-1].key)
	}
}

func (p *Past) walkView(span retrolog.Span, visit func(string, retrolog.Versions) bool) error {
	if err := p.openView(); err != nil {
		return err
	}
	return p.view.Walk(span, visit)
}

var errForgotten = errors.New("some keys of that time may have left no trace")

// rowsSince returns the first few of Pebble's rows in span, as of a moment when the horizon had passed stamp.
func (s *Store) rowsSince(stamp hlc.Stamp, span retrolog.Span, n int) ([]row, error) {
	s.mu.Lock()
	synced, passed := !stamp.After(s.appliedHorizon), !stamp.After(s.ledger.mark.Horizon)
	s.mu.Unlock()
	if !passed || s.opts.Log.ReadOnly { // Pebble may lack the end of a read-only log
		return nil, errForgotten
	}
	if !synced {
		if err := s.Sync(); err != nil {
			return nil, err
		}
	}
	var piece rowBuffer
	err := s.walkDatabase(span, func(key string, versions retrolog.Versions) bool {
		piece.add(row{key, versions})
		return len(piece.rows) < n && !piece.full()
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil && !s.recent.reaches(stamp) {
		err = errForgotten
	}
	return piece.rows, err
}
