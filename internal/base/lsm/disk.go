package lsm

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

// A disk keeps failed writes from Pebble, which cannot take them: it retries a flush for ever, and
// panics, with its locks held, over its log or its manifest. From the first failure on, the database's directory is left
// alone and what Pebble writes there goes to memory, so that it can finish what it has begun and be closed. That is a few
// memtables at most, since [DB] takes no more writes and compactions are held up.
//
// Files elsewhere, such as a checkpoint's, are written by calls that do return their errors.
type disk struct {
	vfs.FS
	dir    string
	memory *vfs.MemFS // flat, by base name

	sound   context.Context // ends with the first failure as its cause
	fail    context.CancelCauseFunc
	closing chan struct{}
}

const compaction vfs.DiskWriteCategory = "pebble-compaction"

var errClosing = errors.New("the database is closing")

func newDisk(fs vfs.FS, dir string) *disk {
	d := &disk{FS: fs, dir: filepath.Clean(dir), memory: vfs.NewMem(), closing: make(chan struct{})}
	d.sound, d.fail = context.WithCancelCause(context.Background())
	return d
}

func (d *disk) Unwrap() vfs.FS { return d.FS }

func (d *disk) holds(name string) bool { return filepath.Dir(name) == d.dir }

func (d *disk) failed() bool { return d.sound.Err() != nil }

// try makes a change to the file called name unless the disk has failed, and reports whether it was made.
func (d *disk) try(name string, change func() error) bool {
	if d.failed() {
		return false
	}
	err := datadir.Room(name)
	if err == nil {
		err = change()
	}
	if err != nil {
		d.fail(err)
	}
	return err == nil
}

func (d *disk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if !d.holds(name) {
		return d.FS.Create(name, category)
	}
	return d.create(name, category, func() (vfs.File, error) { return d.FS.Create(name, category) })
}

func (d *disk) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.create(name, category, func() (vfs.File, error) { return d.FS.ReuseForWrite(old, name, category) })
}

func (d *disk) create(name string, category vfs.DiskWriteCategory, open func() (vfs.File, error)) (vfs.File, error) {
	f := &file{disk: d, name: name, category: category}
	if d.try(name, func() (err error) { f.File, err = open(); return err }) {
		return f, nil
	} else if category == compaction {
		<-d.closing // or Pebble would try again at once
		return nil, errClosing
	}
	return d.memory.Create(filepath.Base(name), category)
}

func (d *disk) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	if d.failed() && d.holds(name) {
		if f, err := d.memory.Open(filepath.Base(name)); err == nil {
			return f, nil
		}
	}
	return d.FS.Open(name, opts...)
}

func (d *disk) Stat(name string) (vfs.FileInfo, error) {
	if d.failed() && d.holds(name) {
		if info, err := d.memory.Stat(filepath.Base(name)); err == nil {
			return info, nil
		}
	}
	return d.FS.Stat(name)
}

func (d *disk) OpenDir(name string) (vfs.File, error) {
	f, err := d.FS.OpenDir(name)
	if err != nil || filepath.Clean(name) != d.dir {
		return f, err
	}
	return &file{File: f, disk: d, name: name}, nil
}

func (d *disk) Rename(old, name string) error {
	if !d.holds(name) {
		return d.FS.Rename(old, name)
	}
	d.try(name, func() error { return d.FS.Rename(old, name) }) // Pebble does not read back what it renames
	return nil
}

func (d *disk) Link(old, name string) error {
	if d.failed() && d.holds(name) {
		return &os.LinkError{Op: "link", Old: old, New: name, Err: context.Cause(d.sound)} // Pebble then makes a copy
	}
	return d.FS.Link(old, name)
}

func (d *disk) Remove(name string) error {
	if d.failed() && d.holds(name) {
		return nil // the manifest on disk may still need it
	}
	return d.FS.Remove(name)
}

// A file is one that was begun on the disk.
type file struct {
	vfs.File
	disk     *disk
	name     string
	category vfs.DiskWriteCategory
	written  int64 // bytes that the disk has taken
	moved    bool  // File is now in memory
}

func (f *file) Write(p []byte) (int, error) {
	if f.category == compaction {
		select {
		case <-f.disk.closing:
			return 0, errClosing
		case <-f.disk.sound.Done():
			return 0, context.Cause(f.disk.sound)
		default:
		}
	}
	if f.disk.try(f.name, func() error { _, err := f.File.Write(p); return err }) {
		f.written += int64(len(p))
		return len(p), nil
	}
	if !f.moved {
		if err := f.move(); err != nil {
			return 0, err
		}
	}
	return f.File.Write(p)
}

// move carries the file on in memory, since Pebble may read it back.
func (f *file) move() error {
	to, err := f.disk.memory.Create(filepath.Base(f.name), f.category)
	if err != nil {
		return err
	}
	// If it cannot be read, then whoever reads the copy hears that it is damaged.
	if from, err := f.disk.FS.Open(f.name); err == nil {
		_, _ = io.CopyN(to, from, f.written)
		_ = from.Close()
	}
	_ = f.File.Close()
	f.File, f.moved = to, true
	return nil
}

func (f *file) Sync() error {
	f.disk.try(f.name, f.File.Sync)
	return nil
}

func (f *file) SyncData() error {
	f.disk.try(f.name, f.File.SyncData)
	return nil
}

func (f *file) SyncTo(length int64) (full bool, _ error) {
	f.disk.try(f.name, func() (err error) { full, err = f.File.SyncTo(length); return err })
	return full, nil
}

func (f *file) Close() error {
	if err := f.File.Close(); err != nil {
		f.disk.fail(err)
	}
	return nil
}
