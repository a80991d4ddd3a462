package runtime

import (
	"time"
)

// An attempt is checked only when it ends, and one that has seen an impossible
// state may never end. So while an attempt runs long, the watchdog reads its keys
// again. If one has moved on, the attempt could not survive, and is given up.
func (c *client) watchdog(stop <-chan struct{}) {
	ticker := time.NewTicker(c.network.Patience())
	defer ticker.Stop()
	var suspect *Tx
	for {
		select {
		case <-stop:
			return
		case <-ticker.C:
		}
		c.mu.Lock()
		tx := c.running
		var keys []string
		if tx != nil && tx == suspect {
			for i := range tx.fetched {
				keys = append(keys, tx.fetched[i].Key)
			}
		}
		c.mu.Unlock()
		if suspect = tx; len(keys) > 0 {
			c.reread(tx, keys)
		}
	}
}

func (c *client) reread(tx *Tx, keys []string) {
	result, err := c.session.Read(tx.ctx, keys, tx.r, 0)
	if err != nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range keys {
		if f := &tx.fetched[i]; f.used.Load() && result.Values[i].Newest().Stamp != f.Version {
			tx.cancel(errDoomed)
		}
	}
}
