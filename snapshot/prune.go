package snapshot

import (
	"cmp"
	"slices"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// Prune removes the final versions that are stale from the keys from start up to end, which is left out. An empty end stands for no
// end. It is for a store that has missed deletions of which the other replicas no longer have a trace.
//
// A key that has an open write cannot be pruned yet, and done is then false. Prune is not logged: [Store.ForgetHistory] makes
// it durable. Stale must not call the store.
func (s *Store) Prune(start, end string, stale func(key string, v retrolog.Version) bool) (done bool, _ error) {
	prune := func(key string, versions retrolog.Versions) (_ retrolog.Versions, changed bool) {
		isStale := func(v retrolog.Version) bool { return stale(key, v) }
		if key < start || end != "" && key >= end || !slices.ContainsFunc(versions, isStale) {
			return versions, false
		}
		return slices.DeleteFunc(slices.Clone(versions), isStale), true
	}
	for from, more := start, true; more; {
		var blocked bool
		var err error
		from, more, blocked, err = s.pruneStep(from, end, prune)
		if blocked || err != nil {
			return false, err
		}
	}
	return true, nil
}

// pruneStep amends the first few keys from start on that prune changes. If there may be more, they begin at next.
func (s *Store) pruneStep(start, end string, prune amendment) (next string, more, blocked bool, _ error) {
	s.disk.Lock()
	defer s.disk.Unlock()
	if err := cmp.Or(s.checkWritable(), s.sync()); err != nil {
		return "", false, false, err
	}
	var keys []string
	err := scan(s.db, "", start, func(key string, versions retrolog.Versions) bool {
		if end != "" && key >= end {
			return false
		}
		if len(keys) == reclaimStep {
			next, more = key, true
			return false
		}
		if _, changed := prune(key, versions); changed {
			keys = append(keys, key)
		}
		return true
	})
	keys = append(keys, s.hiddenKeys(prune)...)
	if err == nil && len(keys) > 0 {
		blocked, err = s.amendKeys(keys, prune)
	}
	return next, more, blocked, err
}

// hiddenKeys returns the keys that amend would change, and whose final versions Pebble may not show. Each had an open write at
// the last sync, which is either still open or has been undone since. The caller has held s.disk since that sync.
func (s *Store) hiddenKeys(amend amendment) (keys []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	slots := slices.Clone(s.dirty)
	for _, w := range s.open {
		slots = append(slots, w.slot)
	}
	for _, sl := range slots {
		if _, changed := amend(sl.key, sl.base); changed {
			keys = append(keys, sl.key)
		}
	}
	return keys
}
