package snapshot

import (
	"cmp"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A deletion stays as a tombstone, and a vector clock names every earlier writer, only to judge the writes that arrive late.
// Once the caller knows a floor below which no write will ever arrive, both can go. Pebble has a queue of each kind, in stamp
// order, so finding them costs nothing for the other keys. An entry in a queue is only a hint, and its key may have changed since.
//
// Reclaiming is not logged, since it changes what no key amounts to. If a crash undoes it, the queue's entry comes back too.

// A queue is the prefix of its entries in Pebble.
type queue string

const (
	longClocks queue = "q"
	tombstones queue = "t"
)

const (
	// maxClockEntries is how many writers a vector clock may name without being queued.
	maxClockEntries = 4
	// reclaimStep is how many keys one call changes. Writers wait for that.
	reclaimStep = 512
)

// dueAt returns the stamp under which a key with these versions belongs in q, if it does.
func (q queue) dueAt(versions retrolog.Versions) (_ hlc.Stamp, belongs bool) {
	if q == longClocks {
		long := slices.ContainsFunc(versions, func(v retrolog.Version) bool { return len(v.Clock.Latest) > maxClockEntries })
		return versions.Newest().Stamp, long
	}
	if i := slices.IndexFunc(versions, retrolog.Version.Deleted); i >= 0 {
		return versions[i].Stamp, true
	}
	return hlc.Stamp{}, false
}

// queued reports whether a key with these versions belongs in some queue.
func queued(versions retrolog.Versions) bool {
	_, deleted := tombstones.dueAt(versions)
	_, long := longClocks.dueAt(versions)
	return deleted || long
}

func (q queue) entry(stamp hlc.Stamp, key string) []byte {
	return append(codec.AppendStamp([]byte(q), stamp), key...)
}

// through returns the bounds of the entries up to stamp.
func (q queue) through(stamp hlc.Stamp) *pebble.IterOptions {
	return &pebble.IterOptions{LowerBound: []byte(q), UpperBound: prefixEnd(q.entry(stamp, ""))}
}

// parseEntry reads what queue.entry wrote.
func parseEntry(entry []byte) (stamp hlc.Stamp, key string) {
	r := codec.NewReader(entry[len(tombstones):])
	stamp = r.Stamp()
	return stamp, string(entry[len(entry)-r.Len():])
}

// An Expiry tells how old a tombstone and a long vector clock must be for the store to reclaim them: stamped up to here.
type Expiry struct {
	Tombstones, Clocks hlc.Stamp
	// A tombstone beside a value stays, as a concurrent version, unless the value was written more than Apart later. Its writer may
	// then have read a replica that had reclaimed the tombstone already.
	Apart time.Duration
}

// Expired returns the least floor at which all that has expired can be reclaimed, or zero if nothing has.
func (s *Store) Expired(e Expiry) (floor hlc.Stamp, _ error) {
	s.users.RLock()
	defer s.users.RUnlock()
	if s.db == nil {
		return floor, ErrClosed
	}
	for q, limit := range map[queue]hlc.Stamp{tombstones: e.Tombstones, longClocks: e.Clocks} {
		entries, err := s.db.NewIter(q.through(limit))
		if err != nil {
			return floor, err
		}
		if entries.Last() {
			stamp, _ := parseEntry(entries.Key())
			floor = hlc.Max(floor, stamp)
		}
		if err := entries.Close(); err != nil {
			return floor, named(err)
		}
	}
	return floor, nil
}

// Reclaim removes some of the tombstones, and shortens some of the vector clocks, that have expired and are stamped up to floor.
// It leaves the keys that are spared, and reports whether there may be more to do.
//
// The caller vouches that every replica has had all the writes up to floor, and that the store will be given no other.
func (s *Store) Reclaim(floor hlc.Stamp, e Expiry, spared func(key string) bool) (more bool, _ error) {
	lastDeletion := hlc.Min(floor, e.Tombstones)
	reclaim := func(key string, versions retrolog.Versions) (_ retrolog.Versions, changed bool) {
		if spared(key) {
			return versions, false
		}
		if versions.Deleted() && !versions.Newest().Stamp.After(lastDeletion) {
			s.recent.forget(lastDeletion)
			return nil, true
		}
		newest := versions.Newest()
		kept := slices.DeleteFunc(slices.Clone(versions), func(v retrolog.Version) bool {
			return v.Deleted() && !newest.Deleted() && !v.Stamp.After(lastDeletion) && newest.Stamp.Time.Sub(v.Stamp.Time) > e.Apart
		})
		kept, shortened := kept.Shorten(floor)
		return kept, shortened || len(kept) < len(versions)
	}
	s.disk.Lock()
	defer s.disk.Unlock()
	for q, limit := range map[queue]hlc.Stamp{tombstones: lastDeletion, longClocks: hlc.Min(floor, e.Clocks)} {
		keys, err := s.dequeue(q, limit)
		if err == nil && len(keys) > 0 {
			_, err = s.amendKeys(keys, reclaim)
		}
		if err != nil {
			return false, err
		}
		more = more || len(keys) == reclaimStep
	}
	return more, s.flushRemovals(more)
}

// dequeue returns the keys of a queue's first entries up to limit, and has the next sync delete those entries. The caller holds s.disk.
func (s *Store) dequeue(q queue, limit hlc.Stamp) (keys []string, _ error) {
	if err := s.checkWritable(); err != nil {
		return nil, err
	}
	entries, err := s.db.NewIter(q.through(limit))
	if err != nil {
		return nil, err
	}
	taken := keySpan{start: []byte(q)}
	for ok := entries.First(); ok && len(keys) < reclaimStep; ok = entries.Next() {
		_, key := parseEntry(entries.Key())
		keys = append(keys, key)
		taken.end = append(append(taken.end[:0], entries.Key()...), 0)
	}
	if len(keys) > 0 {
		s.notes.dequeued = append(s.notes.dequeued, taken)
	}
	return keys, named(entries.Close())
}

// An amendment returns the versions that a key is to have instead.
type amendment func(key string, versions retrolog.Versions) (_ retrolog.Versions, changed bool)

// amendKeys lets amend replace the versions of keys, without a trace in the log, and syncs. It passes over the keys that have
// open writes, and reports whether there was one. Amend is called under s.mu. The caller holds s.disk.
func (s *Store) amendKeys(keys []string, amend amendment) (passed bool, err error) {
	s.mu.Lock()
	s.cache.evict(s.applied)
	s.append(new(s.ledger.mark)) // a slot stays until Pebble has the entry that last changed it
	for _, key := range keys {
		var sl *slot
		if sl, err = s.load(key); err != nil {
			break
		}
		if len(sl.open) > 0 {
			passed = true
			continue
		}
		if versions, changed := amend(key, sl.base); changed {
			sl.base, sl.visible = versions, versions
			s.markDirty(sl)
			s.removals++
		}
	}
	s.mu.Unlock()
	return passed, cmp.Or(err, s.sync())
}

// flushRemovals has Pebble forget the keys that were removed. Until a flush and a compaction, its scans step over each of them.
// The caller holds s.disk.
func (s *Store) flushRemovals(moreToCome bool) error {
	const worthAFlush = 4096
	if moreToCome || s.removals < worthAFlush {
		return nil
	}
	s.removals = 0
	return s.db.StartFlush()
}

// Sweep looks at some of the keys from start on. It removes those that the store is not to keep, and returns where to go
// on. Once it is done, all its work is durable. It also queues the tombstones and long clocks
// that an earlier release wrote.
//
// A key that has an open write cannot be removed yet. Sweep then returns start again. Keeps must not call the store.
func (s *Store) Sweep(start string, keeps func(key string) bool) (next string, done bool, _ error) {
	const step = 16 * reclaimStep
	s.disk.Lock()
	defer s.disk.Unlock()
	if err := cmp.Or(s.checkWritable(), s.sync()); err != nil {
		return start, false, err
	}
	var keys []string
	looked, done := 0, true
	err := walk(s.db, retrolog.Span{Start: start}, func(key string, versions retrolog.Versions) bool {
		if looked == step || len(keys) == reclaimStep {
			next, done = key, false
			return false
		}
		looked++
		if queued(versions) || !keeps(key) {
			keys = append(keys, key)
		}
		return true
	})
	blocked := false
	if err == nil && len(keys) > 0 {
		blocked, err = s.sweepKeys(keys, keeps)
	}
	if blocked || err != nil {
		return start, false, err
	}
	if done {
		err = s.flush()
	}
	return next, done, err
}

// sweepKeys writes the keys again, which queues them, or else removes them. It reports whether an open write was in the way.
func (s *Store) sweepKeys(keys []string, keeps func(key string) bool) (blocked bool, err error) {
	unwanted := slices.DeleteFunc(slices.Clone(keys), keeps)
	blocked, err = s.amendKeys(unwanted, func(key string, _ retrolog.Versions) (retrolog.Versions, bool) { return nil, !keeps(key) })
	if err == nil {
		_, err = s.amendKeys(keys, func(_ string, versions retrolog.Versions) (retrolog.Versions, bool) { return versions, true })
	}
	return blocked, err
}
