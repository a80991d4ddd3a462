package snapshot

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mulligan-kv/mulligan/internal/base/lsm"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// What Pebble holds:
//
//	"a"                the index of the last log entry applied, as a varint
//	"b"                the index at which replay begins after a restart, likewise
//	"d" + key          the key's versions, as retrolog encodes them
//	"q" + stamp + key  nothing; the key has a long vector clock (see reclaim.go)
//	"t" + stamp + key  nothing; the key is deleted
const (
	appliedKey = "a"
	replayKey  = "b"
	dataPrefix = "d"
	dataEnd    = "e"
)

// A database is a store's Pebble directory.
type database struct {
	*lsm.DB
	dir  string
	opts *pebble.Options
}

// A row is a key as it is to be stored. With no versions, the key is removed.
type row struct {
	key      string
	versions retrolog.Versions
}

// A rowBuffer gathers rows that are stored a piece at a time.
type rowBuffer struct {
	rows  []row
	bytes int
}

// pieceBytes is about the most that a rowBuffer holds.
const pieceBytes = 4 << 20

func (b *rowBuffer) add(r row) {
	b.rows = append(b.rows, r)
	b.bytes += len(r.key)
	for _, v := range r.versions {
		b.bytes += len(v.Value) + versionOverhead
	}
}

func (b *rowBuffer) full() bool { return b.bytes >= pieceBytes }

func (b *rowBuffer) take() []row {
	rows := b.rows
	*b = rowBuffer{}
	return rows
}

// notes are what Pebble is told beside the rows.
type notes struct {
	replayFrom uint64 // zero leaves it as it is
	dequeued   []keySpan
}

// A keySpan is Pebble's keys from start up to end, which is not among them.
type keySpan struct{ start, end []byte }

// openDatabase opens the database in dir. One that is open only briefly starts no compaction.
func openDatabase(dir string, log retrolog.Options, briefly bool) (*database, error) {
	opts := lsm.Options(log.NoSync)
	if log.ReadOnly {
		lsm.ReadOnly(opts)
	}
	opts.DisableWAL, opts.DisableAutomaticCompactions, opts.DisableTableStats = true, briefly, briefly
	// Pebble charges the cache for its memtables: one being written, one being flushed, and one kept for reuse.
	const memtable, blocks = 16 << 20, 32 << 20
	opts.MemTableSize, opts.CacheSize = memtable, 3*memtable+blocks
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // most first reads find nothing
	opts.EnsureDefaults()
	db, err := lsm.Open(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", dir, named(err))
	}
	return &database{DB: db, dir: dir, opts: opts}, nil
}

func decode(key string, value []byte) (versions retrolog.Versions, err error) {
	if err := versions.UnmarshalBinary(value); err != nil {
		return nil, fmt.Errorf("%w: value of %q: %w", retrolog.ErrCorrupt, key, err)
	}
	return versions, nil
}

func get(db pebble.Reader, key string) (retrolog.Versions, error) {
	value, closer, err := db.Get([]byte(dataPrefix + key))
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, named(err)
	}
	defer closer.Close()
	return decode(key, value)
}

func appliedIndex(db pebble.Reader) (uint64, error) { return getIndex(db, appliedKey) }

func getIndex(db pebble.Reader, key string) (uint64, error) {
	value, closer, err := db.Get([]byte(key))
	if errors.Is(err, pebble.ErrNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, named(err)
	}
	defer closer.Close()
	index, _ := binary.Uvarint(value)
	return index, nil
}

// A cursor walks the keys of a span.
type cursor struct {
	rows    *pebble.Iterator
	reverse bool
	err     error
}

// prefixEnd turns prefix, which begins with a letter, into the first key that sorts after all those with that prefix.
func prefixEnd(prefix []byte) []byte {
	for prefix[len(prefix)-1] == 0xff {
		prefix = prefix[:len(prefix)-1]
	}
	prefix[len(prefix)-1]++
	return prefix
}

func newCursor(db pebble.Reader, span retrolog.Span) (*cursor, error) {
	lower, upper := span.Bounds()
	bounds := &pebble.IterOptions{LowerBound: []byte(dataPrefix + lower), UpperBound: []byte(dataPrefix + upper)}
	if upper == "" {
		bounds.UpperBound = []byte(dataEnd)
	}
	rows, err := db.NewIter(bounds)
	if err != nil {
		return nil, err
	}
	if span.Reverse {
		rows.Last()
	} else {
		rows.First()
	}
	return &cursor{rows: rows, reverse: span.Reverse}, nil
}

func (c *cursor) valid() bool { return c.err == nil && c.rows.Valid() }

// key returns the next key, which is good until take.
func (c *cursor) key() []byte { return c.rows.Key()[len(dataPrefix):] }

// take returns the next row, and moves on. It returns false if the row is damaged.
func (c *cursor) take() (r row, ok bool) {
	r.key = string(c.key())
	r.versions, c.err = decode(r.key, c.rows.Value())
	if c.reverse {
		c.rows.Prev()
	} else {
		c.rows.Next()
	}
	return r, c.err == nil
}

// visitWhile calls visit with each row for as long as its key matches. It returns false if visit did, or if the cursor has failed.
func (c *cursor) visitWhile(matches func(key []byte) bool, visit func(string, retrolog.Versions) bool) bool {
	for c.valid() && matches(c.key()) {
		r, ok := c.take()
		if !ok || !visit(r.key, r.versions) {
			return false
		}
	}
	return c.err == nil && c.rows.Error() == nil
}

func anyKey([]byte) bool { return true }

// close returns what ended the walk early, if anything did.
func (c *cursor) close() error { return errors.Join(c.err, named(c.rows.Close())) }

func walk(db pebble.Reader, span retrolog.Span, visit func(string, retrolog.Versions) bool) error {
	c, err := newCursor(db, span)
	if err != nil {
		return err
	}
	c.visitWhile(anyKey, visit)
	return c.close()
}

// named lets a caller tell damage to Pebble's files from other errors.
func named(err error) error {
	if pebble.IsCorruptionError(err) {
		return fmt.Errorf("%w: %w", retrolog.ErrCorrupt, err)
	}
	return err
}

// update stores table by ingesting a file and batch by committing a batch, and
// records that they bring Pebble up to the log entry through. The record goes
// last, so it cannot become durable before the rows that it vouches for.
func (db *database) update(table, batch []row, through uint64, n notes) error {
	if len(table) > 0 {
		if err := db.ingest(table); err != nil {
			return err
		}
	}
	b := db.NewBatch()
	defer b.Close()
	err := errors.Join(
		writeNotes(b, through, n),
		writeRows(batch,
			func(key, value []byte) error { return b.Set(key, value, nil) },
			func(key []byte) error { return b.Delete(key, nil) }),
		enqueue(b, table),
		enqueue(b, batch))
	if err != nil {
		return err
	}
	return db.Apply(b, pebble.NoSync)
}

func writeNotes(b *pebble.Batch, through uint64, n notes) error {
	err := b.Set([]byte(appliedKey), binary.AppendUvarint(nil, through), nil)
	if n.replayFrom != 0 {
		err = errors.Join(err, b.Set([]byte(replayKey), binary.AppendUvarint(nil, n.replayFrom), nil))
	}
	for _, span := range n.dequeued {
		err = errors.Join(err, b.DeleteRange(span.start, span.end, nil))
	}
	return err
}

// enqueue adds the rows that have something to reclaim to their queues.
func enqueue(b *pebble.Batch, rows []row) error {
	for _, r := range rows {
		for _, q := range [...]queue{tombstones, longClocks} {
			stamp, belongs := q.dueAt(r.versions)
			if !belongs {
				continue
			}
			if err := b.Set(q.entry(stamp, r.key), nil, nil); err != nil {
				return err
			}
		}
	}
	return nil
}

// rewrite is update by whichever way suits so many rows.
func (db *database) rewrite(rows []row, through uint64, ingestKeys int) error {
	if len(rows) >= ingestKeys {
		return db.update(rows, nil, through, notes{})
	}
	return db.update(nil, rows, through, notes{})
}

// writeRows sorts rows, which a file needs and which makes a batch cheaper too.
func writeRows(rows []row, set func(key, value []byte) error, remove func(key []byte) error) error {
	slices.SortFunc(rows, func(a, b row) int { return strings.Compare(a.key, b.key) })
	var key, value []byte
	for _, r := range rows {
		var err error
		key = append(append(key[:0], dataPrefix...), r.key...)
		if len(r.versions) == 0 {
			err = remove(key)
		} else if value, err = r.versions.AppendBinary(value[:0]); err == nil {
			err = set(key, value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ingestSuffix and a database's directory name the file that it is about to ingest.
const ingestSuffix = ".swap.sst"

func (db *database) ingest(rows []row) error {
	path := db.dir + ingestSuffix
	file, err := db.opts.FS.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	w := sstable.NewWriter(objstorageprovider.NewFileWritable(file), db.opts.MakeWriterOptions(0, db.TableFormat()))
	if err := errors.Join(writeRows(rows, w.Set, w.Delete), w.Close()); err != nil {
		return err
	}
	return db.Ingest(path)
}
