// Package retrolog keeps a node's windowed, HLC-stamped change log, and defines
// what is in it: the [Versions] of a key, and the entries that add versions,
// undo them and make them final.
//
// A [Log] promises that an entry is on disk once Sync has returned, that a tail
// torn by a crash is cut at the next Open, and that any other damage is reported
// as [ErrCorrupt], never returned as data. It keeps at least the configured
// window unless its size limit forbids, and whatever the limits it keeps every
// write above the horizon. A [Reader] finds one key's changes through an index, whatever the size of the log.
//
// The caller owes entries in the order in which it applied them, each with a
// time above the last, and must have made the effect of old entries durable
// elsewhere before it lets the log drop them.
package retrolog
