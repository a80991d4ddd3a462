package runtime

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mulligan-kv/mulligan/internal/lsm"
)

// A localShelf is a small Pebble database, with its write-ahead log on.
type localShelf struct {
	db       *pebble.DB
	readOnly bool // commits are dropped
}

type journalOptions struct {
	window           time.Duration
	noSync, readOnly bool
}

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
	return &journal{shelf: &localShelf{db, o.readOnly}, window: o.window}, nil
}

func (s *localShelf) scan(from, to string, visit func([]byte) bool) error {
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: []byte(from), UpperBound: []byte(to)})
	if err != nil {
		return err
	}
	for ok := it.First(); ok && visit(it.Value()); ok = it.Next() {
	}
	return it.Close()
}

func (s *localShelf) commit(puts []put, from, to string) (err error) {
	if s.readOnly {
		return nil
	}
	b := s.db.NewBatch()
	defer b.Close()
	if from != to {
		err = b.DeleteRange([]byte(from), []byte(to), nil)
	}
	for _, p := range puts {
		err = errors.Join(err, b.Set([]byte(p.key), p.value, nil))
	}
	if err != nil {
		return err
	}
	defer lsm.Recover(&err) // Pebble takes a failure of its log to be fatal
	return b.Commit(pebble.Sync)
}

func (s *localShelf) deposed() <-chan struct{} { return nil }

func (s *localShelf) close() error { return s.db.Close() }
