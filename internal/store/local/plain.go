package local

import (
	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// plainWrites remembers those that a watcher has lately yielded. A plain write can be late at one replica and in time at another,
// so without this a watcher that moves between the two could yield it twice, never, or after a newer one.
type plainWrites struct {
	// It knows of every one that was written after since.
	since  hlc.Stamp
	newest map[uint64]hlc.Stamp // by the key's hash
	order  []plainWrite
}

type plainWrite struct {
	key     uint64 // its hash
	written hlc.Stamp
}

const (
	plainWritesKept = 1 << 14
	plainWritesLast = 2 * wire.MaxDelay
)

// covers reports whether w is a plain write, and its key has had that or a newer one.
func (p *plainWrites) covers(w snapshot.Write) bool {
	return wire.Plain(w.Written()) && !w.Written().After(p.newest[xxhash.Sum64String(w.Key)])
}

// add notes that w is being yielded.
func (p *plainWrites) add(w snapshot.Write) {
	if !wire.Plain(w.Written()) {
		return
	}
	if p.newest == nil {
		p.newest = map[uint64]hlc.Stamp{}
	}
	key := xxhash.Sum64String(w.Key)
	p.newest[key], p.order = w.Written(), append(p.order, plainWrite{key, w.Written()})
}

// forgetBefore drops the writes from long before cursor, and the oldest if there are too many.
func (p *plainWrites) forgetBefore(cursor hlc.Stamp) {
	p.since = hlc.Max(p.since, hlc.EndOf(cursor.Time.Add(-plainWritesLast)))
	for len(p.order) > plainWritesKept || len(p.order) > 0 && !p.order[0].written.After(p.since) {
		oldest := p.order[0]
		if p.newest[oldest.key] == oldest.written {
			delete(p.newest, oldest.key)
		}
		p.since, p.order = hlc.Max(p.since, oldest.written), p.order[1:]
	}
}
