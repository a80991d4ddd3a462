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
	opts.IngestKeys = cmp.Or(opts.IngestKeys, 4096)
	s := &Store{
		opts:   opts,
		cache:  cache{slots: map[string]*slot{}, limit: cmp.Or(opts.CacheBytes, 64<<20)},
		ledger: ledger{undone: map[hlc.Stamp]struct{}{}},
	}
	var err error
	if s.db, err = openDatabase(filepath.Join(dir, dataDir), opts.Log); err != nil {
		return nil, err
	}
	if err := s.recover(filepath.Join(dir, logDir)); err != nil {
		return nil, errors.Join(err, s.db.Close())
	}
	return s, nil
}

func (s *Store) recover(dir string) (err error) {
	if s.applied, err = s.db.applied(); err != nil {
		return err
	}
	if s.log, err = retrolog.Open(dir, s.opts.Log, s.replay); err != nil {
		return err
	}
	extent := s.log.Extent()
	if extent.Last < s.applied {
		err := fmt.Errorf("%w: the log in %s ends at entry %d, but the data reflects entry %d",
			retrolog.ErrCorrupt, dir, extent.Last, s.applied)
		return errors.Join(err, s.log.Close())
	}
	s.last = extent.Last
	s.clock = hlc.New(hlc.Config{Source: s.opts.Now, Floor: extent.End.At})
	// A slot built from the first entries may lack a write that was trimmed.
	// Trim sees to it that no such slot is open or ahead of Pebble.
	s.cache.shrink(0, s.applied)
	return nil
}

// replay repeats one entry. It takes each key's base from the log and never
// from Pebble, where an ingested file may have outlived earlier batches.
func (s *Store) replay(index uint64, e retrolog.Entry) error {
	s.last = index
	switch event := e.Event.(type) {
	case *retrolog.Write:
		s.cache.evict(s.applied)
		for _, c := range event.Changes {
			if sl := s.cache.slots[c.Key]; sl == nil {
				s.cache.put(c.Key, c.Base)
			} else if !identical(sl.base, c.Base) {
				sl.base = c.Base
				sl.rebuild()
			}
		}
		s.applyWrite(event)
	case *retrolog.Undo:
		s.ledger.record(*event)
		s.applyUndo(event)
	case *retrolog.Mark:
		s.ledger.advance(*event)
		s.applyMark()
	}
	return nil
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
	}
	var batch, table []row
	s.mu.Lock()
	through := s.last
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

	if through == s.applied {
		return nil
	}
	if err := s.log.Sync(); err != nil {
		return err
	}
	if err := s.db.update(table, batch, through); err != nil {
		return err
	}
	s.mu.Lock()
	s.applied = through
	s.mu.Unlock()
	return nil
}

// Trim drops the history that has left the window. Call it now and then.
func (s *Store) Trim() error {
	s.disk.Lock()
	defer s.disk.Unlock()
	return s.log.Trim(func() error {
		s.mu.Lock()
		undo, mark := s.ledger.restate()
		s.append(undo)
		s.append(mark)
		s.mu.Unlock()
		return s.flush()
	})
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
	s.disk.Lock()
	defer s.disk.Unlock()
	if err := s.sync(); err != nil {
		return err
	}
	return scan(s.db, start, visit)
}

// Close syncs the store and closes it.
func (s *Store) Close() error {
	s.disk.Lock()
	defer s.disk.Unlock()
	if s.db == nil {
		return nil
	}
	var err error
	if !s.opts.Log.ReadOnly {
		err = s.flush()
	}
	return errors.Join(err, s.release())
}

// release closes the files as they are.
func (s *Store) release() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	db := s.db
	s.db = nil
	clear(s.cache.slots)
	return errors.Join(db.Close(), s.log.Close())
}
