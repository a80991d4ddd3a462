// Package kv is a replicated key-value store in the style of Dynamo and Voldemort. Package runtime builds transactions
// on it, but you can also use it alone.
//
// Get a [Cluster] from [Open] or [Dial], and then a [Client] to read and write. An [Archive] reads the store's past.
//
// The client does the replication. It sends each write to the key's N replicas and waits until W have it on disk, and
// it reads from R. With R+W > N, a read sees every write that was acknowledged before it began. If R and W both exceed
// N/2, each key is linearizable under the default resolver. With smaller quorums a read may be stale, but the replicas
// converge.
//
// Two writes that did not see each other are both kept, as concurrent [Versions]. A read returns them all, together
// with the one value that a [Resolver] picks.
//
// A write that returns an error may still take effect.
//
// If jobs or transactions use the store too, an ordinary client can read one of their writes that is later undone. Set
// [ClientConfig.Committed] to prevent that.
package kv
