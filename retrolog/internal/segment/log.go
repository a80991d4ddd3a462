package segment

import (
	"errors"
	"path/filepath"
	"sync"

	"github.com/gofrs/flock"
)

// wal holds a whole segment in memory and rewrites one at each trim, which at
// its own default of 20 MB stalls writers for 100 ms.
const defaultSegmentSize = 1 << 20

// Options configure a Log. The zero value suits production.
type Options struct {
	// SegmentSize is the number of bytes after which a new segment is begun.
	// The default is 1 MiB.
	SegmentSize int

	// NoSync is for tests. It skips every fsync but those that wal makes
	// regardless: when it fills a segment, trims or closes.
	NoSync bool

	// ReadOnly changes nothing on disk. The log reads as it would after
	// mending, shares its directory with other read-only logs, and refuses
	// Append and TrimFront.
	ReadOnly bool
}

// A Log is an open directory of records.
type Log struct {
	lock   *flock.Flock
	writer *writer // nil if read-only
	mended int64

	// files is held shared by each Scan and exclusively by TrimFront. TrimFront
	// only ever tries for it, so a visitor may call Scan or TrimFront itself.
	files sync.RWMutex

	mu   sync.Mutex // guards view; never held across I/O
	view view
}

// A view is the durable part of a log at one moment.
type view struct {
	segments []segment // never empty; replaced, never modified
	last     uint64
	closed   bool
}

func (v view) first() uint64 { return v.segments[0].first }

// Open opens the log in dir. Unless it is read-only, Open creates dir if need
// be, cuts off a torn tail and finishes an interrupted trim. When it returns
// ErrCorrupt it has changed nothing.
func Open(dir string, opts Options) (*Log, error) {
	if opts.SegmentSize <= 0 {
		opts.SegmentSize = defaultSegmentSize
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if !opts.ReadOnly {
		if err := makeDir(dir, opts); err != nil {
			return nil, err
		}
	}
	lock, err := lockDir(dir, opts.ReadOnly)
	if err != nil {
		return nil, err
	}
	l := &Log{lock: lock}
	if err := l.load(dir, opts); err != nil {
		return nil, errors.Join(err, lock.Unlock())
	}
	return l, nil
}

func (l *Log) load(dir string, opts Options) error {
	lay, err := readLayout(dir)
	if err != nil {
		return err
	}
	var t tail
	if len(lay.segments) == 0 {
		lay.segments = []segment{{segmentPath(dir, 1), 1}}
	} else if t, err = readTail(lay.tail()); err != nil {
		return err
	}
	if opts.ReadOnly {
		l.view = view{segments: lay.segments, last: t.last}
		return nil
	}
	if l.writer, err = openWriter(dir, opts, lay, t); err != nil {
		return err
	}
	l.view, l.mended = l.writer.view, t.torn
	return nil
}

// Bounds returns the indexes of the first and the last record. An empty log
// has last == first-1.
func (l *Log) Bounds() (first, last uint64) {
	v := l.current()
	return v.first(), v.last
}

// Mended returns the number of bytes that Open cut from the tail. It is zero
// for a read-only log.
func (l *Log) Mended() int64 { return l.mended }

// Append commits records as one group, with one write and one fsync unless the
// group fills a segment. It does not keep the slices.
//
// After a failure, every later Append and TrimFront returns the same error
// until the log is reopened. Scan still serves the earlier groups.
func (l *Log) Append(records [][]byte) error {
	if err := l.writable(); err != nil || len(records) == 0 {
		return err
	}
	if err := l.writer.append(records); err != nil {
		return err
	}
	l.publish(l.writer.view)
	return nil
}

// TrimFront drops the records before keepFrom: all of them, if keepFrom is past
// the last. While a Scan is running it does nothing and returns false, nil.
// With nothing to drop it returns true, so false always means "try later".
func (l *Log) TrimFront(keepFrom uint64) (trimmed bool, err error) {
	if err := l.writable(); err != nil {
		return false, err
	}
	if !l.files.TryLock() {
		return false, nil
	}
	defer l.files.Unlock()

	v := l.current()
	if keepFrom = min(keepFrom, v.last+1); keepFrom <= v.first() {
		return true, nil
	}
	if keepFrom <= v.last {
		// wal copies the rest of this segment unchecked, and panics if it is short.
		if err := v.verify(v.find(keepFrom)); err != nil {
			return false, err
		}
	}
	err = l.writer.trim(keepFrom)
	l.publish(l.writer.view) // even a failed trim may have removed files
	return err == nil, err
}

// Close releases the directory. It does not wait for a running Scan, which
// fails when it needs another segment. Closing twice is harmless.
func (l *Log) Close() error {
	v := l.current()
	if v.closed {
		return nil
	}
	v.closed = true
	l.publish(v)

	var err error
	if l.writer != nil {
		err = l.writer.wal.Close()
	}
	return errors.Join(err, l.lock.Unlock())
}

func (l *Log) writable() error {
	switch {
	case l.current().closed:
		return errClosed
	case l.writer == nil:
		return errReadOnly
	}
	return l.writer.failed
}

func (l *Log) current() view {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.view
}

func (l *Log) publish(v view) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.view = v
}
