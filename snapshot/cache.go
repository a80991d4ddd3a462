package snapshot

import "github.com/mulligan-kv/mulligan/retrolog"

// A read from Pebble costs about 10 µs, even of a key that is absent, and a task makes dozens. So
// a key is looked for in three cheaper places first:
//
//	slots   what Pebble lacks, and a few hot keys, ready for use
//	filter  which keys are surely absent
//	packed  many more keys, encoded, where the garbage collector does not have to walk them
type cache struct {
	slots map[string]*slot
	bytes int
	limit int // on bytes, apart from the slots that cannot go
	next  int // size at which to evict again, if above limit

	filter, filling *filter // see refilter
	packed          *packed // made at the first eviction; stale only where there is a slot
	packedBytes     int
	encoded         []byte // scratch
}

func newCache(bytes int) cache {
	return cache{slots: map[string]*slot{}, limit: bytes / 32, packedBytes: bytes}
}

// These are about what a slot and a version take in memory, beside the key and the value.
const slotOverhead, versionOverhead = 160, 96

// count brings the cache's size up to date with s.
func (c *cache) count(s *slot) {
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

// find looks for a key that has no slot.
func (c *cache) find(key string) (versions retrolog.Versions, found bool) {
	if !c.filter.mayHave(key) {
		return nil, true
	}
	encoded, found := c.packed.get(key)
	found = found && versions.UnmarshalBinary(encoded) == nil
	return versions, found
}

// evict packs slots away if there are too many. It takes them in the map's random order, which
// spares every read the bookkeeping of an LRU list.
func (c *cache) evict(applied uint64) {
	if c.bytes <= max(c.limit, c.next) {
		return
	}
	if c.packed == nil {
		c.packed = newPacked(c.packedBytes)
	}
	for key, s := range c.slots {
		if c.bytes <= c.limit/2 {
			break
		}
		if s.spare(applied) {
			c.encoded, _ = s.visible.AppendBinary(c.encoded[:0])
			c.packed.set(key, c.encoded)
			c.drop(s)
		}
	}
	c.next = c.bytes + c.bytes/2
}

// spare reports whether Pebble has all that s does.
func (s *slot) spare(applied uint64) bool { return len(s.open) == 0 && s.changed <= applied }

func (c *cache) drop(s *slot) {
	delete(c.slots, s.key)
	c.bytes -= s.size
}

// forget leaves only the slots that cannot be spared.
func (c *cache) forget(applied uint64) {
	for _, s := range c.slots {
		if s.spare(applied) {
			c.drop(s)
		}
	}
	c.unpack()
}

// unpack empties packed, whose memory the garbage collector would never free.
func (c *cache) unpack() {
	c.packed.close()
	c.packed = nil
}
