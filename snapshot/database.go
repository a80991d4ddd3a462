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
//	"a"        the index of the last log entry applied, as a varint
//	"d" + key  the key's versions, as retrolog encodes them
const (
	appliedKey = "a"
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

func appliedIndex(db pebble.Reader) (uint64, error) {
	value, closer, err := db.Get([]byte(appliedKey))
	if errors.Is(err, pebble.ErrNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, named(err)
	}
	defer closer.Close()
	index, _ := binary.Uvarint(value)
	return index, nil
}

func scan(db pebble.Reader, start string, visit func(string, retrolog.Versions) bool) error {
	iter, err := db.NewIter(&pebble.IterOptions{LowerBound: []byte(dataPrefix + start), UpperBound: []byte(dataEnd)})
	if err != nil {
		return err
	}
	for ok := iter.First(); ok; ok = iter.Next() {
		key := string(iter.Key()[len(dataPrefix):])
		versions, err := decode(key, iter.Value())
		if err != nil || !visit(key, versions) {
			return errors.Join(err, iter.Close())
		}
	}
	return named(iter.Close())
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
func (db *database) update(table, batch []row, through uint64) error {
	if len(table) > 0 {
		if err := db.ingest(table); err != nil {
			return err
		}
	}
	return db.commit(batch, through)
}

// rewrite is update by whichever way suits so many rows.
func (db *database) rewrite(rows []row, through uint64, ingestKeys int) error {
	if len(rows) >= ingestKeys {
		return db.update(rows, nil, through)
	}
	return db.update(nil, rows, through)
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

func (db *database) commit(rows []row, through uint64) error {
	b := db.NewBatch()
	defer b.Close()
	err := errors.Join(
		b.Set([]byte(appliedKey), binary.AppendUvarint(nil, through), nil),
		writeRows(rows,
			func(key, value []byte) error { return b.Set(key, value, nil) },
			func(key []byte) error { return b.Delete(key, nil) }))
	if err != nil {
		return err
	}
	return db.Apply(b, pebble.NoSync)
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
