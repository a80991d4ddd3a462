package wire

import "github.com/mulligan-kv/mulligan/snapshot"

// An Admin asks for one of: a snapshot to be kept, one to be dropped, a key's history. If
// none is set it asks for the node's Standing.
type Admin struct {
	ID            uint64
	Keep          *snapshot.Kept
	Drop, History string
}
