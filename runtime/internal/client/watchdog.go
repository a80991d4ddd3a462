package client

import (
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
		long := map[*Tx][]monitor.Read{}
		c.mu.Lock()
		for _, tx := range c.running {
			if tx.watched.IsZero() {
				tx.watched = time.Now()
			} else if reads, _ := tx.reads(); len(reads) > 0 {
				long[tx] = reads
			}
		}
		c.mu.Unlock()
		for tx, reads := range long {
			c.inspect(tx, reads, time.Since(tx.watched))
		}
	}
}

func (c *client) inspect(tx *Tx, reads []monitor.Read, running time.Duration) {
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
