package coordinator

import (
	"maps"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A durability is what the nodes themselves have said of one engine's attempts. Nothing is sent again if it
// is lost, as the client's own word follows.
type durability struct {
	awaited []awaited // in stamp order
	onDisk  map[hlc.Stamp]quorum.Set
}

type awaited struct {
	stamp    hlc.Stamp
	replicas quorum.Set
}

func (d *durability) expect(attempts []protocol.AttemptReport) {
	for i := range attempts {
		d.awaited = append(d.awaited, awaited{attempts[i].Stamp, attempts[i].Replicas})
	}
}

func (d *durability) hear(node int, stamps []hlc.Stamp) {
	if d.onDisk == nil {
		d.onDisk = map[hlc.Stamp]quorum.Set{}
	}
	for _, stamp := range stamps {
		d.onDisk[stamp] |= quorum.Only(node)
	}
}

// extend returns how far the client is synced, given how far it was and its bound.
func (d *durability) extend(synced, bound hlc.Stamp, absent quorum.Set) hlc.Stamp {
	for ; len(d.awaited) > 0; d.awaited = d.awaited[1:] {
		if a := d.awaited[0]; a.stamp.After(synced) && a.replicas&^d.onDisk[a.stamp]&^absent != 0 {
			bound = hlc.Min(bound, a.stamp.Prev())
			break
		}
	}
	if synced = hlc.Max(synced, bound); len(d.onDisk) > 2*len(d.awaited) {
		maps.DeleteFunc(d.onDisk, func(s hlc.Stamp, _ quorum.Set) bool { return !s.After(synced) })
	}
	return synced
}
