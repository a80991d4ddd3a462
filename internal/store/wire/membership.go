package wire

import (
	"errors"
	"math/bits"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// MaxNodes is how many ids there are: a set of nodes is one machine word.
const MaxNodes = 64

// A Membership says which nodes hold the keys. It is never changed. From the nodes A to the nodes B it takes three steps,
// each of which every node present has before the next:
//
//	Read  Also  Copying
//	A     B     true      B takes the new writes too, and copies the old
//	B     A     false     B is read, and A is kept whole for those who have yet to hear
//	B     -     false
//
// A node sends its own to a client that has an older one, and serves that client nothing.
type Membership struct {
	Version uint64   `json:"version"`
	Nodes   []Member `json:"nodes"` // by id
	// A key is read from its replicas among Read, and written to those among Also as well. Each has a bit for a node.
	Read    uint64 `json:"read"`
	Also    uint64 `json:"also,omitempty"`
	Copying bool   `json:"copying,omitempty"`
	// Past has the last few values that Read has had before, oldest first.
	Past []Tenure `json:"past,omitempty"`
}

// A Tenure says which nodes were read before a move. A node that gained a key in it has none of its history up to Until.
// The first of a list may have no nodes, and then stands for those that have been forgotten.
type Tenure struct {
	Read  uint64    `json:"read"`
	Until hlc.Stamp `json:"until"`
}

const maxTenures = 8

// Switch has the other side of a move be read from now on.
func (m *Membership) Switch(until hlc.Stamp) {
	m.Past = append(slices.Clone(m.Past), Tenure{m.Read, until})
	if len(m.Past) > maxTenures {
		m.Past = m.Past[1:]
		m.Past[0].Read = 0
	}
	m.Read, m.Also, m.Copying = m.Also, m.Read, false
}

// A Member is a node that the cluster has, or once had.
type Member struct {
	// Zone is its region's number when it joined.
	Zone int `json:"zone"`
	// One that was Added after the cluster was made brings what the others' files may lack.
	Added   bool   `json:"added,omitempty"`
	Address string `json:"address,omitempty"`
	Region  string `json:"region,omitempty"`
	// Vacant stands for an id that a later one has overtaken.
	Vacant bool `json:"vacant,omitempty"`
}

// Founding returns the membership of a new cluster, whose nodes are in these zones.
func Founding(zones []int) *Membership {
	m := &Membership{Read: 1<<len(zones) - 1}
	for _, zone := range zones {
		m.Nodes = append(m.Nodes, Member{Zone: zone})
	}
	return m
}

// Has reports whether node takes writes.
func (m *Membership) Has(node int) bool { return (m.Read|m.Also)>>node&1 != 0 }

// Left reports whether node has been removed. Its id is never used again.
func (m *Membership) Left(node int) bool {
	return node < len(m.Nodes) && !m.Nodes[node].Vacant && !m.Has(node)
}

// Sound reports whether a coordinator could have made m.
func (m *Membership) Sound() bool {
	return m.Read != 0 && len(m.Nodes) <= MaxNodes && bits.Len64(m.Read|m.Also) <= len(m.Nodes) && (m.Also != 0 || !m.Copying) &&
		!slices.ContainsFunc(m.Nodes, func(n Member) bool { return !n.sound() }) &&
		len(m.Past) <= maxTenures && !slices.ContainsFunc(m.Past, func(t Tenure) bool { return bits.Len64(t.Read) > len(m.Nodes) })
}

func (m Member) sound() bool { return m.Zone >= 0 && m.Zone < MaxNodes }

// ErrMoving is wrapped by the error for what a change of membership has got in the way of.
var ErrMoving = errors.New("keys are moving between nodes, or have just moved; try again")

// An Enlist comes from a node that the coordinator has not spoken to lately. It asks to join, if it is no member.
type Enlist struct{ Member }

// A RemoveNode asks the coordinator to remove a node.
type RemoveNode struct {
	ID   uint64
	Node int
}

// A Move tells how far a change of membership has come.
type Move struct {
	// Leaving are to be removed, and Gaining have yet to finish their copies. Each has a bit for a node.
	Leaving, Gaining uint64
	// Copied counts, by node, the keys that it has copied so far.
	Copied []int64
}

func (*Membership) Kind() transport.Kind { return KindMembership }
func (*Enlist) Kind() transport.Kind     { return KindEnlist }
func (*RemoveNode) Kind() transport.Kind { return KindRemoveNode }
