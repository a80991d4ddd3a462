package retrolog

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/codec"
)

// A table indexes one chunk of the log. It is an sstable with these rows, in the primitives of package codec:
//
//	"k" key 00 01 last    (index at flags stamp offset size)...   the key's changes, in the log's order
//	"s"                   [summary]                               the window's points in the chunk
//	"u"                   (index entry)...                        the chunk's undos
//
// Each zero byte in key is followed by ff. Last is the index of the chunk's last entry, in eight bytes. So the rows of
// all tables together sort by key, and then in the log's order.
const (
	keyRows      = "k"
	summariesRow = "s"
	undosRow     = "u"

	keyEnd      = "\x00\x01"
	suffixBytes = len(keyEnd) + 8
)

// The flags of a change in a table.
const (
	loggedTentative = 1 << iota
	loggedRecovered
	loggedWithBase
)

// A Logged tells where and when a change was logged. [Reader.Change] reads the change itself.
type Logged struct {
	Index uint64
	At    hlc.Time
	Stamp hlc.Stamp
	// Place is as in its [Write]. Only [Entry.Changes] sets it.
	Place hlc.Stamp
	// Tentative is as in its [Write], and Recovered says that it is part of a [Recovery] instead. HasBase is false if its Base is empty.
	Tentative, Recovered, HasBase bool

	offset, size int // within the entry
}

// Behind reports whether the change is behind b.
func (c Logged) Behind(b Bound) bool {
	return b.Includes(c.Index, c.At, c.Stamp, c.Tentative || c.Recovered)
}

func appendLogged(b []byte, c Logged) []byte {
	var flags byte
	if c.Tentative {
		flags |= loggedTentative
	}
	if c.Recovered {
		flags |= loggedRecovered
	}
	if c.HasBase {
		flags |= loggedWithBase
	}
	b = append(codec.AppendTime(codec.AppendUint(b, c.Index), c.At), flags)
	return codec.AppendInt(codec.AppendInt(codec.AppendStamp(b, c.Stamp), c.offset), c.size)
}

func readLogged(r *codec.Reader) Logged {
	c := Logged{Index: r.Uint(), At: r.Time()}
	flags := r.Uint()
	c.Tentative, c.Recovered, c.HasBase = flags&loggedTentative != 0, flags&loggedRecovered != 0, flags&loggedWithBase != 0
	c.Stamp, c.offset, c.size = r.Stamp(), r.Int(), r.Int()
	return c
}

// rowPrefix returns what the rows of all keys that start with prefix start with.
func rowPrefix(prefix string) string { return keyRows + strings.ReplaceAll(prefix, "\x00", "\x00\xff") }

// rowBounds returns the least row of span's keys, and the least row above them all.
func rowBounds(span Span) (lower, upper []byte) {
	least, above := span.Bounds()
	if above == "" {
		return []byte(rowPrefix(least)), []byte{keyRows[0] + 1}
	}
	return []byte(rowPrefix(least)), []byte(rowPrefix(above))
}

func keyOfRow(row []byte) string {
	return strings.ReplaceAll(string(row[len(keyRows):len(row)-suffixBytes]), "\x00\xff", "\x00")
}

// A tableDraft gathers the rows of a table. It holds no pointer for each change, so the garbage collector ignores it.
type tableDraft struct {
	data    []byte // each change's key, and then its Logged
	changes []draftChange
	undos   []byte
}

// A draftChange has the bounds of one change's two parts in tableDraft.data.
type draftChange struct{ key, logged, end int32 }

func (d *tableDraft) key(c draftChange) []byte { return d.data[c.key:c.logged] }

// add takes in one entry, without decoding its values.
func (d *tableDraft) add(index uint64, record []byte) error {
	r := codec.NewReader(record)
	at := r.Time()
	switch r.Uint() {
	case kindWrite:
		return d.addChanges(r, Logged{Index: index, At: at, Tentative: r.Bool()}, len(record))
	case kindLate:
		r.Stamp()
		return d.addChanges(r, Logged{Index: index, At: at}, len(record))
	case kindRecovery:
		return d.addChanges(r, Logged{Index: index, At: at, Recovered: true}, len(record))
	case kindUndo:
		d.undos = appendUndoRecord(d.undos, index, record)
	}
	return nil
}

func (d *tableDraft) addChanges(r *codec.Reader, c Logged, recordBytes int) error {
	for left := r.Uint(); left > 0 && r.More(); left-- {
		c.offset = recordBytes - r.Len()
		var key []byte
		key, c.Stamp, c.HasBase = skimChange(r)
		c.size = recordBytes - r.Len() - c.offset

		bounds := draftChange{key: int32(len(d.data)), logged: int32(len(d.data) + len(key))}
		d.data = appendLogged(append(d.data, key...), c)
		bounds.end = int32(len(d.data))
		d.changes = append(d.changes, bounds)
	}
	return malformed(c.Index, r.Close())
}

func appendUndoRecord(b []byte, index uint64, record []byte) []byte {
	return codec.AppendBytes(codec.AppendUint(b, index), record)
}

// makeTable returns the table of the entries from one index through another, and its row of undos.
func (l *Log) makeTable(from, through uint64, points []summary) (table, undos []byte, _ error) {
	var d tableDraft
	if err := l.segments.Scan(from, through, d.add); err != nil {
		return nil, nil, err
	}
	slices.SortFunc(d.changes, func(a, b draftChange) int {
		return cmp.Or(bytes.Compare(d.key(a), d.key(b)), cmp.Compare(a.key, b.key))
	})

	var file objstorage.MemObj
	w := sstable.NewWriter(&file, tableOptions.MakeWriterOptions(0, tableOptions.FormatMajorVersion.MaxTableFormat()))
	var row, value []byte
	for i, c := range d.changes {
		value = append(value, d.data[c.logged:c.end]...)
		if i+1 < len(d.changes) && bytes.Equal(d.key(c), d.key(d.changes[i+1])) {
			continue
		}
		row = append(append(row[:0], rowPrefix(string(d.key(c)))...), keyEnd...)
		row = binary.BigEndian.AppendUint64(row, through)
		if err := w.Set(row, value); err != nil {
			return nil, nil, errors.Join(err, w.Close())
		}
		value = value[:0]
	}
	err := errors.Join(w.Set([]byte(summariesRow), codec.AppendList(nil, points, appendSummary)), w.Set([]byte(undosRow), d.undos), w.Close())
	return file.Data(), d.undos, err
}

// tableOptions are all that Pebble needs to write and read a table. They are never changed.
var tableOptions = func() *pebble.Options {
	opts := &pebble.Options{FormatMajorVersion: pebble.FormatValueSeparation}
	opts.EnsureDefaults()
	return opts
}()

// mergeTables returns an iterator over the rows of all the tables, and takes the files over.
func mergeTables(tables []vfs.File) (*pebble.Iterator, error) {
	levels := make([][]sstable.ReadableFile, len(tables))
	for i, table := range tables {
		levels[i] = []sstable.ReadableFile{table}
	}
	rows, err := pebble.NewExternalIter(tableOptions, nil, levels)
	if err != nil {
		closeAll(tables)
	}
	return rows, damagedIndex(err)
}

func closeAll(tables []vfs.File) {
	for _, table := range tables {
		_ = table.Close() // it was only read, and may be closed already
	}
}

func damagedIndex(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: its index, which is made again if the folder %q is removed: %w", ErrCorrupt, indexDir, err)
}

// readRow returns one row of the table at path.
func readRow(path, row string) ([]byte, error) {
	table, err := vfs.Default.Open(path)
	if err != nil {
		return nil, damagedIndex(err)
	}
	rows, err := mergeTables([]vfs.File{table})
	if err != nil {
		return nil, err
	}
	if !rows.SeekGE([]byte(row)) || string(rows.Key()) != row {
		return nil, damagedIndex(cmp.Or(rows.Close(), codec.ErrMalformed))
	}
	value := bytes.Clone(rows.Value())
	return value, damagedIndex(rows.Close())
}

// readSummaries returns at least one.
func readSummaries(path string) ([]summary, error) {
	value, err := readRow(path, summariesRow)
	if err != nil {
		return nil, err
	}
	r := codec.NewReader(value)
	points := codec.List(r, readSummary)
	if len(points) == 0 {
		r.Fail()
	}
	return points, damagedIndex(r.Close())
}

func appendSummary(b []byte, s summary) []byte {
	b = codec.AppendTime(codec.AppendUint(codec.AppendUint(b, s.index), uint64(s.bytes)), s.at)
	b = codec.AppendUint(codec.AppendTime(codec.AppendStamp(b, s.newest.Stamp), s.newest.At), s.written)
	for _, stamp := range [...]hlc.Stamp{s.tentative, s.horizon, s.first, s.stride.lowest, s.stride.highest} {
		b = codec.AppendStamp(b, stamp)
	}
	return appendBound(b, s.start)
}

func readSummary(r *codec.Reader) summary {
	return summary{
		index: r.Uint(), bytes: int64(r.Uint()), at: r.Time(), newest: Position{r.Stamp(), r.Time()}, written: r.Uint(),
		tentative: r.Stamp(), horizon: r.Stamp(), first: r.Stamp(), stride: stampRange{r.Stamp(), r.Stamp()}, start: readBound(r),
	}
}
