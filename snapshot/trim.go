package snapshot

import (
	"cmp"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A checkpoint lets a restart skip the part of the log that Pebble already shows. It is a note in Pebble of where replay
// begins, and a copy of the ledger in the log after that place. The note goes with the rows, so it is never on disk before them.
type checkpoint struct {
	replayFrom uint64
	logBytes   int64 // all that had been logged by then
}

// checkpointBytes is about the most of the log that a restart replays, beside the writes that are still open.
const checkpointBytes = 16 << 20

// takeCheckpoint has the next sync make one, if that would shorten a replay. The caller holds s.disk.
func (s *Store) takeCheckpoint() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checkpoint.logBytes = s.log.Appended()
	if from := s.log.ReplayFrom(); from > s.checkpoint.replayFrom {
		s.checkpoint.replayFrom, s.notes.replayFrom = from, from
		s.restateLedger()
	}
}

// restateLedger logs all that the ledger knows, for a replay that skips the earlier entries. The caller holds s.mu.
func (s *Store) restateLedger() {
	undo, mark := s.ledger.restate()
	s.append(undo)
	s.append(mark)
}

// Hold is [retrolog.Log.Hold].
func (s *Store) Hold(stamp hlc.Stamp) { s.log.Hold(stamp) }

// Trim does the store's upkeep: it indexes the new history, and drops what has left the window. Call it every second or so.
// It also reports a disk that has failed in the background.
func (s *Store) Trim() error {
	if err := s.log.Index(); err != nil { // writers need not wait for this
		return err
	}
	s.mu.Lock()
	s.recent.age()
	s.tail.age(s.ledger.mark.Horizon)
	s.mu.Unlock()

	s.disk.Lock()
	defer s.disk.Unlock()
	if s.db == nil {
		return cmp.Or(s.failed, ErrClosed)
	} else if s.opts.Log.ReadOnly {
		return nil
	} else if err := s.db.Err(); err != nil {
		return named(err)
	}
	s.refilter()
	if s.log.Appended()-s.checkpoint.logBytes >= checkpointBytes {
		s.takeCheckpoint()
		if err := s.sync(); err != nil {
			return err
		}
		if err := s.db.StartFlush(); err != nil {
			return err
		}
	}
	return s.log.Trim(func() error {
		s.mu.Lock()
		s.restateLedger()
		s.mu.Unlock()
		return s.flush()
	})
}
