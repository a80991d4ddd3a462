package quorum

import (
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A key's keepers since a stamp are the nodes that have been its replicas for all that time. Only they have its history.

// MovesSince counts the times that keys have moved since a stamp.
func (r *Ring) MovesSince(since hlc.Stamp) (moves int) {
	for _, tenure := range r.Membership.Past {
		if since.Before(tenure.Until) {
			moves++
		}
	}
	return moves
}

func (r *Ring) keepers(partition uint64, n int, since hlc.Stamp) Set {
	nodes := r.read.first(partition, n)
	for i, tenure := range r.Membership.Past {
		if since.Before(tenure.Until) {
			nodes &= r.past[i]().first(partition, n)
		}
	}
	return nodes
}

// everyoneKeepsAll reports whether every node is a keeper of every key.
func (r *Ring) everyoneKeepsAll(n int, since hlc.Stamp) bool {
	return n >= r.Nodes() && r.MovesSince(since) == 0
}

// Owner returns the first of some nodes that is a keeper of key, or -1.
func (r *Ring) Owner(key string, n int, since hlc.Stamp, nodes []uint8) int {
	keepers := r.Everyone()
	if !r.everyoneKeepsAll(n, since) {
		keepers = r.keepers(partitionOf(key), n, since)
	}
	return firstIn(keepers, nodes)
}

func firstIn(set Set, nodes []uint8) int {
	for _, node := range nodes {
		if set.Has(int(node)) {
			return int(node)
		}
	}
	return -1
}

// Owners returns those of some nodes that are the [Ring.Owner] of any key, in the same order. It reports whether every key has one.
func (r *Ring) Owners(n int, since hlc.Stamp, nodes []uint8) (_ []uint8, complete bool) {
	if r.everyoneKeepsAll(n, since) {
		return nodes[:min(1, len(nodes))], len(nodes) > 0
	}
	var owners Set
	complete = true
	for partition := range uint64(partitions) {
		if owner := firstIn(r.keepers(partition, n, since), nodes); owner >= 0 {
			owners |= Only(owner)
		} else {
			complete = false
		}
	}
	return slices.DeleteFunc(slices.Clone(nodes), func(node uint8) bool { return !owners.Has(int(node)) }), complete
}
