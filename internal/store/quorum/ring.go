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

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// MaxNodes is the size of the largest cluster: a Set is one machine word.
const MaxNodes = 64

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

// A Ring places keys on nodes by consistent hashing. A key belongs to one of a
// fixed number of partitions, and a partition to the nodes that follow it on the
// ring.
type Ring struct {
	nodes int
	// preference lists every node for each partition; a client that wants N
	// replicas takes the first N.
	preference [partitions][]uint8
}

// NewRing returns the ring of a cluster of 1 to MaxNodes nodes. The placement gives each a zone below MaxNodes: its
// region when the cluster was made.
func NewRing(placement []int) *Ring {
	nodes := len(placement)
	type point struct {
		at   uint64
		node uint8
	}
	var points []point
	for node := range nodes {
		for i := range pointsPerNode {
			points = append(points, point{xxhash.Sum64String(fmt.Sprintf("node %d point %d", node, i)), uint8(node)})
		}
	}
	slices.SortFunc(points, func(a, b point) int { return cmp.Compare(a.at, b.at) })

	r := &Ring{nodes: nodes}
	for p := range r.preference {
		start, _ := slices.BinarySearchFunc(points, uint64(p)*(1<<64/partitions), func(a point, at uint64) int { return cmp.Compare(a.at, at) })
		var clockwise []uint8
		for i, met := start, Set(0); len(clockwise) < nodes; i++ {
			if node := points[i%len(points)].node; !met.Has(int(node)) {
				clockwise, met = append(clockwise, node), met|Only(int(node))
			}
		}
		r.preference[p] = spread(clockwise, placement)
	}
	return r
}

// spread reorders nodes so that no zone gets a second replica before each has one.
func spread(nodes []uint8, placement []int) []uint8 {
	var met, rank [MaxNodes]int
	for _, node := range nodes {
		rank[node] = met[placement[node]]
		met[placement[node]]++
	}
	slices.SortStableFunc(nodes, func(a, b uint8) int { return cmp.Compare(rank[a], rank[b]) })
	return nodes
}

// Nodes returns the number of nodes.
func (r *Ring) Nodes() int { return r.nodes }

// Everyone returns the set of all nodes.
func (r *Ring) Everyone() Set { return Set(1)<<r.nodes - 1 }

// Replicas returns the n nodes that hold key.
func (r *Ring) Replicas(key string, n int) Set {
	if n == r.nodes {
		return r.Everyone()
	}
	key = strings.TrimPrefix(key, wire.LockPrefix)
	var s Set
	for _, node := range r.preference[xxhash.Sum64String(key)%partitions][:n] {
		s |= Only(int(node))
	}
	return s
}
