package txn

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A scan lists keys a page at a time, and then reads them as any others are read. So a key that leaves is a stale read like
// any other. For one that appears, the attempt reports the range that it has passed over, and the coordinator looks there for
// a write that is not among its reads. Only what was unsettled when the attempt began can have been missed, so keys that were
// deleted before then need not be listed.

// The limits on one scan.
const (
	MaxScanKeys  = 100_000
	MaxScanBytes = 32 << 20 // of keys and values together
)

const firstPage, largestPage = 16, 1024

// A cursor is one scan in progress.
type cursor struct {
	tx *Tx
	// The keys in rest are still to come. ahead has those of them that the attempt has fetched or written, in order, of the
	// first so many of each.
	rest             retrolog.Span
	ahead            []string
	fetched, written int
	// The store's keys in unlisted have yet to be fetched, unless all are listed.
	unlisted  retrolog.Span
	allListed bool
	page      int
}

// Scan is as in runtime.Tx.
func (tx *Tx) Scan(prefix string) iter.Seq2[kv.Item, error] {
	return tx.Range(kv.Range{Prefix: prefix})
}

// Range is as in runtime.Tx.
func (tx *Tx) Range(r kv.Range) iter.Seq2[kv.Item, error] {
	return func(yield func(kv.Item, error) bool) {
		left := r.Limit
		err := tx.scan(r, func(key string, value []byte) bool {
			left--
			return yield(kv.Item{Key: key, Value: value}, nil) && left != 0
		})
		if err != nil {
			yield(kv.Item{}, err)
		}
	}
}

func (tx *Tx) scan(r kv.Range, visit func(key string, value []byte) bool) error {
	span, err := wire.SpanOf(r.Prefix, r.After, r.Limit, r.Reverse)
	if err = cmp.Or(tx.usable(), wire.CheckPrefix(r.Prefix), err); err != nil {
		return err
	}
	c := &cursor{tx: tx, rest: span, unlisted: span, page: min(cmp.Or(r.Limit, firstPage), largestPage)}
	tx.busy.Add(1)
	defer tx.busy.Add(-1)
	place := -1 // in tx.scanned
	for keys, size := 1, 0; ; keys++ {
		key, err := c.next()
		if err != nil {
			return err
		}
		if key == "" {
			return tx.pass(&place, span)
		}
		if err := tx.pass(&place, span.Through(key)); err != nil {
			return err
		}
		if i := tx.findRead(key); i >= 0 { // even under a write of its own, or the key would pass for one that it missed
			tx.fetched[i].used.Store(true)
		}
		value, err := tx.Get(key)
		if size += len(key) + len(value); err != nil {
			return err
		} else if keys > MaxScanKeys || size > MaxScanBytes {
			return fmt.Errorf("%w: the scan of %.40q is past the limit of %d keys, or %d bytes of keys and values", wire.ErrInvalid, r.Prefix, MaxScanKeys, MaxScanBytes)
		}
		if value != nil && !visit(key, value) {
			return nil
		}
	}
}

// pass notes how far a scan has come, at its place among tx.scanned. A negative place is given one.
func (tx *Tx) pass(place *int, passed retrolog.Span) error {
	part := monitor.Range{Prefix: passed.Prefix, Start: passed.Start, End: passed.End, Since: tx.Floor}
	growth := protocol.RangeBytes(part)
	if *place >= 0 {
		part.Node = tx.scanned[*place].Node
		growth -= protocol.RangeBytes(tx.scanned[*place])
	} else {
		part.Node = tx.store.Nearest()
	}
	if err := tx.grow(growth); err != nil {
		return err
	}
	tx.calls.Add(1)
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if *place < 0 {
		*place, tx.scanned = len(tx.scanned), append(tx.scanned, part)
	}
	tx.scanned[*place] = part
	return nil
}

// next returns the next key that may be present, or nothing at the end.
func (c *cursor) next() (string, error) {
	for c.gather(); !c.allListed && (len(c.ahead) == 0 || c.unlisted.Has(c.ahead[0])); c.gather() {
		if err := c.list(); err != nil {
			return "", err
		}
	}
	if len(c.ahead) == 0 {
		return "", nil
	}
	key := c.ahead[0]
	c.ahead, c.rest = c.ahead[1:], c.rest.After(key)
	return key, nil
}

// gather takes in the keys that the attempt has come by since the last call, the task's own doing included.
func (c *cursor) gather() {
	had := len(c.ahead)
	add := func(key string) {
		if c.rest.Has(key) {
			c.ahead = append(c.ahead, key)
		}
	}
	for ; c.fetched < len(c.tx.fetched); c.fetched++ {
		add(c.tx.fetched[c.fetched].Key)
	}
	for ; c.written < len(c.tx.Writes); c.written++ {
		add(c.tx.Writes[c.written].Key)
	}
	if len(c.ahead) > had {
		slices.SortFunc(c.ahead, c.rest.Compare)
		c.ahead = slices.Compact(c.ahead)
	}
}

// list fetches the next page.
func (c *cursor) list() error {
	tx := c.tx
	if err := tx.usable(); err != nil {
		return err
	}
	keys, more, err := tx.store.List(c.unlisted, c.page)
	if err != nil {
		return tx.failRead(err)
	}
	c.allListed = !more
	if more {
		c.unlisted = c.unlisted.After(keys[len(keys)-1])
	}
	first, size := len(tx.fetched), 0
	err = tx.fetchUndeclared(slices.DeleteFunc(keys, tx.knows))
	for i := first; i < len(tx.fetched); i++ {
		size += len(tx.fetched[i].Value)
	}
	if size < wire.MaxValueBytes {
		c.page = min(4*c.page, largestPage)
	}
	return err
}

// knows reports whether the attempt has fetched key, or has scanned past where it would be.
func (tx *Tx) knows(key string) bool { return tx.findRead(key) >= 0 || tx.passed(key) }

func (tx *Tx) passed(key string) bool {
	return slices.ContainsFunc(tx.scanned, func(r monitor.Range) bool { return r.Has(key) })
}

// confirmAbsent reads the keys that the task writes where a scan showed it none. That makes those writes conditional, as
// they would be after a Get.
func (tx *Tx) confirmAbsent() error {
	var keys []string
	for i := 0; len(tx.scanned) > 0 && i < len(tx.Writes); i++ {
		if key := tx.Writes[i].Key; tx.findRead(key) < 0 && tx.passed(key) {
			keys = append(keys, key)
		}
	}
	return tx.fetchUndeclared(keys)
}

// agreeWithScans checks the keys from tx.fetched[first] on, which have just been fetched. If a scan has passed one
// of them without finding it, the key must still be absent. Otherwise the attempt is given up: the coordinator would
// find the key among its reads, and conclude that the scan had seen it.
func (tx *Tx) agreeWithScans(first int) error {
	if len(tx.scanned) == 0 || !tx.Checked {
		return nil
	}
	for i := first; i < len(tx.fetched); i++ {
		f := &tx.fetched[i]
		if !tx.passed(f.Key) {
			continue
		}
		f.used.Store(true)
		if f.Value != nil {
			tx.giveUp(ErrStale)
			return ErrStale
		}
	}
	return nil
}
