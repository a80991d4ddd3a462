package wire

import (
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Memo is what a node keeps for the coordinator, which rebuilds a lost journal from it and from the nodes' marks.
type Memo struct {
	// Serial grows with each one, and begins with its epoch.
	Serial uint64 `json:"serial"`
	// Mark is how far the coordinator had come. The Absent nodes hear of no later one until the rest have a later memo.
	Mark   retrolog.Mark `json:"mark"`
	Absent uint64        `json:"absent"`
	// Cohosted are the nodes that could be lost together with the journal. A horizon that only they have is not yet safe.
	Cohosted   uint64      `json:"cohosted,omitempty"`
	Membership *Membership `json:"membership"`
	// Seal and Floor are described at MaxDelay.
	Seal  hlc.Stamp `json:"seal,omitzero"`
	Floor hlc.Stamp `json:"floor,omitzero"`
	// State is the coordinator's own business.
	State []byte `json:"state"`
}

// FirstSerial returns the least serial of e's memos.
func (e Epoch) FirstSerial() uint64 { return uint64(e) << 32 }

// Epoch returns the one in which m was made.
func (m *Memo) Epoch() Epoch { return Epoch(m.Serial >> 32) }

// Sound reports whether m is absent, or has a sound membership.
func (m *Memo) Sound() bool { return m == nil || m.Membership != nil && m.Membership.Sound() }

// A Place is where a server runs, as far as its cluster file says.
type Place struct {
	Host   string
	Region int
}

// A Caller is a registered client that is waiting to hear of commits.
type Caller struct {
	Addr   transport.Addr
	Origin hlc.Origin
}

// Published tells a client that a horizon from its registration is in the journal, and on the disk of a node on another
// host. By way of the coordinator, the news would take a round trip longer.
type Published struct {
	Origin  hlc.Origin
	Horizon hlc.Stamp
}

// A Recall comes from a coordinator that is starting. The node obeys no epoch before Epoch from now on.
type Recall struct {
	Epoch Epoch
	// Lagging, if set, is the mark of a node that lacks some rollbacks.
	Lagging *retrolog.Mark
}

// A Recollection answers a Recall, with what the node has on disk.
type Recollection struct {
	Recall
	// Obeyed is the latest epoch that it had heard of.
	Obeyed Epoch
	Memo   *Memo
	Mark   retrolog.Mark
	// Tentative is as in retrolog.Extent.
	Tentative hlc.Stamp
	// Undone has all that was undone since Lagging, or is nil if the log does not go back so far.
	Undone *retrolog.Undo
}

func (*Recall) Kind() transport.Kind       { return KindRecall }
func (*Recollection) Kind() transport.Kind { return KindRecollection }
func (*Published) Kind() transport.Kind    { return KindPublished }
