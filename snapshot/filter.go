package snapshot

import (
	"github.com/cespare/xxhash/v2"
	"github.com/cockroachdb/pebble/v2"
)

// A filter is a Bloom filter with all of a key's bits in one word. Nil may have any key.
type filter struct {
	words []uint64
	keys  int // about how many it has
	// While it is being filled, it lacks the keys in Pebble from this one on.
	unread string
}

const keysPerWord = 4

func (f *filter) bits(key string) (word *uint64, mask uint64) {
	h := xxhash.Sum64String(key)
	return &f.words[(h>>32)*uint64(len(f.words))>>32], 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63) | 1<<(h>>18&63)
}

func (f *filter) add(key string) {
	if f == nil {
		return
	}
	if word, mask := f.bits(key); *word&mask != mask {
		*word |= mask
		f.keys++
	}
}

func (f *filter) mayHave(key string) bool {
	if f == nil {
		return true
	}
	word, mask := f.bits(key)
	return *word&mask == mask
}

// refilter works towards a filter that has every key and room for more, in a step so short that nobody waits for it. The
// caller holds s.disk.
func (s *Store) refilter() {
	const step = 100_000
	s.mu.Lock()
	c := &s.cache
	if old := c.filter; c.filling == nil && (old == nil || old.keys > keysPerWord*len(old.words)) {
		words := max(1, c.packedBytes/32/8)
		if old != nil {
			words = 4 * len(old.words)
		}
		c.filling = &filter{words: make([]uint64, words)}
		for key := range c.slots {
			c.filling.add(key)
		}
	}
	f := c.filling
	s.mu.Unlock()
	if f == nil || s.db == nil {
		return
	}
	keys, err := s.db.keysFrom(f.unread, step)
	if err != nil {
		return // damage is for the read that meets it to report
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range keys {
		f.add(key)
		f.unread = key
	}
	if len(keys) < step {
		c.filter, c.filling = f, nil
	}
}

func (db *database) keysFrom(start string, most int) (keys []string, _ error) {
	iter, err := db.NewIter(&pebble.IterOptions{LowerBound: []byte(dataPrefix + start), UpperBound: []byte(dataEnd)})
	if err != nil {
		return nil, err
	}
	for ok := iter.First(); ok && len(keys) < most; ok = iter.Next() {
		keys = append(keys, string(iter.Key()[len(dataPrefix):]))
	}
	return keys, iter.Close()
}
