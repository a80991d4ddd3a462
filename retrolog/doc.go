// Package retrolog is a node's log of recent changes, with a hybrid logical timestamp on each. It also defines what the
// log holds: the [Versions] of a key, and the entries that add versions, undo them and make them final.
//
// Users of Mulligan need not use this package. Only [Version] and [Versions] appear in the results of package kv. The
// rest is the inside of a node.
//
// An entry of a [Log] is on disk once Sync has returned. A tail that a crash has torn is cut off at the next Open. Any
// other damage is reported as [ErrCorrupt], and never returned as data. The log keeps at least the configured window,
// unless its size limit forbids that, and always keeps every write above the horizon. A [Reader] finds one key's
// changes through an index, so the size of the log does not matter.
//
// The caller must append entries in the order in which it applied them, each with a later time than the last. It must
// also make the effect of old entries durable elsewhere before it lets the log drop them.
package retrolog
