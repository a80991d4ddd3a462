package retrolog

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/retrolog/internal/segment"
)

// A Reader reads a tail of the log by key, by stamp or in order, at a cost that follows what is asked for. It sees the
// entries that were on disk when it was made. It is not safe for concurrent use. It must be closed, since the log keeps
// the tail until then.
type Reader struct {
	Tail
	// Last is the index of the last entry that it sees.
	Last uint64

	log     *Log
	chunks  []chunk   // they cover the tail
	points  []summary // the last may lie beyond Last
	records *segment.Reader

	// These are made when they are first needed.
	rows  *pebble.Iterator
	undos []*undoSet // by chunk

	buffer []byte
}

// Read returns a reader of the tail that [Log.Locate] finds for b.
func (l *Log) Read(b Bound) (*Reader, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	tail, err := l.window.locate(b)
	if err != nil {
		return nil, err
	}
	return l.newReader(tail), nil
}

// ReadFrom returns a reader of the entries from an index on. Its From is later if some of those have been trimmed.
func (l *Log) ReadFrom(index uint64) *Reader {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.newReader(Tail{From: index})
}

// newReader needs l.mu.
func (l *Log) newReader(tail Tail) *Reader {
	w := &l.window
	tail.From = max(tail.From, w.cut.index+1)
	r := &Reader{Tail: tail, log: l, records: l.segments.NewReader(), points: append(slices.Clone(w.pointsAfter(tail.From-1)), w.end)}
	_, r.Last = l.segments.Bounds()

	r.chunks = slices.Clone(l.chunks)
	after := l.indexedThrough()
	for points := w.nextChunk(after, r.Last); points != nil; points = w.nextChunk(after, r.Last) {
		r.chunks = append(r.chunks, chunk{after: after, end: points[len(points)-1]})
		after = points[len(points)-1]
	}
	r.chunks = append(r.chunks, chunk{after: after, end: summary{index: r.Last}, growing: true})
	r.chunks = slices.DeleteFunc(r.chunks, func(c chunk) bool { return c.end.index < r.From || c.end.index == c.after.index })
	r.undos = make([]*undoSet, len(r.chunks))
	l.readers[r] = struct{}{}
	return r
}

// Close lets the log drop the reader's tail.
func (r *Reader) Close() error {
	r.log.mu.Lock()
	delete(r.log.readers, r)
	r.log.mu.Unlock()
	err := r.records.Close()
	if r.rows != nil {
		err = errors.Join(err, damagedIndex(r.rows.Close()))
		r.rows = nil
	}
	return err
}

// Keys calls visit with each key of span that has changed in the tail, until visit returns false. The key's changes come in
// the log's order. Visit must not call Keys.
func (r *Reader) Keys(span Span, visit func(key string, changes iter.Seq[Logged]) bool) error {
	if len(r.chunks) == 0 {
		return nil
	}
	if err := r.openRows(); err != nil {
		return err
	}
	var keyRow []byte // what all the rows of the present key start with
	atKey := func() bool { return r.rows.Valid() && bytes.HasPrefix(r.rows.Key(), keyRow) }
	changes := func(yield func(Logged) bool) {
		for ; atKey(); r.rows.Next() {
			for list := codec.NewReader(r.rows.Value()); list.More(); {
				c := readLogged(list)
				if c.Index >= r.From && c.Index <= r.Last && !yield(c) {
					return
				}
			}
		}
	}
	lower, upper := rowBounds(span)
	if span.Reverse {
		r.rows.SeekLT(upper)
	} else {
		r.rows.SeekGE(lower)
	}
	for r.rows.Valid() && bytes.Compare(r.rows.Key(), lower) >= 0 && bytes.Compare(r.rows.Key(), upper) < 0 {
		row := r.rows.Key()
		key := keyOfRow(row)
		keyRow = append(keyRow[:0], row[:len(row)-suffixBytes+len(keyEnd)]...)
		if span.Reverse {
			r.rows.SeekGE(keyRow)
		}
		if !visit(key, changes) {
			break
		}
		if span.Reverse {
			r.rows.SeekLT(keyRow)
		}
		for atKey() {
			r.rows.Next()
		}
	}
	return damagedIndex(r.rows.Error())
}

// Key is [Reader.Keys] for one key.
func (r *Reader) Key(key string, visit func(key string, changes iter.Seq[Logged]) bool) error {
	return r.Keys(Span{Start: key}.Through(key), visit)
}

func (r *Reader) openRows() (err error) {
	if r.rows != nil {
		return nil
	}
	var tables []vfs.File
	for _, c := range r.chunks {
		opened, err := r.openTables(c)
		if err != nil {
			closeAll(tables)
			return err
		}
		tables = append(tables, opened...)
	}
	r.rows, err = mergeTables(tables)
	return err
}

func (r *Reader) openTables(c chunk) (tables []vfs.File, _ error) {
	from := max(r.From, c.after.index+1)
	switch {
	case c.path != "":
		table, err := vfs.Default.Open(c.path)
		return []vfs.File{table}, damagedIndex(err)
	case !c.growing:
		table, _, err := r.log.makeTable(from, c.end.index, nil)
		return []vfs.File{vfs.NewMemFile(table)}, err
	}
	pieces, err := r.log.tail.cover(r.log, c.after.index, from, c.end.index)
	for _, p := range pieces {
		tables = append(tables, vfs.NewMemFile(p.table))
	}
	return tables, err
}

// Change reads a change from the log.
func (r *Reader) Change(c Logged) (Change, error) {
	r.buffer = slices.Grow(r.buffer[:0], c.size)[:c.size]
	if err := r.records.ReadAt(r.buffer, c.Index, c.offset); err != nil {
		return Change{}, err
	}
	encoded := codec.NewReader(r.buffer)
	change := readChange(encoded)
	if change.Version.Stamp != c.Stamp {
		encoded.Fail()
	}
	return change, damagedIndex(encoded.Close())
}

// Stamped calls visit, in the log's order, with at least the entries that have a write stamped from lowest up to
// highest(). Visit may lower what highest returns, and the rest is then found sooner.
func (r *Reader) Stamped(lowest hlc.Stamp, highest func() hlc.Stamp, visit func(index uint64, e Entry) error) error {
	const stridesAtOnce = 8 // a scan reads a whole segment, which has about so many
	wanted := func(s summary) bool { return s.stride.overlaps(lowest, highest()) }
	from := r.From
	for points := r.points; len(points) > 0; {
		n := 1
		if wanted(points[0]) {
			for n < min(len(points), stridesAtOnce) && wanted(points[n]) {
				n++
			}
			if err := r.log.Scan(from, min(points[n-1].index, r.Last), visit); err != nil {
				return err
			}
		}
		from, points = points[n-1].index+1, points[n:]
	}
	return nil
}

// Undone reports whether the tentative write with this stamp, logged at index, was undone by an entry that is behind b.
// It looks only as far as the horizon took to pass the stamp.
func (r *Reader) Undone(index uint64, stamp hlc.Stamp, b Bound) (bool, error) {
	first, _ := slices.BinarySearchFunc(r.chunks, index, func(c chunk, index uint64) int { return cmp.Compare(c.end.index, index) })
	for i := first; i < len(r.chunks) && stamp.After(r.chunks[i].after.horizon); i++ {
		if r.undos[i] == nil {
			undos, err := r.readUndos(r.chunks[i])
			if err != nil {
				return false, err
			}
			r.undos[i] = undos
		}
		if r.undos[i].covers(stamp, b) {
			return true, nil
		}
	}
	return false, nil
}

// Everything is the bound that has the whole log behind it.
func Everything() Bound {
	end := hlc.EndOf(math.MaxInt64)
	return Bound{Position{end, end.Time}, math.MaxUint64, end}
}
