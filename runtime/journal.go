package runtime

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/lsm"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// state is all that a coordinator needs to carry on after another.
type state struct {
	Epoch   wire.Epoch `json:"epoch"`
	Horizon hlc.Stamp  `json:"horizon"`
	// Busy says that clients are seated, who may have written above the horizon.
	Busy bool `json:"busy"`
	// Rollbacks counts those decided, and Finished those that every node has.
	Rollbacks uint64 `json:"rollbacks"`
	Finished  uint64 `json:"finished"`
	// Founded says that the nodes have started once, so an empty one has lost its disk. Away
	// has those that are absent or catching up.
	Founded bool       `json:"founded"`
	Away    quorum.Set `json:"away"`
	// Restores counts the beginnings and the ends of restores.
	Restores uint64 `json:"restores"`
	// Cuts are the latest epochs that were cut short, oldest first.
	Cuts []cut `json:"cuts,omitempty"`
}

// A cut is where an epoch ended, and by which rollback.
type cut struct {
	Epoch    wire.Epoch `json:"epoch"`
	Horizon  hlc.Stamp  `json:"horizon"`
	Rollback uint64     `json:"rollback"`
}

// same need not compare the cuts, which change only with the epoch.
func (s *state) same(t state) bool {
	return s.Epoch == t.Epoch && s.Horizon == t.Horizon && s.Busy == t.Busy && s.Rollbacks == t.Rollbacks && s.Finished == t.Finished && s.Restores == t.Restores &&
		s.Founded == t.Founded && s.Away == t.Away
}

func (s *state) endEpoch(at cut) {
	const keep = 32
	s.Cuts = append(slices.Clone(s.Cuts[max(0, len(s.Cuts)-keep+1):]), at)
	s.Epoch++
}

func (s *state) cutOf(epoch wire.Epoch) *cut {
	if i := slices.IndexFunc(s.Cuts, func(c cut) bool { return c.Epoch == epoch }); i >= 0 {
		return &s.Cuts[i]
	}
	return nil
}

// The journal is a small Pebble database, with its write-ahead log on:
//
//	"s"       the state, as JSON
//	"r" + ID  a journalEntry, as JSON; ID is eight bytes, big-endian
//
// A finished rollback is dropped once it has left the window.
type journal struct {
	db       *pebble.DB
	readOnly bool // writes are dropped
	window   time.Duration
	trimmed  time.Time
}

type journalEntry struct {
	Rollback
	Order wire.Rollback `json:"order"`
}

type journalOptions struct {
	window           time.Duration
	noSync, readOnly bool
}

var stateKey = []byte("s")

func rollbackKey(id uint64) []byte { return binary.BigEndian.AppendUint64([]byte("r"), id) }

func openJournal(dir string, o journalOptions) (*journal, error) {
	opts := lsm.Options(o.noSync)
	if _, err := os.Stat(dir); o.readOnly && errors.Is(err, fs.ErrNotExist) {
		opts.FS = vfs.NewMem() // only kv has used the directory
	} else if o.readOnly {
		lsm.ReadOnly(opts)
	}
	opts.CacheSize, opts.MemTableSize = 1<<20, 1<<20
	db, err := pebble.Open(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("open the journal: %w", err)
	}
	return &journal{db: db, window: o.window, readOnly: o.readOnly}, nil
}

func (j *journal) close() error { return j.db.Close() }

// load returns the state, and the rollbacks that are not finished.
func (j *journal) load() (s state, unfinished []Rollback, err error) {
	value, closer, err := j.db.Get(stateKey)
	if errors.Is(err, pebble.ErrNotFound) {
		return state{}, nil, nil
	} else if err != nil {
		return state{}, nil, err
	}
	if err := errors.Join(json.Unmarshal(value, &s), closer.Close()); err != nil {
		return state{}, nil, fmt.Errorf("%w: the journal's state: %w", retrolog.ErrCorrupt, err)
	}
	for r, err := range j.rollbacks(s.Finished + 1) {
		if err != nil {
			return state{}, nil, err
		}
		unfinished = append(unfinished, r)
	}
	return s, unfinished, nil
}

// rollbacks yields the rollbacks from the one numbered from on.
func (j *journal) rollbacks(from uint64) iter.Seq2[Rollback, error] {
	return func(yield func(Rollback, error) bool) {
		it, err := j.db.NewIter(&pebble.IterOptions{LowerBound: rollbackKey(from), UpperBound: stateKey})
		if err != nil {
			yield(Rollback{}, err)
			return
		}
		defer it.Close()
		for ok := it.First(); ok; ok = it.Next() {
			var e journalEntry
			if err := json.Unmarshal(it.Value(), &e); err != nil {
				yield(Rollback{}, fmt.Errorf("%w: a rollback in the journal: %w", retrolog.ErrCorrupt, err))
				return
			}
			if e.order = e.Order; !yield(e.Rollback, nil) {
				return
			}
		}
		if err := it.Error(); err != nil {
			yield(Rollback{}, err)
		}
	}
}

// write puts s and rollbacks on disk together.
func (j *journal) write(s state, rollbacks []Rollback) error {
	if j.readOnly {
		return nil
	}
	b := j.db.NewBatch()
	defer b.Close()
	value, err := json.Marshal(s)
	err = errors.Join(err, b.Set(stateKey, value, nil))
	for _, r := range rollbacks {
		value, encodeErr := json.Marshal(journalEntry{r, r.order})
		err = errors.Join(err, encodeErr, b.Set(rollbackKey(r.ID), value, nil))
	}
	if err == nil && len(rollbacks) > 0 {
		err = j.trim(b, s)
	}
	if err != nil {
		return err
	}
	return b.Commit(pebble.Sync)
}

// trim counts age from the horizon, as the nodes do from their last write.
func (j *journal) trim(b *pebble.Batch, s state) error {
	now := s.Horizon.Time.Wall()
	if now.Sub(j.trimmed) < j.window/32 {
		return nil
	}
	j.trimmed = now
	var keep uint64
	for r, err := range j.rollbacks(0) {
		if err != nil {
			return err
		}
		if r.ID >= s.Finished || now.Sub(r.Detected) < j.window {
			break
		}
		keep = r.ID + 1
	}
	if keep == 0 {
		return nil
	}
	return b.DeleteRange(rollbackKey(0), rollbackKey(keep), nil)
}
