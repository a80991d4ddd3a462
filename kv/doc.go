// Package kv is a replicated key-value store in the manner of Dynamo and
// Voldemort. It is usable on its own, without the runtime.
//
// Nodes know nothing of each other's keys: the [Client] does the replication. It
// sends a write to the key's N replicas and waits until W have it on disk, and it
// reads from R. With R+W > N a read sees every write that was acknowledged before
// it began, and if R and W both exceed N/2 each key is linearizable under the
// default resolver. With less a read may be stale, but the replicas converge.
//
// A key's value is a list of [Versions]. Writes that did not see each other are
// all kept, and a read returns them all, with one picked by a [Resolver].
//
// A write that returns an error may still take effect.
//
// Where the runtime's jobs or transactions use the store too, an ordinary client can read a write of theirs that is later
// undone. One with [ClientConfig.Committed] cannot.
package kv
