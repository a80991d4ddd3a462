package txn

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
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
	tx     *Tx
	prefix string
	// from is the least key that is still to come. ahead has those from there on that the attempt has fetched or
	// written, in order, of the first so many of each.
	from             string
	ahead            []string
	fetched, written int
	// The store's keys before unlisted have been fetched. It is empty once all have.
	unlisted string
	page     int
}

// Scan is as in runtime.Tx.
func (tx *Tx) Scan(prefix string) iter.Seq2[kv.Item, error] {
	return func(yield func(kv.Item, error) bool) {
		if err := tx.scan(prefix, func(key string, value []byte) bool { return yield(kv.Item{Key: key, Value: value}, nil) }); err != nil {
			yield(kv.Item{}, err)
		}
	}
}

func (tx *Tx) scan(prefix string, visit func(key string, value []byte) bool) error {
	if err := tx.usable(); err != nil {
		return err
	} else if err := wire.CheckKey(prefix); err != nil && prefix != "" {
		return err
	} else if err := tx.grow(protocol.ReadBytes + len(prefix)); err != nil {
		return err
	}
	c := &cursor{tx: tx, prefix: prefix, unlisted: max(prefix, wire.FirstUserKey), page: firstPage}
	part, passed := monitor.Range{Prefix: prefix, Since: tx.Floor, Node: tx.store.Nearest()}, -1
	tx.busy.Add(1)
	defer tx.busy.Add(-1)
	pass := func(through string) error {
		if err := tx.grow(len(through) - len(part.Through)); err != nil {
			return err
		}
		tx.calls.Add(1)
		tx.mu.Lock()
		defer tx.mu.Unlock()
		if part.Through = through; passed < 0 {
			passed, tx.scanned = len(tx.scanned), append(tx.scanned, part)
		}
		tx.scanned[passed] = part
		return nil
	}
	for keys, size := 1, 0; ; keys++ {
		key, err := c.next()
		if err == nil {
			err = pass(key)
		}
		if err != nil || key == "" {
			return err
		}
		if i := tx.findRead(key); i >= 0 { // even under a write of its own, or the key would pass for one that it missed
			tx.fetched[i].used.Store(true)
		}
		value, err := tx.Get(key)
		if size += len(key) + len(value); err != nil {
			return err
		} else if keys > MaxScanKeys || size > MaxScanBytes {
			return fmt.Errorf("%w: the scan of %.40q is past the limit of %d keys, or %d bytes of keys and values", wire.ErrInvalid, prefix, MaxScanKeys, MaxScanBytes)
		}
		if value != nil && !visit(key, value) {
			return nil
		}
	}
}

// next returns the next key that may be present, or nothing at the end.
func (c *cursor) next() (string, error) {
	for c.gather(); c.unlisted != "" && (len(c.ahead) == 0 || c.ahead[0] >= c.unlisted); c.gather() {
		if err := c.list(); err != nil {
			return "", err
		}
	}
	if len(c.ahead) == 0 {
		return "", nil
	}
	key := c.ahead[0]
	c.ahead, c.from = c.ahead[1:], key+"\x00"
	return key, nil
}

// gather takes in the keys that the attempt has come by since the last call, the task's own doing included.
func (c *cursor) gather() {
	had := len(c.ahead)
	add := func(key string) {
		if key >= c.from && strings.HasPrefix(key, c.prefix) {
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
		slices.Sort(c.ahead)
		c.ahead = slices.Compact(c.ahead)
	}
}

// list fetches the next page.
func (c *cursor) list() error {
	tx := c.tx
	if err := tx.usable(); err != nil {
		return err
	}
	keys, err := tx.store.List(c.prefix, c.unlisted, c.page)
	if err != nil {
		return tx.failRead(err)
	}
	if c.unlisted = ""; len(keys) == c.page {
		c.unlisted = keys[len(keys)-1] + "\x00"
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
