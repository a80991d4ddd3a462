package snapshot

import (
	"cmp"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Revision is one write to a key, and what became of it.
type Revision struct {
	retrolog.Version
	// Arrived is when, by the replica's clock. It is zero if that was before the window.
	Arrived hlc.Time
	Fate    Fate
}

// A Fate is what became of a write.
type Fate string

// The fates.
const (
	Final     Fate = "committed"
	Undone    Fate = "undone"
	Tentative Fate = "tentative"
)

// History returns, in stamp order, every write to key that reached this replica within
// the window, and the versions that the key had when the window began.
func (s *Store) History(key string) ([]Revision, error) {
	horizon := s.Mark().Horizon
	now, _, err := s.Get(key)
	if err == nil {
		err = s.Sync()
	}
	if err != nil {
		return nil, err
	}
	revisions, undone := map[hlc.Stamp]Revision{}, s.unloggedUndos(present.bound(0))
	remember := func(versions retrolog.Versions) {
		for _, v := range versions {
			if _, known := revisions[v.Stamp]; !known {
				revisions[v.Stamp] = Revision{Version: v, Fate: Final}
			}
		}
	}
	err = s.log.Scan(1, s.logged(), func(_ uint64, e retrolog.Entry) error {
		switch event := e.Event.(type) {
		case *retrolog.Write:
			for _, c := range event.Changes {
				if c.Key != key {
					continue
				}
				r := Revision{c.Version, cmp.Or(revisions[c.Version.Stamp].Arrived, e.At), Final}
				if r.Delta { // until its result is logged
					r.Delta, r.Value = false, []byte(delta.Delta(r.Value).Steps().String())
				}
				if event.Tentative {
					r.Fate = Tentative
				}
				revisions[r.Stamp] = r
				remember(c.Base)
			}
		case *retrolog.Undo:
			undone.add(event)
		}
		return nil
	})
	remember(now)

	history := make([]Revision, 0, len(revisions))
	for _, r := range revisions {
		if r.Fate == Tentative && undone.cover(r.Stamp) {
			r.Fate = Undone
		} else if r.Fate == Tentative && !r.Stamp.After(horizon) {
			r.Fate = Final
		}
		history = append(history, r)
	}
	slices.SortFunc(history, func(a, b Revision) int { return a.Stamp.Compare(b.Stamp) })
	return history, err
}
