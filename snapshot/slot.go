package snapshot

import (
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
	return open || slices.ContainsFunc(s.base, func(v retrolog.Version) bool { return v.Stamp == stamp })
}

func (s *slot) addOpen(v retrolog.Version) {
	i, _ := s.find(v.Stamp)
	s.open = slices.Insert(s.open, i, v)
	s.visible = s.visible.With(v)
}

func (s *slot) addFinal(v retrolog.Version) {
	s.base = s.base.With(v)
	if len(s.open) == 0 {
		s.visible = s.base
	} else {
		s.visible = s.visible.With(v)
	}
}

// finalizeOldest moves the oldest open write into the base.
func (s *slot) finalizeOldest() {
	if len(s.open) == 1 {
		s.base, s.open = s.visible, nil
		return
	}
	s.base, s.open = s.base.With(s.open[0]), s.open[1:]
}

// remove drops an open write. The caller owes a rebuild.
func (s *slot) remove(stamp hlc.Stamp) {
	if i, found := s.find(stamp); found {
		s.open = slices.Delete(s.open, i, i+1)
	}
}

// rebuild makes the key's snapshot: its state before the earliest undone write,
// with the later writes that survive.
func (s *slot) rebuild() {
	s.visible = s.base
	for _, v := range s.open {
		s.visible = s.visible.With(v)
	}
}

// cache is the set of slots. It is bounded, apart from those that hold
// something Pebble lacks.
type cache struct {
	slots map[string]*slot
	bytes int
	limit int
	next  int // size at which to evict again, if above limit
}

// count brings the cache's size up to date with s.
func (c *cache) count(s *slot) {
	const slotOverhead, versionOverhead = 160, 96
	size := slotOverhead + len(s.key)
	for _, v := range s.visible {
		size += versionOverhead + len(v.Value)
	}
	c.bytes += size - s.size
	s.size = size
}

func (c *cache) put(key string, versions retrolog.Versions) *slot {
	s := &slot{key: key, base: versions, visible: versions}
	c.slots[key] = s
	c.count(s)
	return s
}

// evict drops slots if there are too many. It takes them in the map's random
// order, which spares every read the bookkeeping of an LRU list.
func (c *cache) evict(applied uint64) {
	if c.bytes > max(c.limit, c.next) {
		c.shrink(c.limit-c.limit/8, applied)
		c.next = c.bytes + c.bytes/8
	}
}

func (c *cache) shrink(target int, applied uint64) {
	for key, s := range c.slots {
		if c.bytes <= target {
			return
		}
		if len(s.open) == 0 && s.changed <= applied {
			delete(c.slots, key)
			c.bytes -= s.size
		}
	}
}
