package retrolog

import (
	"cmp"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A VectorClock names the versions of a key that a writer had seen, and so
// meant to replace. The zero value names none.
type VectorClock struct {
	// Floor stands for every version stamped before it. A task, which sees the
	// store in stamp order, needs nothing else, so its clock never grows.
	Floor hlc.Stamp
	// Latest has, sorted by origin, the last stamp seen from each origin. It
	// stands for that origin's earlier versions too.
	Latest []hlc.Stamp
}

func byOrigin(s hlc.Stamp, o hlc.Origin) int { return cmp.Compare(s.Origin, o) }

// Covers reports whether the clock names the version stamped s.
func (c VectorClock) Covers(s hlc.Stamp) bool {
	if s.Before(c.Floor) {
		return true
	}
	i, found := slices.BinarySearchFunc(c.Latest, s.Origin, byOrigin)
	return found && s.Time <= c.Latest[i].Time
}

// Newest returns a stamp that is at or after every one that the clock covers.
func (c VectorClock) Newest() hlc.Stamp {
	newest := c.Floor
	for _, s := range c.Latest {
		newest = hlc.Max(newest, s)
	}
	return newest
}

// join returns a clock that covers whatever c or d does.
func (c VectorClock) join(d VectorClock) VectorClock {
	joined := VectorClock{Floor: hlc.Max(c.Floor, d.Floor)}
	all := slices.Concat(c.Latest, d.Latest)
	slices.SortFunc(all, func(a, b hlc.Stamp) int {
		return cmp.Or(cmp.Compare(a.Origin, b.Origin), cmp.Compare(b.Time, a.Time))
	})
	for i, s := range all {
		if !s.Before(joined.Floor) && (i == 0 || all[i-1].Origin != s.Origin) {
			joined.Latest = append(joined.Latest, s)
		}
	}
	return joined
}

// A Version is one write to one key.
type Version struct {
	Stamp hlc.Stamp
	// Clock covers only versions stamped before this one.
	Clock VectorClock
	// Value is nil if the write deleted the key, and only then.
	Value []byte
	// Delta says that Value tells only how to change what the key holds. Such a write is tentative, and no reader gets it.
	// A reader gets its result, which has a Fold for as long as that may change.
	Delta bool
	Fold  *Fold
}

// Deleted reports whether the write deleted the key.
func (v Version) Deleted() bool { return v.Value == nil }

// replaces reports whether v replaces the older version stamped s. A writer's
// own earlier writes are replaced even if it never read them back.
func (v Version) replaces(s hlc.Stamp) bool {
	return v.Stamp.Origin == s.Origin || v.Clock.Covers(s)
}

// absorb returns v, made to replace also whatever old replaced. Without this a
// replica that met old would drop versions that the others keep.
func (v Version) absorb(old Version) Version {
	if old.Stamp.After(v.Clock.Floor) && (len(old.Clock.Latest) > 0 || old.Clock.Floor.After(v.Clock.Floor)) {
		v.Clock = v.Clock.join(old.Clock)
	}
	return v
}

// Versions is the value of a key: the versions that no other has replaced,
// newest first. Several versions mean that their writers did not see each
// other. A Versions is never changed in place, so it may be shared freely.
type Versions []Version

// With returns vs with v added. The versions that remain depend neither on the
// order of adding nor on repeats, which is why replicas converge.
func (vs Versions) With(v Version) Versions {
	if len(vs) == 0 || vs[0].Stamp.Before(v.Clock.Floor) {
		return Versions{v}
	}
	out := make(Versions, 0, len(vs)+1)
	for len(vs) > 0 && !vs[0].Stamp.Before(v.Stamp) {
		out, vs = append(out, vs[0]), vs[1:]
	}
	heir := slices.IndexFunc(out, func(newer Version) bool { return newer.replaces(v.Stamp) })
	if heir < 0 {
		heir, out = len(out), append(out, v)
	} else {
		out[heir] = out[heir].absorb(v)
	}
	for _, older := range vs {
		if out[heir].replaces(older.Stamp) {
			out[heir] = out[heir].absorb(older)
		} else {
			out = append(out, older)
		}
	}
	return out
}

// Merge returns vs with every version of other added.
func (vs Versions) Merge(other Versions) Versions {
	if len(vs) == 0 {
		return other
	}
	for _, v := range other {
		vs = vs.With(v)
	}
	return vs
}

// Newest returns the version with the highest stamp. Of no versions, it is a
// deletion with the zero stamp.
func (vs Versions) Newest() Version {
	if len(vs) == 0 {
		return Version{}
	}
	return vs[0]
}

// Seen returns the clock with which a write replaces all of vs.
func (vs Versions) Seen() VectorClock {
	var all VectorClock
	for _, v := range vs {
		all.Floor = hlc.Max(all.Floor, v.Clock.Floor)
		all.Latest = append(append(all.Latest, v.Stamp), v.Clock.Latest...)
	}
	return all.join(VectorClock{})
}

// Same reports whether vs and other hold the same writes.
func (vs Versions) Same(other Versions) bool {
	return slices.EqualFunc(vs, other, func(a, b Version) bool { return a.Stamp == b.Stamp })
}

// Deleted reports whether vs has nothing but deletions, as an absent key has.
func (vs Versions) Deleted() bool {
	return !slices.ContainsFunc(vs, func(v Version) bool { return !v.Deleted() })
}

// Shorten returns vs with clocks that name no single writer from before floor, and reports whether that is a change. The
// caller vouches that vs has had every write up to floor. Any version from before then that vs lacks has therefore been
// replaced, and one Floor can stand for them all. It stops short of the oldest version, which nothing has replaced.
func (vs Versions) Shorten(floor hlc.Stamp) (_ Versions, changed bool) {
	if len(vs) == 0 {
		return vs, false
	}
	floor = hlc.Min(floor, vs[len(vs)-1].Stamp)
	shorter := slices.Clone(vs)
	for i, v := range vs {
		if clock := v.Clock.join(VectorClock{Floor: floor}); len(clock.Latest) < len(v.Clock.Latest) {
			shorter[i].Clock, changed = clock, true
		}
	}
	return shorter, changed
}

// Has reports whether one of vs has this stamp.
func (vs Versions) Has(stamp hlc.Stamp) bool {
	return slices.ContainsFunc(vs, func(v Version) bool { return v.Stamp == stamp })
}
