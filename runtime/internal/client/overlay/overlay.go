// Package overlay is an engine's memory of the store: the rows that it has lately fetched, with its own recent writes on top.
//
// Workers read through the overlay, so each sees the others' writes at once. The overlay also tells whether an attempt has
// missed one of those writes, before the attempt is stamped. A row may be stale in any other way; the coordinator finds that out.
// The caller guards an Overlay with a lock.
package overlay

import (
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// An Overlay lasts for one registration.
type Overlay struct {
	keys    map[string]*entry
	fetches []*Fetch   // those under way or still in use, oldest first
	written []keyStamp // the writes that the entries hold, oldest first
	undone  map[hlc.Stamp]struct{}
	size    int       // of the rows of those fetches
	latest  hlc.Stamp // of the engine's last write
}

type entry struct {
	row    txn.Row
	from   *Fetch             // which gave row; nil if there is no row
	writes []retrolog.Version // the engine's own, in stamp order
}

type keyStamp struct {
	key   string
	stamp hlc.Stamp
}

// A Fetch is one request for rows.
type Fetch struct {
	serial  uint64
	floor   hlc.Stamp // how much was settled when it was sent
	entries []*entry  // of the rows that were kept
	size    int       // of those rows
	ended   bool
	expires time.Time
}

// New returns an empty overlay.
func New() *Overlay { return &Overlay{keys: map[string]*entry{}, undone: map[hlc.Stamp]struct{}{}} }

// Begin notes that a fetch is about to be sent. Serials must increase.
func (o *Overlay) Begin(serial uint64, settled hlc.Stamp) *Fetch {
	f := &Fetch{serial: serial, floor: settled}
	o.fetches = append(o.fetches, f)
	return f
}

// End notes that f is over, and keeps the given rows until they expire.
func (o *Overlay) End(f *Fetch, rows []txn.Row, expires time.Time) {
	f.ended, f.expires, f.entries = true, expires, make([]*entry, len(rows))
	for i, row := range rows {
		e := o.entry(row.Key)
		f.entries[i] = e
		f.size += rowBytes + len(row.Key) + len(row.Value)
		if e.from == nil || e.from.serial < f.serial {
			e.row, e.from = row, f
		}
	}
	o.size += f.size
}

// rowBytes is about what a row takes in memory, beside its key and value.
const rowBytes = 200

// Size returns about how many bytes the fetched rows take.
func (o *Overlay) Size() int { return o.size }

func (o *Overlay) entry(key string) *entry {
	e := o.keys[key]
	if e == nil {
		e = &entry{}
		o.keys[key] = e
	}
	return e
}

// Get returns the row of key, if a fetch with a serial above since has given one that still holds.
func (o *Overlay) Get(key string, since uint64, now time.Time) (txn.Row, bool) {
	e := o.keys[key]
	if !e.holds(since, now) {
		return txn.Row{}, false
	}
	row, whole := o.cover(e, e.row)
	return row, whole && !o.Undone(row.Version)
}

// Has reports whether such a fetch has given a row of key, which lasts until the given time.
func (o *Overlay) Has(key string, since uint64, until time.Time) bool {
	return o.keys[key].holds(since, until)
}

func (e *entry) holds(since uint64, at time.Time) bool {
	return e != nil && e.from != nil && e.from.serial > since && !at.After(e.from.expires)
}

// Cover returns a fetched row with the engine's own later write on top, if it has one. It returns false if that write is a
// delta, whose result only a replica knows.
func (o *Overlay) Cover(row txn.Row) (txn.Row, bool) { return o.cover(o.keys[row.Key], row) }

func (o *Overlay) cover(e *entry, row txn.Row) (txn.Row, bool) {
	own := o.lastWrite(e)
	if own == nil || !own.Stamp.After(row.Version) {
		return row, true
	} else if own.Delta {
		return row, false
	}
	row.Version, row.At, row.Value, row.Fold = own.Stamp, monitor.Instant(own.Stamp.Time), own.Value, nil
	return row, true
}

// lastWrite returns the last of e's writes that is not undone, or nil.
func (o *Overlay) lastWrite(e *entry) *retrolog.Version {
	for e != nil && len(e.writes) > 0 {
		last := len(e.writes) - 1
		if !o.Undone(e.writes[last].Stamp) {
			return &e.writes[last]
		}
		e.writes = slices.Delete(e.writes, last, last+1)
	}
	return nil
}

// Write adds the stamped writes of an attempt.
func (o *Overlay) Write(changes []retrolog.Change) {
	for i := range changes {
		c := &changes[i]
		e := o.entry(c.Key)
		e.writes = append(e.writes, c.Version)
		o.written, o.latest = append(o.written, keyStamp{c.Key, c.Version.Stamp}), c.Version.Stamp
	}
}

// Latest returns the stamp of the engine's last write.
func (o *Overlay) Latest() hlc.Stamp { return o.latest }

// Undo notes that an attempt, of this engine or another, is undone or bound to be.
func (o *Overlay) Undo(stamp hlc.Stamp) { o.undone[stamp] = struct{}{} }

// Undone reports whether Undo has been told of stamp.
func (o *Overlay) Undone(stamp hlc.Stamp) bool {
	if len(o.undone) == 0 {
		return false
	}
	_, undone := o.undone[stamp]
	return undone
}

// ReadUndone reports whether any of reads is of an undone write.
func (o *Overlay) ReadUndone(reads []monitor.Read) bool {
	return len(o.undone) > 0 && slices.ContainsFunc(reads, func(r monitor.Read) bool { return o.Undone(r.Version) })
}

// Missed reports whether the engine has a write that an attempt with these reads and scans should have seen, and did not.
func (o *Overlay) Missed(reads []monitor.Read, scanned []monitor.Range) bool {
	for _, r := range reads {
		if own := o.lastWrite(o.keys[r.Key]); own != nil && own.Stamp.After(r.Version) {
			return true
		}
	}
	if len(scanned) == 0 {
		return false
	}
	read := make(map[string]bool, len(reads))
	for _, r := range reads {
		read[r.Key] = true
	}
	return slices.ContainsFunc(o.written, func(w keyStamp) bool {
		covers := func(r monitor.Range) bool { return w.stamp.After(r.Since) && r.Has(w.key) }
		return slices.ContainsFunc(scanned, covers) && !read[w.key] && !o.Undone(w.stamp)
	})
}

// Floor returns how much was settled before any row that the overlay has or awaits was read. The coordinator must remember
// every write after that. With no such row, it is settled.
func (o *Overlay) Floor(settled hlc.Stamp) hlc.Stamp {
	if len(o.fetches) > 0 {
		return o.fetches[0].floor
	}
	return settled
}

// Expire drops the rows whose time is up.
func (o *Overlay) Expire(now time.Time) {
	for len(o.fetches) > 0 && o.fetches[0].ended && now.After(o.fetches[0].expires) {
		f := o.fetches[0]
		o.fetches[0], o.fetches, o.size = nil, o.fetches[1:], o.size-f.size
		for _, e := range f.entries {
			if e.from == f {
				key := e.row.Key
				e.row, e.from = txn.Row{}, nil
				o.dropIfEmpty(key, e)
			}
		}
	}
}

// Forget drops the writes and undos up to floor. Every row still in use must have been read after that much was settled.
func (o *Overlay) Forget(floor hlc.Stamp) {
	for len(o.written) > 0 && !o.written[0].stamp.After(floor) {
		w := o.written[0]
		o.written = o.written[1:]
		if e := o.keys[w.key]; e != nil {
			if len(e.writes) > 0 && e.writes[0].Stamp == w.stamp {
				e.writes[0], e.writes = retrolog.Version{}, e.writes[1:]
			}
			o.dropIfEmpty(w.key, e)
		}
	}
	maps.DeleteFunc(o.undone, func(stamp hlc.Stamp, _ struct{}) bool { return !stamp.After(floor) })
}

func (o *Overlay) dropIfEmpty(key string, e *entry) {
	if e.from == nil && len(e.writes) == 0 {
		delete(o.keys, key)
	}
}
