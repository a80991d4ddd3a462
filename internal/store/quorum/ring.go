// Package quorum is the machinery of client-side replication that kv's clients
// and the runtime's share: which nodes hold a key, and how a request reaches
// enough of them.
package quorum

import (
	"cmp"
	"fmt"
	"iter"
	"math/bits"
	"slices"
	"strings"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// MaxNodes is the size of the largest cluster.
const MaxNodes = wire.MaxNodes

// Stored data depends on these two, and on the hashes below.
const (
	partitions    = 1024
	pointsPerNode = 64
)

// A Set is a set of nodes.
type Set uint64

// Only returns the set of one node.
func Only(node int) Set { return 1 << node }

// Has reports whether node is in s.
func (s Set) Has(node int) bool { return s&Only(node) != 0 }

// Len returns the number of nodes in s.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// All yields the nodes of s in order.
func (s Set) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for ; s != 0 && yield(bits.TrailingZeros64(uint64(s))); s &= s - 1 {
		}
	}
}

// A Ring places keys on the nodes of one membership, by consistent hashing. A key belongs to one of a
// fixed number of partitions, and a partition to the nodes that follow it on the ring.
type Ring struct {
	Membership *wire.Membership
	read, also *preferences          // also is nil unless keys are moving
	past       []func() *preferences // one for each of the membership's tenures
}

// preferences list some nodes for each partition; a client that wants N replicas takes the first N.
type preferences [partitions][]uint8

// NewRing returns the ring of a sound membership.
func NewRing(m *wire.Membership) *Ring {
	r := &Ring{Membership: m, read: prefer(Set(m.Read), m.Nodes)}
	if r.Moving() {
		r.also = prefer(Set(m.Also), m.Nodes)
	}
	for _, tenure := range m.Past {
		r.past = append(r.past, sync.OnceValue(func() *preferences { return prefer(Set(tenure.Read), m.Nodes) }))
	}
	return r
}

func prefer(nodes Set, members []wire.Member) *preferences {
	type point struct {
		at   uint64
		node uint8
	}
	var points []point
	for node := range nodes.All() {
		for i := range pointsPerNode {
			points = append(points, point{xxhash.Sum64String(fmt.Sprintf("node %d point %d", node, i)), uint8(node)})
		}
	}
	slices.SortFunc(points, func(a, b point) int { return cmp.Compare(a.at, b.at) })

	var all preferences
	for p := range all {
		start, _ := slices.BinarySearchFunc(points, uint64(p)*(1<<64/partitions), func(a point, at uint64) int { return cmp.Compare(a.at, at) })
		var clockwise []uint8
		for i, met := start, Set(0); met != nodes; i++ {
			if node := points[i%len(points)].node; !met.Has(int(node)) {
				clockwise, met = append(clockwise, node), met|Only(int(node))
			}
		}
		all[p] = spread(clockwise, members)
	}
	return &all
}

// spread reorders nodes so that no zone gets a second replica before each has one.
func spread(nodes []uint8, members []wire.Member) []uint8 {
	var met, rank [MaxNodes]int
	for _, node := range nodes {
		rank[node] = met[members[node].Zone]
		met[members[node].Zone]++
	}
	slices.SortStableFunc(nodes, func(a, b uint8) int { return cmp.Compare(rank[a], rank[b]) })
	return nodes
}

func (p *preferences) first(partition uint64, n int) (s Set) {
	nodes := p[partition]
	for _, node := range nodes[:min(n, len(nodes))] {
		s |= Only(int(node))
	}
	return s
}

func partitionOf(key string) uint64 {
	return xxhash.Sum64String(strings.TrimPrefix(key, wire.LockPrefix)) % partitions
}

// Nodes returns the number of nodes that are read.
func (r *Ring) Nodes() int { return r.Everyone().Len() }

// Everyone returns the nodes that are read.
func (r *Ring) Everyone() Set { return Set(r.Membership.Read) }

// Written returns those and the nodes that are coming or going.
func (r *Ring) Written() Set { return Set(r.Membership.Read | r.Membership.Also) }

// Moving reports whether the membership is changing.
func (r *Ring) Moving() bool { return r.Membership.Also != 0 }

// Replicas returns the n nodes that key is read from.
func (r *Ring) Replicas(key string, n int) Set {
	if n >= r.Nodes() {
		return r.Everyone()
	}
	return r.read.first(partitionOf(key), n)
}

// Also returns the n nodes that hold key on the other side of a move, or none.
func (r *Ring) Also(key string, n int) Set {
	if !r.Moving() {
		return 0
	}
	return r.also.first(partitionOf(key), n)
}

// Current reports whether node's copy of key is kept up to date. Any other is one that it has given up, or that a client with a
// larger N left there.
func (r *Ring) Current(node int, key string, n int) bool { return r.Replicas(key, n).Has(node) }

// Gaining returns the nodes that have keys to copy.
func (r *Ring) Gaining(n int) (nodes Set) {
	for p := uint64(0); p < partitions && r.Membership.Copying; p++ {
		nodes |= r.also.first(p, n) &^ r.read.first(p, n)
	}
	return nodes
}

// Covers reports whether nodes are sure to include one of the n replicas of every key.
func (r *Ring) Covers(nodes Set, n int) bool { return (r.Everyone() &^ nodes).Len() < n }
