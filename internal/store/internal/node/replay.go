package node

import (
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// replay answers r with a page, if the node is whole from start to end.
func (n *Node) replay(r *wire.Replay) (*wire.Reply, error) {
	n.viewing.RLock()
	defer n.viewing.RUnlock()
	ring := n.ring.Load()
	if n.incomplete.Load() {
		return nil, wire.ErrBehind
	} else if r.Membership < ring.Membership.Version {
		return nil, wire.ErrMoving
	}
	selected := wanted(r)
	last := snapshot.Write{Stamp: r.LastStamp, Key: r.LastKey}
	writes, more, err := n.store.WritesAfter(last, pageSize(r.Bytes), r.After, r.Through, func(key string, stamp hlc.Stamp) bool {
		return selected(key, stamp) && (r.Membership > ring.Membership.Version || ring.Current(n.id, key, n.fabric.Replicas))
	})
	if n.incomplete.Load() {
		return nil, wire.ErrBehind
	}
	page := &wire.Reply{More: more}
	for _, w := range writes {
		page.Keys, page.Values = append(page.Keys, w.Key), append(page.Values, retrolog.Versions{{Stamp: w.Stamp, Value: w.Value}})
	}
	return page, err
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
