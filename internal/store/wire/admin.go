package wire

import (
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// An Admin asks for one of: a snapshot to be kept, one to be dropped, a key's history, a page of
// a replay or of what a node has missed. If none is set it asks for the node's Standing.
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
	Only   *snapshot.Kept
	Replay *Replay
	Missed *Missed
}

// A Missed asks for the next page of the writes that Node missed in an absence. From is the last page's Next, or zero.
type Missed struct {
	snapshot.Absence
	Node       int
	Membership uint64 // as in Request
	From       uint64
}

// A Replay asks for the writes that Through has after a stamp, in order of stamp and key. The reply is a page as of a
// [Scan], with one version to a key.
type Replay struct {
	Membership uint64 // as in Request
	After      hlc.Stamp
	Through    snapshot.Moment
	// A write's key must have one of Prefixes, of which the empty one takes in no reserved key. If there
	// are Stamps, it must have one of those.
	Prefixes []string
	Stamps   []hlc.Stamp
	// The page before ended with this write.
	LastStamp hlc.Stamp
	LastKey   string
	Bytes     int // as in Scan
}

// PinPrefix begins the name under which a restore holds its target while it works.
const PinPrefix = "target-of-before-restore-"

// IsPin reports whether name is such a name.
func IsPin(name string) bool { return strings.HasPrefix(name, PinPrefix) }
