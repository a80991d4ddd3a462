// Package hook is how a store node lets other code watch its data, while knowing
// nothing of what that code looks for.
package hook

import (
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Host is a node, as its hook sees it.
type Host struct {
	ID, Nodes int
	Link      transport.Link
	// Scan visits the node's keys in order from start on, until visit returns false.
	Scan func(start string, visit func(key string, versions retrolog.Versions) bool) error
}

// A Hook watches one node. All its methods but Close are called from the node's
// handler.
type Hook interface {
	// Enter and Leave bracket each event: a request, or an undo. Enter is given the
	// vector that the message carried, and Leave returns the one for the reply.
	Enter(received hlc.Vector)
	Leave() hlc.Vector
	// Changed says, within an event, that a key has another newest version: one just
	// written, or else one that an undo has uncovered.
	Changed(key string, newest retrolog.Version, written bool)
	// Handle gets the messages that the node does not know.
	Handle(from transport.Addr, m transport.Message)
	Close()
}

// A Factory makes a node's hook.
type Factory func(Host) Hook

// New is set, as a program starts, by the package that has a hook. A node calls it on the first
// message that it does not know.
var New Factory
