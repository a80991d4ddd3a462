package segment

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"sort"
)

// Scan calls visit for each record with from <= index <= through, in order and
// with its checksums verified, and stops at visit's first error, which it
// returns. The range is clamped to the bounds as they are when Scan begins. The
// record is valid only during the call.
//
// Scan reads the files itself, because wal.Read shares a lock with writes and
// panics when it is called concurrently or meets a shortened segment.
func (l *Log) Scan(from, through uint64, visit func(index uint64, record []byte) error) error {
	l.files.RLock()
	defer l.files.RUnlock()

	v := l.current()
	if v.closed {
		return errClosed
	}
	from, through = max(from, v.first()), min(through, v.last)

	var buf bytes.Buffer
	visitRecord := func(index uint64, record []byte, _ int) error { return visit(index, record) }
	for i := v.find(from); from <= through; i++ {
		if l.current().closed {
			return errClosed // the files may have a new owner
		}
		end := min(through, v.lastOf(i))
		if _, err := v.segments[i].scan(&buf, from, end, visitRecord); err != nil {
			return err
		}
		from = end + 1
	}
	return nil
}

// find returns the position in v.segments of the one that holds index.
func (v view) find(index uint64) int {
	return sort.Search(len(v.segments), func(i int) bool { return v.segments[i].first > index }) - 1
}

// lastOf returns the index at which the i'th segment must end. If its successor
// is lost, it will seem to end too soon.
func (v view) lastOf(i int) uint64 {
	if i+1 < len(v.segments) {
		return v.segments[i+1].first - 1
	}
	return v.last
}

// verify checks that the i'th segment holds its records and nothing else. No
// Append may be running.
func (v view) verify(i int) error {
	s, last := v.segments[i], v.lastOf(i)
	unread, err := s.scan(new(bytes.Buffer), s.first, last, func(uint64, []byte, int) error { return nil })
	if err == nil && unread > 0 {
		return corrupt(s.path, last, errSurplus)
	}
	return err
}

// scan visits a range of the records in s, each with its offset in the file, and returns how many bytes follow
// the range. Those are never parsed, since an Append may be halfway through them.
func (s segment) scan(buf *bytes.Buffer, from, through uint64, visit func(index uint64, record []byte, offset int) error) (unread int, err error) {
	if err := readFile(buf, s.path); errors.Is(err, fs.ErrNotExist) {
		return 0, corrupt(s.path, from, errMissing)
	} else if err != nil {
		return 0, err
	}
	c := cursor{rest: buf.Bytes(), index: s.first}
	for c.index <= through {
		index := c.index
		record, err := c.next()
		if err != nil {
			return 0, corrupt(s.path, index, err)
		}
		if index >= from {
			if err := visit(index, record, buf.Len()-len(c.rest)-len(record)); err != nil {
				return 0, err
			}
		}
	}
	return len(c.rest), nil
}

// readFile is os.ReadFile into a buffer that serves a whole Scan.
func readFile(buf *bytes.Buffer, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	buf.Reset()
	if info, err := f.Stat(); err == nil {
		buf.Grow(int(info.Size()) + bytes.MinRead)
	}
	_, err = buf.ReadFrom(f)
	return errors.Join(err, f.Close())
}
