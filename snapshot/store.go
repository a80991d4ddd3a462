package snapshot

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Options configures a store. The zero value is ready for use.
type Options struct {
	Log retrolog.Options
	// Now is the node's source of physical time. Nil means time.Now.
	Now func() time.Time
	// CacheBytes bounds the cache of hot keys, which may always grow to 32 MiB. The default is 128 MiB.
	CacheBytes int
	// IngestKeys is the size from which a rollback's snapshot enters Pebble as
	// an sstable rather than a batch. The default is 4096: a key costs a batch
	// about 3 µs, and a file costs 5 to 60 ms whatever it holds.
	IngestKeys int
	// KeepPeriodic is how many periodic snapshots are kept. The default is 3.
	KeepPeriodic int
	// OnChange, if not nil, hears of each key that gets another newest version, by a
	// write or else by an undo. It must not call the store.
	OnChange func(key string, newest retrolog.Version, written bool)
	// OnStep, if not nil, hears of each step of a directory swap. A crash at any of them loses nothing.
	OnStep func(step string)
}

// A Store is one replica's data. It is safe for concurrent use. Changes show at
// once, and reach the disk with the next Sync.
type Store struct {
	dir   string
	opts  Options
	log   *retrolog.Log
	clock *hlc.Clock

	// The locks, in the order in which they are taken.
	keeping sync.Mutex   // held while the set of kept snapshots changes
	disk    sync.Mutex   // held while writing to Pebble
	users   sync.RWMutex // shared while reading Pebble without mu or disk

	db     *database          // replaced only under all of disk, users and mu
	failed error              // the first failure to write; under disk
	views  map[*View]struct{} // those that hold a base; under users

	// These are under disk too.
	notes      notes // for the next Sync
	checkpoint checkpoint
	removals   int // keys amended since Pebble was last asked to flush

	mu       sync.Mutex
	cache    cache
	recent   recent
	tail     tail
	ledger   ledger
	open     []openWrite     // surviving writes above the horizon, in stamp order
	dirty    []*slot         // changed since the last Sync began
	last     uint64          // index of the last log entry
	swapFrom *string         // set if the next Sync is to swap directories; see UndoBySwap
	unlogged []retrolog.Undo // those given to a read-only store
	applied  uint64          // Pebble shows the log up to this index

	appliedHorizon hlc.Stamp // the horizon at that index, or an earlier one
}

// An openWrite is a tentative write that can still be undone.
type openWrite struct {
	stamp hlc.Stamp
	slot  *slot
}

var (
	// ErrClosed is returned by a store that has been closed.
	ErrClosed = errors.New("the store is closed")
	// ErrReadOnly is returned for a change to a store whose log is read-only. Such a store
	// does take undos and marks, in memory, so that it can show what a crash committed.
	ErrReadOnly = errors.New("the store is open for reading only")
)

func (s *Store) writable() error {
	if s.opts.Log.ReadOnly {
		return ErrReadOnly
	}
	return nil
}

// checkWritable also fails for a store that is closed. The caller holds s.disk or s.mu.
func (s *Store) checkWritable() error {
	if s.db == nil {
		return ErrClosed
	}
	return s.writable()
}

// Get returns the versions of key, and whether the newest can still be undone.
func (s *Store) Get(key string) (versions retrolog.Versions, tentative bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sl, versions, err := s.peek(key)
	if sl == nil {
		return versions, false, err
	}
	n := len(sl.open)
	return sl.visible, n > 0 && sl.open[n-1].Stamp == sl.visible[0].Stamp, nil
}

// Final returns what the writes to key that can no longer be undone amount to.
func (s *Store) Final(key string) (retrolog.Versions, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.final(key)
}

func (s *Store) final(key string) (retrolog.Versions, error) {
	sl, versions, err := s.peek(key)
	if sl == nil {
		return versions, err
	}
	return sl.base, nil
}

// peek returns key's slot, or else its versions, which are then all final. A key that is packed or absent gets no slot.
func (s *Store) peek(key string) (*slot, retrolog.Versions, error) {
	if sl := s.cache.slots[key]; sl != nil {
		return sl, nil, nil
	} else if versions, found := s.cache.find(key); found {
		return nil, versions, nil
	}
	s.cache.evict(s.applied)
	sl, err := s.load(key)
	return sl, nil, err
}

func (s *Store) load(key string) (*slot, error) {
	if sl := s.cache.slots[key]; sl != nil {
		return sl, nil
	}
	if s.db == nil {
		return nil, ErrClosed
	}
	versions, found := s.cache.find(key)
	if !found {
		var err error
		if versions, err = get(s.db, key); err != nil {
			return nil, err
		}
	}
	s.cache.filter.add(key)
	s.cache.filling.add(key)
	return s.cache.put(key, versions), nil
}

// Write applies all of w or, with an error, none of it. It ignores changes that
// it already has and changes that were undone, and fills in each Base itself.
// A stamp too far ahead of the node's clock gives [hlc.ErrTooFarAhead].
func (s *Store) Write(w retrolog.Write) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	news, err := s.admit(w)
	if err == nil && len(news.Changes) > 0 {
		s.append(news)
		s.applyWrite(news)
	}
	return err
}

// admit returns the part of w that is news, with each Base filled in and a slot for each key.
func (s *Store) admit(w retrolog.Write) (*retrolog.Write, error) {
	if err := s.checkWritable(); err != nil {
		return nil, err
	}
	s.cache.evict(s.applied)
	news := &retrolog.Write{Tentative: w.Tentative, Place: w.Place, Changes: make([]retrolog.Change, 0, len(w.Changes))}
	for _, c := range w.Changes {
		if w.Tentative && s.ledger.refuses(c.Version.Stamp) {
			continue
		} else if c.Version.Fold = nil; c.Version.Delta && (!w.Tentative || !delta.Delta(c.Version.Value).Valid()) {
			return nil, fmt.Errorf("the delta for %q is malformed, or not tentative", c.Key)
		}
		if err := s.clock.Observe(c.Version.Stamp.Time); err != nil {
			return nil, err
		}
		sl, err := s.load(c.Key)
		if err != nil {
			return nil, err
		}
		if !sl.repeats(c.Version, w.Tentative) {
			c.Base = sl.base
			news.Changes = append(news.Changes, c)
		}
	}
	return news, nil
}

func (s *Store) append(e retrolog.Event) {
	s.last = s.log.Append(retrolog.Entry{At: s.clock.Now(), Event: e})
}

// applyWrite needs a slot for each key.
func (s *Store) applyWrite(w *retrolog.Write) {
	var opened []openWrite
	var fed []Write
	var folded map[*slot][]retrolog.Version
	for _, c := range w.Changes {
		sl, stamp := s.cache.slots[c.Key], c.Version.Stamp
		if w.Tentative && (c.Version.Delta || sl.deltas > 0 || folded[sl] != nil) {
			if folded == nil {
				folded = map[*slot][]retrolog.Version{}
			}
			folded[sl] = append(folded[sl], c.Version)
			continue
		} else if sl.repeats(c.Version, w.Tentative) {
			continue // the key is in w twice
		}
		was := sl.visible.Newest().Stamp
		if w.Tentative {
			sl.addOpen(c.Version)
			opened = append(opened, openWrite{stamp, sl})
		} else {
			s.recent.note(sl.key, sl.base, c.Version)
			if s.tail.wantedFor > 0 {
				fed = append(fed, placed(c, w.Place))
			}
			sl.addFinal(c.Version)
		}
		s.touch(sl, was, true)
	}
	for sl, versions := range folded {
		was := sl.visible.Newest().Stamp
		for _, v := range sl.takeIn(versions) {
			opened = append(opened, openWrite{v.Stamp, sl})
		}
		sl.rebuild()
		s.touch(sl, was, true)
	}
	inOrder := func(v, w openWrite) int { return v.stamp.Compare(w.stamp) }
	slices.SortFunc(opened, inOrder)
	s.open = merge(s.open, opened, inOrder)
	s.tail.add(fed)
}

// openAfter returns the position in s.open of the first write after stamp.
func (s *Store) openAfter(stamp hlc.Stamp) int {
	i, _ := slices.BinarySearchFunc(s.open, stamp, func(w openWrite, t hlc.Stamp) int {
		return cmp.Or(w.stamp.Compare(t), -1)
	})
	return i
}

// touch notes that the last log entry changed sl, whose newest stamp was as given.
func (s *Store) touch(sl *slot, was hlc.Stamp, written bool) {
	if newest := sl.visible.Newest(); s.opts.OnChange != nil && (newest.Stamp != was || newest.Fold != nil) {
		s.opts.OnChange(sl.key, newest, written)
	}
	s.markDirty(sl)
}

// markDirty has the next Sync put sl in Pebble.
func (s *Store) markDirty(sl *slot) {
	s.cache.count(sl)
	sl.changed = s.last
	if !sl.queued && s.last > s.applied {
		sl.queued = true
		s.dirty = append(s.dirty, sl)
	}
}

// A Swap describes the snapshot that an undo put in place.
type Swap struct {
	// Stamps are those of the writes that were there and are now gone.
	Stamps []hlc.Stamp
	// Keys are those that they had written, in no order.
	Keys   []string
	Method Method
}

// A Method is how a snapshot enters Pebble.
type Method string

// The methods.
const (
	ByBatch     Method = "batch"
	ByIngest    Method = "ingest"
	ByDirectory Method = "directory"
)

// Undo takes back the tentative writes that u names, and refuses them from now
// on. Each key that they touched gets the value that its other writes give it.
// The cost depends on the writes above the horizon, not on the size of the store.
func (s *Store) Undo(u retrolog.Undo) Swap {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.undo(u)
}

func (s *Store) undo(u retrolog.Undo) Swap {
	news := s.ledger.record(u)
	if len(news.Stamps)+len(news.Fences) == 0 {
		return Swap{Method: ByBatch}
	}
	if s.opts.Log.ReadOnly {
		s.unlogged = append(s.unlogged, news)
	}
	s.append(&news)
	return s.applyUndo(&news)
}

// applyUndo needs u in the ledger.
func (s *Store) applyUndo(u *retrolog.Undo) (swap Swap) {
	violate := endOfTime
	for _, stamp := range u.Stamps {
		violate = hlc.Min(violate, stamp.Prev())
	}
	for _, f := range u.Fences {
		violate = hlc.Min(violate, f.After)
	}
	from := s.openAfter(violate)
	affected := map[*slot]struct{}{}
	kept := slices.DeleteFunc(s.open[from:], func(w openWrite) bool {
		if !s.ledger.refuses(w.stamp) {
			return false
		}
		affected[w.slot] = struct{}{}
		swap.Stamps = append(swap.Stamps, w.stamp)
		return true
	})
	s.open = s.open[:from+len(kept)]

	swap.Stamps = slices.Compact(swap.Stamps)
	if swap.Method = ByBatch; len(affected) >= s.opts.IngestKeys {
		swap.Method = ByIngest
	}
	for sl := range affected {
		was := sl.visible.Newest().Stamp
		sl.remove(violate, s.ledger.refuses)
		sl.rebuild()
		sl.ingest, swap.Keys = swap.Method == ByIngest, append(swap.Keys, sl.key)
		s.touch(sl, was, false)
	}
	return swap
}

// Advance moves the store's mark forward, which makes the tentative writes up
// to the horizon final.
func (s *Store) Advance(m retrolog.Mark) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ledger.advance(m) {
		mark := s.ledger.mark
		s.resolve(mark.Horizon)
		s.append(&mark)
		s.applyMark()
	}
}

func (s *Store) applyMark() {
	n := s.openAfter(s.ledger.mark.Horizon)
	var fed []Write
	for _, w := range s.open[:n] {
		s.recent.note(w.slot.key, w.slot.base, w.slot.open[0])
		if s.tail.wantedFor > 0 {
			fed = append(fed, Write{Stamp: w.stamp, Key: w.slot.key, Value: w.slot.open[0].Value})
		}
		w.slot.finalizeOldest()
	}
	s.tail.add(fed)
	s.open = slices.Delete(s.open, 0, n)
}

// Mark returns how far the store has been advanced.
func (s *Store) Mark() retrolog.Mark {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ledger.mark
}

// Extent returns what the store's retrolog holds.
func (s *Store) Extent() retrolog.Extent { return s.log.Extent() }

// Settled reports whether the store holds no write that could still be undone.
func (s *Store) Settled() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.open) == 0
}
