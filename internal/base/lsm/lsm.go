// Package lsm holds the Pebble settings that every database in Mulligan shares.
package lsm

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Options returns the options that a database starts from. With noSync it skips
// every fsync, and so survives the death of its process but not of its machine.
func Options(noSync bool) *pebble.Options {
	opts := &pebble.Options{
		// Named rather than FormatNewest, so that an upgrade of Pebble does not
		// change the files by itself.
		FormatMajorVersion: pebble.FormatValueSeparation,
		Logger:             logger{},
		// By default damage is fatal. The read that meets it fails anyway.
		EventListener: &pebble.EventListener{DataCorruption: func(pebble.DataCorruptionInfo) {}},
		FS:            vfs.Default,
	}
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

// Interruptible returns a function after which every compaction of the database fails. Close waits
// for those in progress, which can take seconds, and a compaction that fails loses nothing.
func Interruptible(opts *pebble.Options) (interrupt func()) {
	fs := &interruptibleFS{FS: opts.FS}
	opts.FS = fs
	return func() { fs.interrupted.Store(true) }
}

type interruptibleFS struct {
	vfs.FS
	interrupted atomic.Bool
}

func (fs *interruptibleFS) Unwrap() vfs.FS { return fs.FS }

func (fs *interruptibleFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := fs.FS.Create(name, category)
	if err != nil || category != "pebble-compaction" {
		return f, err
	}
	return interruptibleFile{f, fs}, nil
}

type interruptibleFile struct {
	vfs.File
	fs *interruptibleFS
}

func (f interruptibleFile) Write(p []byte) (int, error) {
	if f.fs.interrupted.Load() {
		return 0, errors.New("the database is closing")
	}
	return f.File.Write(p)
}

// logger keeps Pebble off the user's terminal, and from calling os.Exit. Errors
// that matter also come back from the call that they affect.
type logger struct{}

func (logger) Infof(string, ...any)  {}
func (logger) Errorf(string, ...any) {}
func (logger) Fatalf(format string, args ...any) {
	panic(fatal{fmt.Errorf("pebble: "+format, args...)})
}

type fatal struct{ error }

// Recover is deferred, and turns a failure that Pebble takes to be fatal into an error. The database
// must not be written again.
func Recover(err *error) {
	switch p := recover().(type) {
	case nil:
	case fatal:
		*err = p.error
	default:
		panic(p)
	}
}

type unsyncedFS struct{ vfs.FS }

func (fs unsyncedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return unsynced(fs.FS.Create(name, category))
}

func (fs unsyncedFS) OpenDir(name string) (vfs.File, error) { return unsynced(fs.FS.OpenDir(name)) }

func (fs unsyncedFS) Unwrap() vfs.FS { return fs.FS }

type unsyncedFile struct{ vfs.File }

func unsynced(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return unsyncedFile{f}, nil
}

func (unsyncedFile) Sync() error                    { return nil }
func (unsyncedFile) SyncData() error                { return nil }
func (unsyncedFile) SyncTo(int64) (bool, error)     { return true, nil }
func (unsyncedFile) Preallocate(int64, int64) error { return nil }
