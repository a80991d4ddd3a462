package node

import "context"

// AfterFailure calls f, on a goroutine of its own, if ever the node's disk fails.
func (n *Node) AfterFailure(f func()) { context.AfterFunc(n.sound, f) }

// A diskError comes from the node's own files, and so breaks the node down.
type diskError struct{ error }

func (e diskError) Unwrap() error { return e.error }
