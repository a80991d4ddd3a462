package wire

import (
	"strings"

	"github.com/mulligan-kv/mulligan/snapshot"
)

// An Admin asks for one of: a snapshot to be kept, one to be dropped, a key's history. If
// none is set it asks for the node's Standing.
type Admin struct {
	ID   uint64
	Keep *snapshot.Kept
	// From, if set, has a bit for each node that keeps that snapshot. A node that lacks it
	// copies it from them, and does not make it from its own window.
	From uint64
	// Original, if set, is the name that it has on those nodes.
	Original      string
	Drop, History string
	// Only, if set, is the snapshot that Drop means. The node spares any other of that name,
	// and refuses this one from then on.
	Only *snapshot.Kept
}

// PinPrefix begins the name under which a restore holds its target while it works.
const PinPrefix = "target-of-before-restore-"

// IsPin reports whether name is such a name.
func IsPin(name string) bool { return strings.HasPrefix(name, PinPrefix) }
