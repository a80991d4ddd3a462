package snapshot

import (
	"cmp"
	"slices"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// FindFinal returns some of the final versions that match, among the keys from start up to end, which is left out. An empty end
// stands for no end. If there may be more, next is not empty, and they begin there. Match must not call the store.
func (s *Store) FindFinal(start, end string, match func(key string, v retrolog.Version) bool) (found []retrolog.Change, next string, _ error) {
	span := retrolog.Span{Start: start, End: end}
	look := func(key string, versions retrolog.Versions) {
		for _, v := range versions {
			if span.Has(key) && match(key, v) {
				found = append(found, retrolog.Change{Key: key, Version: v})
			}
		}
	}
	s.disk.Lock()
	defer s.disk.Unlock()
	if err := cmp.Or(s.checkWritable(), s.sync()); err != nil {
		return nil, "", err
	}
	err := walk(s.db, span, func(key string, versions retrolog.Versions) bool {
		if len(found) >= reclaimStep {
			next = key
			return false
		}
		look(key, versions)
		return true
	})

	// In Pebble an open write hides its key's final versions. It is still open, or has been undone since the sync.
	s.mu.Lock()
	defer s.mu.Unlock()
	slots := slices.Clone(s.dirty)
	for _, w := range s.open {
		slots = append(slots, w.slot)
	}
	for _, sl := range slots {
		look(sl.key, sl.base)
	}
	return found, next, err
}
