package node

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A committed read shows no write that may yet be undone, and lacks none that a caller had been told of before it began. Every
// serving replica has such a write, but may not know yet that it has committed. So a key that has no write beyond the frontier is
// answered at once, and any other once the frontier has passed that write, or is known to be current.

// newestTask returns the highest stamp that a task has given any of values.
func newestTask(values []retrolog.Versions) (newest hlc.Stamp) {
	for _, versions := range values {
		for i := range versions {
			if !wire.Plain(versions[i].Stamp) {
				newest = hlc.Max(newest, versions[i].Stamp)
			}
		}
	}
	return newest
}

// leaveCommitted has values show only what is committed. They are those of keys, as they stood when the frontier was at least at before.
func (n *Node) leaveCommitted(keys []string, values []retrolog.Versions, before hlc.Stamp) error {
	open, began := newestTask(values), time.Now()
	if !open.After(before) {
		return nil
	}
	if _, known := n.awaitFrontier(func(r reach) bool { return !r.stamp.Before(open) || r.current.After(began) }); !known {
		return wire.ErrBehind
	}
	for i, key := range keys {
		if !newestTask(values[i : i+1]).After(before) {
			continue
		}
		var err error
		if values[i], err = n.store.Final(key); err != nil {
			return err
		}
	}
	if !n.isWhole() {
		return wire.ErrBehind
	}
	return n.reachStamp(newestTask(values))
}
