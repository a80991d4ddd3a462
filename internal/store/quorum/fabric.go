package quorum

import (
	"cmp"
	"fmt"
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A Fabric is what it takes to reach a cluster, from one process.
type Fabric struct {
	Net transport.Net
	// Map has the servers that the process was told of at its start.
	Map transport.Map
	// Region is where the process is, if it has been told. Otherwise one whose links are Simulated stands in for
	// clients in every region, and any other finds out.
	Region    *int
	Simulated bool
	// Host is that of the process's address, if it is a server with one.
	Host string
	// Self describes the process, if it is a node.
	Self wire.Member
	// Replicas is the cluster's default N.
	Replicas int
	// R and W are its default quorums. Zero means a majority.
	R, W int
	// MaxMessage is the most bytes that the net carries in one message, or zero if it has no limit.
	MaxMessage int

	// OnMembership, if not nil, hears of each ring after the first.
	OnMembership func(*Ring)

	founding *Ring
	ring     *atomic.Pointer[Ring]
	ban      *atomic.Pointer[error]
	meters   *meters
	contacts *contacts
	opened   func(transport.Addr)
}

// NewFabric returns a fabric, which must be closed before net is.
func NewFabric(net transport.Net, servers transport.Map, placement []int, replicas int) *Fabric {
	f := &Fabric{Net: net, Map: servers, Replicas: replicas, ring: new(atomic.Pointer[Ring]), meters: &meters{byRegion: map[int]*distance.Meter{}}}
	f.contacts, f.ban = newContacts(), new(atomic.Pointer[error])
	f.founding = NewRing(wire.Founding(placement))
	f.ring.Store(f.founding)
	return f
}

// Ban notes that the servers refuse the process for good, as they do once its certificate is revoked.
func (f *Fabric) Ban(cause error) { f.ban.Store(&cause) }

// Banned returns the cause given to Ban, or nil. A caller that waits for a server checks it, since a banned process
// never gets an answer.
func (f *Fabric) Banned() error {
	if cause := f.ban.Load(); cause != nil {
		return *cause
	}
	return nil
}

// Founding returns the ring that the cluster was made with.
func (f *Fabric) Founding() *Ring { return f.founding }

// Ring returns the latest that the process has heard of.
func (f *Fabric) Ring() *Ring { return f.ring.Load() }

// Membership returns that ring's.
func (f *Fabric) Membership() *wire.Membership { return f.Ring().Membership }

// Learn takes m in if it is news.
func (f *Fabric) Learn(m *wire.Membership) {
	for old := f.Ring(); m != nil && m.Version > old.Membership.Version && m.Sound(); old = f.Ring() {
		if ring := NewRing(m); f.ring.CompareAndSwap(old, ring) && f.OnMembership != nil {
			f.OnMembership(ring)
		}
	}
}

// RegionOf returns the region of one of the ring's nodes. That of an added one may be beyond those that the Map names.
func (f *Fabric) RegionOf(node int) int {
	if member := f.Membership().Nodes[node]; member.Added {
		return member.Zone
	}
	return f.Map.Nodes[node]
}

// A Process is one of several that a single program stands for.
type Process struct {
	// Region, if not nil, is as in Fabric. Opened, if not nil, hears of each address that the process opens.
	Region *int
	Opened func(transport.Addr)
}

// As returns the fabric as p would have it.
func (f *Fabric) As(p Process) *Fabric {
	own := *f
	own.contacts = newContacts()
	own.Region, own.opened = cmp.Or(p.Region, f.Region), p.Opened
	return &own
}

// Check returns an error unless the cluster can serve quorums r and w of n.
func (f *Fabric) Check(n, r, w int) error {
	switch nodes := f.Ring().Nodes(); {
	case n < 1 || n > nodes:
		return fmt.Errorf("N=%d replicas do not fit on %d nodes", n, nodes) //nolint:staticcheck // N is a name
	case r < 1 || r > n:
		return fmt.Errorf("a read quorum of R=%d is impossible with N=%d replicas; choose R from 1 to %d", r, n, n)
	case w < 1 || w > n:
		return fmt.Errorf("a write quorum of W=%d is impossible with N=%d replicas; choose W from 1 to %d", w, n, n)
	}
	return nil
}
