// Package lsm opens Pebble as every database in Mulligan needs it.
//
// It promises that a disk which fails or fills up is an error, and never a panic or a wait without end. The files are then
// as a crash at that moment would have left them, and every later write returns the same error. The caller owes it
// that all writes go through the methods of [DB].
package lsm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Options returns the options that a database starts from. With noSync it skips
// every fsync, and so survives the death of its process but not of its machine.
func Options(noSync bool) *pebble.Options {
	// Named rather than FormatNewest, so that an upgrade of Pebble does not change the files by itself.
	opts := &pebble.Options{FormatMajorVersion: pebble.FormatValueSeparation, FS: vfs.Default}
	if noSync {
		opts.FS = unsyncedFS{vfs.Default}
	}
	return opts
}

// ReadOnly makes opts open a database without touching even its lock file. The caller
// keeps writers out by other means.
func ReadOnly(opts *pebble.Options) { opts.ReadOnly, opts.FS = true, unlockedFS{opts.FS} }

type unlockedFS struct{ vfs.FS }

func (unlockedFS) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }
func (fs unlockedFS) Unwrap() vfs.FS              { return fs.FS }

// A DB is a Pebble database whose writes report the failure of its disk.
type DB struct {
	*pebble.DB
	disk *disk

	compacts  bool
	grown     atomic.Bool   // level 0 may have grown since awaitCompactions found it small
	compacted chan struct{} // signalled as a compaction ends
}

// Open opens the database in dir, or creates it.
func Open(dir string, opts *pebble.Options) (*DB, error) {
	db := &DB{disk: newDisk(opts.FS, dir), compacts: !opts.DisableAutomaticCompactions, compacted: make(chan struct{}, 1)}
	opts = opts.Clone()
	opts.FS, opts.Logger = db.disk, logger{db.disk}
	opts.L0StopWritesThreshold = math.MaxInt32 // see awaitCompactions
	opts.EventListener = &pebble.EventListener{
		// By default damage is fatal. The read that meets it fails anyway.
		DataCorruption: func(pebble.DataCorruptionInfo) {},
		BackgroundError: func(err error) {
			if !errors.Is(err, errClosing) && !errors.Is(err, pebble.ErrCancelledCompaction) {
				db.disk.fail(err)
			}
		},
		FlushEnd:      func(pebble.FlushInfo) { db.grown.Store(true) },
		TableIngested: func(pebble.TableIngestInfo) { db.grown.Store(true) },
		CompactionEnd: func(pebble.CompactionInfo) {
			select {
			case db.compacted <- struct{}{}:
			default:
			}
		},
	}
	var err error
	if db.DB, err = pebble.Open(dir, opts); err != nil {
		return nil, cmp.Or(db.Err(), err)
	} else if db.Err() != nil {
		return nil, db.Close()
	}
	return db, nil
}

// Err returns the first failure of the disk, or of Pebble's work in the background.
func (db *DB) Err() error { return context.Cause(db.disk.sound) }

// Apply commits b.
func (db *DB) Apply(b *pebble.Batch, opts *pebble.WriteOptions) error {
	db.awaitCompactions()
	return db.write(func() error { return db.DB.Apply(b, opts) })
}

// Ingest moves the sstable at path into the database.
func (db *DB) Ingest(path string) error {
	db.awaitCompactions()
	return db.write(func() error { return db.DB.Ingest(context.Background(), []string{path}) })
}

// Flush returns nil once all that has been applied is in sstables on disk.
func (db *DB) Flush() error { return db.write(db.DB.Flush) }

// StartFlush is Flush without the wait.
func (db *DB) StartFlush() error {
	return db.write(func() error {
		_, err := db.AsyncFlush()
		return err
	})
}

// Checkpoint makes dir a copy of what is on disk.
func (db *DB) Checkpoint(dir string) error {
	return db.write(func() error { return db.DB.Checkpoint(dir) })
}

// write asks for a failure afterwards too, since Pebble is not told of one.
func (db *DB) write(do func() error) error {
	if err := db.Err(); err != nil {
		return err
	}
	err := do()
	return cmp.Or(db.Err(), err)
}

// awaitCompactions holds a writer back while level 0 is deep enough to slow every read. Pebble would do so
// itself, but goes on waiting when compactions have failed for good.
func (db *DB) awaitCompactions() {
	const deepest = 12 // as in Pebble
	if !db.compacts || !db.grown.Swap(false) {
		return
	}
	for db.Err() == nil && db.Metrics().Levels[0].Sublevels >= deepest {
		select {
		case <-db.compacted:
		case <-db.disk.sound.Done():
		}
	}
}

// Close abandons the compactions in progress, which could take seconds and lose nothing by it. It returns
// [DB.Err] if there is one, and frees everything either way.
func (db *DB) Close() error {
	close(db.disk.closing)
	err := db.DB.Close()
	return cmp.Or(db.Err(), err)
}

// logger keeps Pebble off the user's terminal. Errors that matter also come back from the call that they affect.
type logger struct{ disk *disk }

func (logger) Infof(string, ...any)  {}
func (logger) Errorf(string, ...any) {}

// Fatalf returns, since on one of Pebble's own goroutines a panic would end the program. Whatever Pebble
// goes on to do no longer reaches the disk.
func (l logger) Fatalf(format string, args ...any) {
	l.disk.fail(fmt.Errorf("pebble: "+format, args...))
}
