package snapshot

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// The retrolog is the only write-ahead log; Pebble runs without its own. So
// nothing may enter Pebble before its log entry is on disk, or a crash could
// leave a tentative write that nobody knows how to undo. Until then a change
// lives in its slot.

// The folders in a store's directory.
const (
	dataDir = "data"
	logDir  = "log"
)

// Open opens the store in dir, or creates it, and replays what Pebble lacks.
func Open(dir string, opts Options) (*Store, error) {
	opts.IngestKeys, opts.KeepPeriodic = cmp.Or(opts.IngestKeys, 4096), cmp.Or(opts.KeepPeriodic, 3)
	s := &Store{
		dir:    dir,
		views:  map[*View]struct{}{},
		opts:   opts,
		cache:  newCache(max(1, cmp.Or(opts.CacheBytes, 128<<20))),
		ledger: ledger{undos: undos{stamps: map[hlc.Stamp]struct{}{}}},
	}
	data, err := finishSwap(dir, opts.Log.ReadOnly)
	if err != nil {
		return nil, err
	}
	if s.db, err = openDatabase(data, opts.Log, false); err != nil {
		return nil, err
	}
	if err := s.recover(filepath.Join(dir, logDir)); err != nil {
		s.cache.unpack()
		return nil, errors.Join(err, s.db.Close())
	}
	return s, nil
}

func (s *Store) recover(dir string) (err error) {
	if s.applied, err = appliedIndex(s.db); err != nil {
		return err
	}
	opts := s.opts.Log
	if opts.ReplayFrom, err = getIndex(s.db, replayKey); err != nil {
		return err
	}
	if s.log, err = retrolog.Open(dir, opts, s.replay); err != nil {
		return err
	}
	extent := s.log.Extent()
	if extent.Last < s.applied {
		err := fmt.Errorf("%w: the log in %s ends at entry %d, but the data reflects entry %d",
			retrolog.ErrCorrupt, dir, extent.Last, s.applied)
		return errors.Join(err, s.log.Close())
	}
	s.last, s.checkpoint = extent.Last, checkpoint{replayFrom: max(1, opts.ReplayFrom)}
	s.recent.forget(extent.End.Stamp)
	s.clock = hlc.New(hlc.Config{Source: s.opts.Now, Floor: extent.End.At})
	// A slot built from the first entries may lack an earlier write.
	// The log chooses where replay begins so that no such slot is open or ahead of Pebble.
	s.cache.forget(s.applied)
	if s.applied == s.last {
		s.appliedHorizon = s.ledger.mark.Horizon
	}
	s.refilter()
	return nil
}

// replay repeats one entry. It takes each key's base from the log and never
// from Pebble, where an ingested file may have outlived earlier batches.
func (s *Store) replay(index uint64, e retrolog.Entry) error {
	s.last = index
	switch event := e.Event.(type) {
	case *retrolog.Write:
		s.replayWrite(event)
	case *retrolog.Recovery:
		s.replayWrite(&retrolog.Write{Changes: event.Changes})
	case *retrolog.Undo:
		s.ledger.record(*event)
		s.applyUndo(event)
	case *retrolog.Mark:
		s.ledger.advance(*event)
		s.applyMark()
	}
	return nil
}

func (s *Store) replayWrite(w *retrolog.Write) {
	s.cache.evict(s.applied)
	for _, c := range w.Changes {
		if sl := s.cache.slots[c.Key]; sl == nil {
			s.cache.put(c.Key, c.Base)
		} else if !identical(sl.base, c.Base) {
			sl.base, sl.under = c.Base, c.Base.Newest()
			sl.rebuild()
		}
	}
	s.applyWrite(w)
}

// identical is stricter than Same: a version's clock may have absorbed a write
// that has since been trimmed, and is then the only record of what that replaced.
func identical(a, b retrolog.Versions) bool {
	return slices.EqualFunc(a, b, func(v, w retrolog.Version) bool {
		return v.Stamp == w.Stamp && v.Clock.Floor == w.Clock.Floor && slices.Equal(v.Clock.Latest, w.Clock.Latest)
	})
}

// Sync makes every change so far durable, with one fsync for them all. After a
// failure the store must be closed and opened again.
func (s *Store) Sync() error {
	s.disk.Lock()
	defer s.disk.Unlock()
	return s.sync()
}

func (s *Store) sync() error {
	if s.db == nil {
		return ErrClosed
	} else if s.opts.Log.ReadOnly {
		return nil
	}
	var batch, table []row
	s.mu.Lock()
	through, horizon, swapFrom := s.last, s.ledger.mark.Horizon, s.swapFrom
	s.swapFrom = nil
	for _, sl := range s.dirty {
		if r := (row{sl.key, sl.visible}); sl.ingest {
			table = append(table, r)
		} else {
			batch = append(batch, r)
		}
		sl.queued, sl.ingest = false, false
	}
	clear(s.dirty)
	s.dirty = s.dirty[:0]
	s.mu.Unlock()

	// A failure is for good: the rows just taken would never be written again.
	if through == s.applied || s.failed != nil {
		return s.failed
	}
	noted := s.notes // a swap does without them, and that only costs time
	s.notes = notes{}
	if s.failed = s.log.Sync(); s.failed == nil && swapFrom != nil {
		s.failed = s.swap(*swapFrom, append(table, batch...), through)
	} else if s.failed == nil {
		s.failed = named(s.db.update(table, batch, through, noted))
	}
	if s.failed != nil {
		return s.failed
	}
	s.mu.Lock()
	s.applied, s.appliedHorizon = through, horizon
	if swapFrom != nil { // the new directory may lack what was reclaimed in the old one
		s.cache.forget(through)
	}
	s.mu.Unlock()
	return nil
}

// Synced returns the index of the last log entry that a Sync has made durable.
func (s *Store) Synced() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.applied
}

// logged returns the index of an entry that is on disk, and no older than the last Sync.
func (s *Store) logged() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.opts.Log.ReadOnly {
		return s.last
	}
	return s.applied
}

// flush puts everything in Pebble's own files.
func (s *Store) flush() error {
	if err := s.sync(); err != nil {
		return err
	}
	return s.db.Flush()
}

// Scan calls visit, in key order, with each key from start on, until it returns
// false. It syncs first, and sees the store as it was at that moment.
func (s *Store) Scan(start string, visit func(key string, versions retrolog.Versions) bool) error {
	return s.Walk(retrolog.Span{Start: start}, visit)
}

// Walk is [Store.Scan] for any span.
func (s *Store) Walk(span retrolog.Span, visit func(key string, versions retrolog.Versions) bool) error {
	if s.opts.Log.ReadOnly { // Pebble may lack the end of the log
		v, err := s.View(present)
		if err != nil {
			return err
		}
		return errors.Join(v.Walk(span, visit), v.Close())
	}
	if err := s.Sync(); err != nil {
		return err
	}
	return s.walkDatabase(span, visit)
}

func (s *Store) walkDatabase(span retrolog.Span, visit func(string, retrolog.Versions) bool) error {
	s.users.RLock()
	defer s.users.RUnlock()
	if s.db == nil {
		return ErrClosed
	}
	return walk(s.db, span, visit)
}

// Close syncs the store and closes it.
func (s *Store) Close() error {
	s.disk.Lock()
	defer s.disk.Unlock()
	var err error
	if s.db != nil && !s.opts.Log.ReadOnly {
		s.takeCheckpoint()
		err = cmp.Or(s.flush(), s.log.Index())
	}
	return cmp.Or(err, s.release()) // a disk that has failed fails both
}

// release closes the files as they are.
func (s *Store) release() error {
	s.users.Lock()
	defer s.users.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.drain(func(*View) bool { return true })
	if s.db != nil {
		err, s.db = errors.Join(err, s.db.Close()), nil
	}
	clear(s.cache.slots)
	s.cache.forget(0)
	s.cache.filter, s.cache.filling = nil, nil
	return errors.Join(err, s.log.Close())
}

// Abandon closes the store without syncing it, as a crash would.
func (s *Store) Abandon() error {
	s.disk.Lock()
	defer s.disk.Unlock()
	return s.release()
}

// NoteReclaimed records that keys may have been deleted up to floor, and that the log has no entry for those deletions.
// It moves the end of the log's history up to floor, so that a window which starts afresh begins after them.
func (s *Store) NoteReclaimed(floor hlc.Stamp) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.log.Extent().End.Stamp.Before(floor) {
		s.append(&retrolog.Write{Place: floor})
	}
}

// ForgetHistory starts the window afresh, after writes were copied in without their history.
func (s *Store) ForgetHistory() error {
	s.disk.Lock()
	defer s.disk.Unlock()
	if err := s.flush(); err != nil {
		return err
	}
	s.mu.Lock()
	s.log.Restart(s.ledger.mark.Horizon)
	s.recent, s.tail = recent{forgotten: s.log.Extent().End.Stamp}, tail{}
	// Pebble shows the open writes, and only an entry inside the window can take them out of a view.
	for _, w := range s.open {
		i, _ := w.slot.find(w.stamp)
		s.append(&retrolog.Write{Tentative: true, Changes: []retrolog.Change{{Key: w.slot.key, Version: w.slot.open[i], Base: w.slot.base}}})
	}
	s.mu.Unlock()
	return s.log.Sync()
}

// Mended is [retrolog.Log.Mended].
func (s *Store) Mended() bool { return s.log.Mended() }
