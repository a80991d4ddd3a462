package snapshot

import (
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A delta's result depends on the writes before it, which may still arrive or be undone. So it stays a delta while it is open,
// and readers get the result so far, with a [retrolog.Fold] that says of what. Just before it becomes final it is logged
// again as its result. From then on it is like any other write.

// A folding walks a key's writes in stamp order.
type folding struct {
	value delta.Value
	last  hlc.Stamp
	retrolog.Fold
}

func (f *folding) reset(stamp hlc.Stamp, value delta.Value) {
	*f = folding{value, stamp, retrolog.Fold{Since: stamp}}
}

func (f *folding) take(v *retrolog.Version) {
	switch d := delta.Delta(v.Value); {
	case !v.Stamp.After(f.last):
	case !v.Delta:
		f.reset(v.Stamp, delta.Parse(v.Value))
	default:
		if root, value := d.Root(); root.After(f.last) {
			f.reset(root, value)
		}
		f.value, f.last = d.Steps().Apply(f.value), v.Stamp
		f.Add(v.Stamp)
	}
}

// result returns v, which has just been taken, as a write of its result.
func (f *folding) result(v retrolog.Version) retrolog.Version {
	if v.Delta {
		v.Delta, v.Value = false, f.value.Bytes()
	}
	return v
}

func (s *slot) folding() (f folding) {
	f.reset(s.under.Stamp, delta.Parse(s.under.Value))
	return f
}

// fold returns what the open writes amount to.
func (s *slot) fold() retrolog.Version {
	f := s.folding()
	for i := range s.open {
		f.take(&s.open[i])
	}
	top := s.open[len(s.open)-1]
	if top.Delta {
		top.Fold = &f.Fold
	}
	return f.result(top)
}

// awaits reports whether v is the result of an open delta.
func (s *slot) awaits(v retrolog.Version) bool {
	i, found := s.find(v.Stamp)
	return found && s.open[i].Delta && !v.Delta
}

// takeIn adds open writes, or their results, to a key that has deltas. The caller owes a rebuild.
func (s *slot) takeIn(versions []retrolog.Version) (added []retrolog.Version) {
	if s.deltas == 0 {
		s.under = s.base.Newest()
	}
	slices.SortStableFunc(versions, byStamp)
	for _, v := range versions {
		if i, _ := s.find(v.Stamp); s.awaits(v) {
			s.open[i], s.deltas = v, s.deltas-1
		} else if !s.has(v.Stamp) && (len(added) == 0 || added[len(added)-1].Stamp != v.Stamp) {
			if added = append(added, v); v.Delta {
				s.deltas++
			}
		}
	}
	s.open = merge(s.open, added, byStamp)
	return added
}

func byStamp(v, w retrolog.Version) int { return v.Stamp.Compare(w.Stamp) }

// merge adds more to sorted. Both are in order, and the cost follows how far back the first of more belongs.
func merge[T any](sorted, more []T, compare func(T, T) int) []T {
	i := len(sorted) - 1
	sorted = append(sorted, more...)
	for j := len(more) - 1; j >= 0 && i >= 0; {
		if compare(sorted[i], more[j]) > 0 {
			sorted[i+j+1], i = sorted[i], i-1
		} else {
			sorted[i+j+1], j = more[j], j-1
		}
		if i < 0 {
			copy(sorted, more[:j+1])
		}
	}
	return sorted
}

// resolve logs the results of the deltas up to horizon.
func (s *Store) resolve(horizon hlc.Stamp) {
	results, seen := &retrolog.Write{Tentative: true}, map[*slot]bool{}
	for _, w := range s.open[:s.openAfter(horizon)] {
		sl := w.slot
		if sl.deltas == 0 || seen[sl] {
			continue
		}
		seen[sl] = true
		f := sl.folding()
		for i := 0; i < len(sl.open) && !sl.open[i].Stamp.After(horizon); i++ {
			if f.take(&sl.open[i]); sl.open[i].Delta {
				results.Changes = append(results.Changes, retrolog.Change{Key: sl.key, Version: f.result(sl.open[i]), Base: sl.base})
			}
		}
	}
	for len(results.Changes) > 0 {
		n, size := 0, 0
		for ; n < len(results.Changes) && size < resultBytes; n++ {
			c := &results.Changes[n]
			size += len(c.Key) + len(c.Version.Value) + len(c.Base.Newest().Value)
		}
		entry := &retrolog.Write{Tentative: true, Changes: results.Changes[:n]}
		s.append(entry)
		s.applyWrite(entry)
		results.Changes = results.Changes[n:]
	}
}

// resultBytes is about the most in one entry of results.
const resultBytes = 1 << 20

// take adds v to the revision. Deltas wait in a slot, for their results or for the end of the log.
func (r *revision) take(v retrolog.Version, tentative bool) {
	if r.pending == nil && v.Delta {
		r.pending = &slot{base: r.versions}
	}
	if !tentative {
		r.versions = withFinal(r.versions, v)
	} else if !v.Delta {
		r.versions = r.versions.With(v)
	}
	if sl := r.pending; sl != nil && tentative {
		if sl.takeIn([]retrolog.Version{v}); sl.deltas == 0 {
			r.pending = nil
		}
		for r.pending != nil && !sl.open[0].Delta {
			sl.finalizeOldest()
		}
	}
}

// finish adds what the deltas that have no result amount to.
func (r *revision) finish() {
	if r.pending != nil {
		top := r.pending.fold()
		top.Fold = nil
		r.versions, r.pending = r.versions.With(top), nil
	}
}
