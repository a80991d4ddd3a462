package client

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
)

// An attempt is checked only when it ends, and one that has seen an impossible
// state may never end. So while an attempt runs long, the watchdog reads its keys
// again. If another task has changed one, the attempt could not survive, and is given up.
func (c *client) watchdog(stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-time.After(c.session.Timing().Patience()):
		}
		var long []*Tx
		c.mu.Lock()
		for _, tx := range c.running {
			if tx.watched.IsZero() {
				tx.watched = time.Now()
			} else {
				long = append(long, tx)
			}
		}
		c.mu.Unlock()
		for _, tx := range long {
			c.inspect(tx, time.Since(tx.watched))
		}
	}
}

// seen returns a running attempt's reads, with a read of nothing for each key that has appeared where it has scanned.
func (c *client) seen(tx *Tx) []monitor.Read {
	c.mu.Lock()
	reads, _ := tx.reads()
	scanned, known := slices.Clone(tx.scanned), map[string]bool{}
	for i := 0; len(scanned) > 0 && i < len(tx.fetched); i++ {
		known[tx.fetched[i].Key] = true
	}
	c.mu.Unlock()
	for _, r := range scanned {
		_ = tx.list(r.Prefix, max(r.Prefix, wire.FirstUserKey), largestPage, func(key string) bool { // the next round tries again
			if r.Has(key) && !known[key] {
				reads = append(reads, monitor.Read{Key: key})
			}
			return r.Has(key)
		})
	}
	return reads
}

func (c *client) inspect(tx *Tx, running time.Duration) {
	reads := c.seen(tx)
	if len(reads) == 0 {
		return
	}
	now, err := c.session.Read(tx.ctx, wire.Request{Reads: keysOf(reads), Bare: true}, tx.r)
	if err != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range reads {
		switch t, stamp := tx.task, now.Values[i].Newest().Stamp; {
		case stamp == reads[i].Version || tx.ctx.Err() != nil:
		case !wire.Plain(stamp) || stamp.Before(reads[i].Version):
			c.lostTo(t, hlc.Max(stamp, reads[i].Version))
			tx.cancel(errDoomed)
		// A plain write is input, which dooms no reader, but it may hide a write that does. So the attempt is
		// given up for one only after a long time, and the next gets four times as long.
		case running > c.session.Timing().Lease()<<(2*t.outdated):
			t.outdated++
			tx.cancel(errDoomed)
		}
	}
}

func keysOf(reads []monitor.Read) []string {
	keys := make([]string, len(reads))
	for i := range reads {
		keys[i] = reads[i].Key
	}
	return keys
}
