package journal

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mulligan-kv/mulligan/internal/base/lsm"
)

// A pebbleBackend is a small Pebble database, with its write-ahead log on.
type pebbleBackend struct {
	db       *lsm.DB
	readOnly bool // commits are dropped
	reported bool // a commit has returned the database's failure
}

// Options describe a journal on a local disk.
type Options struct {
	Window           time.Duration
	NoSync, ReadOnly bool
}

// Open opens the journal in dir, and makes it if need be.
func Open(dir string, o Options) (*Journal, error) {
	opts := lsm.Options(o.NoSync)
	if _, err := os.Stat(dir); o.ReadOnly && errors.Is(err, fs.ErrNotExist) {
		opts.FS = vfs.NewMem() // only kv has used the directory
	} else if o.ReadOnly {
		lsm.ReadOnly(opts)
	}
	opts.CacheSize, opts.MemTableSize = 1<<20, 1<<20
	db, err := lsm.Open(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("open the journal: %w", err)
	}
	return &Journal{backend: &pebbleBackend{db: db, readOnly: o.ReadOnly}, window: o.Window}, nil
}

func (s *pebbleBackend) scan(from, to string, visit func([]byte) bool) error {
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: []byte(from), UpperBound: []byte(to)})
	if err != nil {
		return err
	}
	for ok := it.First(); ok && visit(it.Value()); ok = it.Next() {
	}
	return it.Close()
}

func (s *pebbleBackend) commit(puts []put, from, to string) (err error) {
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
	err = s.db.Apply(b, pebble.Sync)
	s.reported = err != nil
	return err
}

func (s *pebbleBackend) troubles() []string { return nil }

func (s *pebbleBackend) Deposed() <-chan struct{} { return nil }

func (s *pebbleBackend) Close() error {
	if err := s.db.Close(); !s.reported {
		return err
	}
	return nil
}
