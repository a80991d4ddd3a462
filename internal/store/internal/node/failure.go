package node

import "context"

// AfterFailure calls f, on a goroutine of its own, if ever the node's disk fails.
func (n *Node) AfterFailure(f func()) { context.AfterFunc(n.sound, f) }
