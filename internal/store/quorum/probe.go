package quorum

import (
	"cmp"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A bulky write that is overdue is far more often slow than lost, and a second copy only makes its node slower. So the
// session sends a probe after it instead: an empty request with Barrier set. A node answers in order of arrival, so if
// the probe is answered and the write is not, then the write or its answer was lost. Only then is the write sent again.
// A probe that overtakes the write costs one needless copy, which is harmless.
//
// A timeout that grows with the size was turned down. It has to guess the speed of the link and of the disk, and a safe
// guess leaves a lost write waiting for seconds.

// bulkyBytes is the size from which a second copy costs more than the round trip of a probe.
const bulkyBytes = 16 << 10

// probeMark is set in the ID of a probe. The session thus keeps no record of its probes, and an answer counts however late it is.
const probeMark = 1 << 63

func isProbe(id uint64) bool { return id&probeMark != 0 }

// probe sends node a probe, unless it has just been sent one. One probe covers all the writes before it.
func (s *Session) probe(node int) {
	if time.Since(s.probed[node]) < s.round()/4 {
		return
	}
	s.probed[node] = time.Now()
	s.lastID++
	probe := &wire.Request{ID: s.lastID | probeMark, Epoch: s.epoch, Membership: s.ring.Membership.Version, Barrier: true}
	s.send(transport.Node(node), probe)
}

// onProbeReply repeats the writes that node should have applied before the probe.
func (s *Session) onProbeReply(node int, reply *wire.Reply) {
	if reply.Refusal == nil {
		s.repeatLost(node, reply.ID, func(c *Call) Set { return c.applied })
	}
}

// onProbeSynced repeats the writes that node should have synced before the probe. It may have restarted without them.
func (s *Session) onProbeSynced(node int, probe uint64) {
	s.repeatLost(node, probe, func(c *Call) Set { return c.synced })
}

// repeatLost sends node the bulky writes that went out before the probe, and for which node is not among those that have
// answered. The oldest go first, since the link may not take them all, and commits wait for the oldest.
func (s *Session) repeatLost(node int, probe uint64, answered func(*Call) Set) {
	var lost []*Call
	for _, c := range s.writes {
		waiting := c.asked &^ answered(c) &^ s.absent
		if c.bulky && waiting.Has(node) && c.part(node).sentAt < probe&^probeMark {
			lost = append(lost, c)
		}
	}
	slices.SortFunc(lost, func(a, b *Call) int { return cmp.Compare(a.id, b.id) })
	for _, c := range lost {
		c.sent = time.Now()
		s.sendPart(c, c.part(node))
	}
}
