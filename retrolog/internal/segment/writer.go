package segment

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/tidwall/wal"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

// A writer makes every change to a log's directory. It is not safe for
// concurrent use.
type writer struct {
	dir  string
	opts Options
	wal  *wal.Log

	view     view
	span     span  // as named on disk
	tailSize int64 // bytes in the last segment

	// failed is the first failure to write, and is never cleared: wal keeps the
	// bytes of a failed write in its buffer, so a retry would corrupt the log.
	failed error

	batch   wal.Batch // empty between calls
	scratch []byte
}

// openWriter clears away what a crash left behind and hands dir to wal.
func openWriter(dir string, opts Options, lay layout, t tail) (*writer, error) {
	for _, path := range lay.temps {
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	if t.torn > 0 {
		if err := os.Truncate(lay.tail().path, t.intact); err != nil {
			return nil, err
		}
	}
	log, err := wal.Open(dir, &wal.Options{
		NoSync:           opts.NoSync,
		SegmentSize:      opts.SegmentSize,
		SegmentCacheSize: 1, // the least it allows; we never read through it
		AllowEmpty:       true,
		DirPerms:         dirPerm,
		FilePerms:        filePerm,
	})
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	w := &writer{dir: dir, opts: opts, wal: log, view: view{last: t.last}, span: lay.span}

	// A killed process may have left its last group in the page cache alone.
	// It must be durable before it is read, and before a later group vouches
	// for it.
	if !opts.NoSync {
		err = log.Sync()
	}
	if err == nil {
		err = w.recordSegments()
	}
	if err != nil {
		return nil, errors.Join(err, log.Close())
	}
	return w, nil
}

func (w *writer) append(records [][]byte) error {
	group := w.view.last + 1
	for i, payload := range records {
		index := group + uint64(i)
		var entry []byte
		w.scratch, entry = encode(w.scratch[:0], index, group, payload)
		w.batch.Write(index, entry)
		w.tailSize += int64(len(w.scratch))
	}
	err := datadir.Room(w.dir)
	if err == nil {
		err = w.wal.WriteBatch(&w.batch)
	}
	if err == nil && w.tailSize >= int64(w.opts.SegmentSize) {
		err = w.recordSegments() // wal has begun a segment, and does not tell us
	}
	if err != nil {
		w.failed = fmt.Errorf("append at record %d: %w", group, err)
		return w.failed
	}
	w.view.last += uint64(len(records))
	return nil
}

func (w *writer) trim(keepFrom uint64) error {
	err := w.moveSpan(span{keepFrom, w.span.tail})
	if err == nil {
		err = w.wal.TruncateFront(keepFrom)
	}
	if err == nil {
		err = w.recordSegments()
	}
	if err != nil {
		// Scans must follow the files as far as the trim got, or they would
		// take a removed segment for damage.
		if lay, err := readLayout(w.dir); err == nil && len(lay.segments) > 0 {
			w.view.segments = lay.segments
		}
		w.failed = fmt.Errorf("trim before record %d: %w", keepFrom, err)
	}
	return w.failed
}

// recordSegments learns which segments wal has created or removed, and makes that
// durable.
func (w *writer) recordSegments() error {
	lay, err := readLayout(w.dir)
	if err != nil {
		return err
	}
	if len(lay.segments) == 0 {
		return corrupt(w.dir, w.view.last, errMissing)
	}
	info, err := os.Stat(lay.tail().path)
	if err != nil {
		return err
	}
	w.view.segments, w.span, w.tailSize = lay.segments, lay.span, info.Size()
	if err := w.moveSpan(span{w.view.first(), lay.tail().first}); err != nil {
		return err
	}
	return syncDir(w.dir, w.opts)
}

func (w *writer) moveSpan(to span) error {
	from := w.span
	w.span = to
	switch path := filepath.Join(w.dir, to.name()); from {
	case to:
		return nil
	case span{}:
		return os.WriteFile(path, nil, filePerm)
	default:
		return os.Rename(filepath.Join(w.dir, from.name()), path)
	}
}
