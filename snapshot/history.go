package snapshot

import (
	"cmp"
	"iter"
	"maps"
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
	everything := retrolog.Everything()
	h := keyHistory{
		patch:     patch{log: s.log.ReadFrom(1), want: everything, unlogged: s.unloggedUndos(everything)},
		horizon:   horizon,
		revisions: map[hlc.Stamp]Revision{},
	}
	var failed error
	err = h.log.Key(key, func(_ string, changes iter.Seq[retrolog.Logged]) bool {
		failed = h.addChanges(changes)
		return false
	})
	h.addVersions(now)
	history := slices.SortedFunc(maps.Values(h.revisions), func(a, b Revision) int { return a.Stamp.Compare(b.Stamp) })
	return history, cmp.Or(failed, err, h.close())
}

// A keyHistory gathers the revisions of one key.
type keyHistory struct {
	patch
	horizon   hlc.Stamp
	revisions map[hlc.Stamp]Revision
}

func (h *keyHistory) addChanges(changes iter.Seq[retrolog.Logged]) error {
	for c := range changes {
		change, err := h.log.Change(c)
		if err != nil {
			return err
		}
		fate, err := h.fate(c)
		if err != nil {
			return err
		}
		r := Revision{change.Version, cmp.Or(h.revisions[c.Stamp].Arrived, c.At), fate}
		if r.Delta { // until its result is logged
			r.Delta, r.Value = false, []byte(delta.Delta(r.Value).Steps().String())
		}
		h.revisions[c.Stamp] = r
		h.addVersions(change.Base)
	}
	return nil
}

func (h *keyHistory) fate(c retrolog.Logged) (Fate, error) {
	if !c.Tentative {
		return Final, nil
	}
	switch undone, err := h.undone(c.Index, c.Stamp); {
	case undone || err != nil:
		return Undone, err
	case c.Stamp.After(h.horizon):
		return Tentative, nil
	}
	return Final, nil
}

// addVersions adds those that arrived before the window.
func (h *keyHistory) addVersions(versions retrolog.Versions) {
	for _, v := range versions {
		if _, known := h.revisions[v.Stamp]; !known {
			h.revisions[v.Stamp] = Revision{Version: v, Fate: Final}
		}
	}
}
