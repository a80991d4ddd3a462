package node

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// Writes are logged as they arrive and replayed in stamp order, so a replay's first page takes all of its part of the
// log. The rest is parked for the pages that follow. One that finds nothing parked reads the log again.

// replays are those that are between two pages, the longest parked first.
type replays struct {
	mu     sync.Mutex
	parked []parkedReplay
}

type parkedReplay struct {
	id     uint64
	writes []snapshot.Write
	since  time.Time
}

const maxReplays = 4

// replay answers r with a page, if the node is whole from start to end.
func (n *Node) replay(r *wire.Replay) (_ *wire.Reply, err error) {
	n.viewing.RLock()
	defer n.viewing.RUnlock()
	ring := n.ring.Load()
	if n.incomplete.Load() {
		return nil, wire.ErrBehind
	} else if r.Membership < ring.Membership.Version {
		return nil, wire.ErrMoving
	}
	writes := n.inspector.replays.unpark(r.ID)
	if writes == nil {
		selected := wanted(r)
		writes, err = n.store.Writes(r.After, r.Through, func(key string, stamp hlc.Stamp) bool {
			return selected(key, stamp) && (r.Membership > ring.Membership.Version || ring.Current(n.id, key, n.fabric.Replicas))
		})
	}
	if n.incomplete.Load() {
		return nil, wire.ErrBehind
	} else if err != nil {
		return nil, err
	}
	next, sent := slices.BinarySearchFunc(writes, snapshot.Write{Stamp: r.LastStamp, Key: r.LastKey}, snapshot.Write.Compare)
	if sent {
		next++
	}
	page, size := &wire.Reply{}, 0
	for _, w := range writes[next:] {
		if page.More = len(page.Keys) == pageKeys || size >= pageBytes; page.More {
			n.inspector.replays.park(r.ID, writes)
			break
		}
		page.Keys, page.Values = append(page.Keys, w.Key), append(page.Values, retrolog.Versions{{Stamp: w.Stamp, Value: w.Value}})
		size += len(w.Key) + len(w.Value)
	}
	return page, nil
}

func wanted(r *wire.Replay) func(key string, stamp hlc.Stamp) bool {
	stamps := map[hlc.Stamp]bool{}
	for _, s := range r.Stamps {
		stamps[s] = true
	}
	return func(key string, stamp hlc.Stamp) bool {
		return (len(stamps) == 0 || stamps[stamp]) && slices.ContainsFunc(r.Prefixes, func(prefix string) bool {
			return strings.HasPrefix(key, prefix) && (prefix != "" || key >= wire.FirstUserKey)
		})
	}
}

func (r *replays) park(id uint64, writes []snapshot.Write) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.parked = append(r.parked, parkedReplay{id, writes, time.Now()}); len(r.parked) > maxReplays {
		r.parked = slices.Delete(r.parked, 0, 1)
	}
}

func (r *replays) unpark(id uint64) (writes []snapshot.Write) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.IndexFunc(r.parked, func(p parkedReplay) bool { return p.id == id }); i >= 0 {
		writes = r.parked[i].writes
		r.parked = slices.Delete(r.parked, i, i+1)
	}
	return writes
}

// sweep drops those that were given up.
func (r *replays) sweep() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.parked = slices.DeleteFunc(r.parked, func(p parkedReplay) bool { return time.Since(p.since) > parkedFor })
}
