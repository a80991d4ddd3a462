package snapshot

import (
	"bytes"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A slot is one key in memory. It serves as read cache, as write buffer, and as
// the index into the retrolog's tail from which a rollback builds its snapshot.
type slot struct {
	key     string
	base    retrolog.Versions  // what the final writes amount to
	open    []retrolog.Version // surviving writes above the horizon, in stamp order
	visible retrolog.Versions  // base with open added
	// While there are deltas among the open, under is what they rest on. A plain write that comes after them does not change it.
	deltas int
	under  retrolog.Version

	changed uint64 // index of the last log entry that changed visible
	queued  bool   // is in Store.dirty
	ingest  bool   // goes to Pebble in an sstable rather than a batch
	size    int    // as last counted in cache.bytes
}

func (s *slot) find(stamp hlc.Stamp) (int, bool) {
	return slices.BinarySearchFunc(s.open, stamp, func(v retrolog.Version, t hlc.Stamp) int { return v.Stamp.Compare(t) })
}

// has reports whether adding the write with this stamp would be a plain repeat.
func (s *slot) has(stamp hlc.Stamp) bool {
	_, open := s.find(stamp)
	return open || s.base.Has(stamp)
}

func (s *slot) addOpen(v retrolog.Version) {
	i, _ := s.find(v.Stamp)
	s.open = slices.Insert(s.open, i, v)
	s.visible = s.visible.With(v)
}

// contradicts reports whether v is one of versions, with another value. That happens only to a replica that has lost part of its
// log: it has worked out a delta wrongly, or has missed a deletion. What it has from its peers is right.
func contradicts(v retrolog.Version, versions retrolog.Versions) bool {
	return slices.ContainsFunc(versions, func(held retrolog.Version) bool {
		return held.Stamp == v.Stamp && (held.Deleted() != v.Deleted() || !bytes.Equal(held.Value, v.Value))
	})
}

// withFinal returns versions with the final write v added, in place of any that it contradicts.
func withFinal(versions retrolog.Versions, v retrolog.Version) retrolog.Versions {
	if contradicts(v, versions) {
		versions = slices.DeleteFunc(slices.Clone(versions), func(held retrolog.Version) bool { return held.Stamp == v.Stamp })
	}
	return versions.With(v)
}

// repeats reports whether writing v would change nothing.
func (s *slot) repeats(v retrolog.Version, tentative bool) bool {
	return s.has(v.Stamp) && (tentative || !contradicts(v, s.base))
}

func (s *slot) addFinal(v retrolog.Version) {
	s.base = withFinal(s.base, v)
	if len(s.open) == 0 {
		s.visible = s.base
	} else {
		s.visible = withFinal(s.visible, v)
	}
}

// finalizeOldest moves the oldest open write into the base.
func (s *slot) finalizeOldest() {
	if s.deltas > 0 && s.open[0].Stamp.After(s.under.Stamp) {
		s.under = s.open[0]
	}
	if len(s.open) == 1 {
		s.base, s.open = s.visible, nil
		return
	}
	s.base, s.open = s.base.With(s.open[0]), s.open[1:]
}

// remove drops the open writes from stamp on that match. The caller owes a rebuild.
func (s *slot) remove(stamp hlc.Stamp, match func(hlc.Stamp) bool) {
	from, _ := s.find(stamp)
	kept := slices.DeleteFunc(s.open[from:], func(v retrolog.Version) bool {
		goes := match(v.Stamp)
		if goes && v.Delta {
			s.deltas--
		}
		return goes
	})
	s.open = s.open[:from+len(kept)]
}

// rebuild makes the key's snapshot: its state before the earliest undone write,
// with the later writes that survive.
func (s *slot) rebuild() {
	if s.visible = s.base; s.deltas > 0 {
		s.visible = s.base.With(s.fold())
		return
	}
	for _, v := range s.open {
		s.visible = s.visible.With(v)
	}
}
