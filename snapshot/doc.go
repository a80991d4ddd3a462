// Package snapshot stores one node's data so that writes can be undone and past states can be read. It keeps the
// present in a Pebble database, and the history in a retrolog.
//
// Users of Mulligan need not use this package, and read snapshots through kv.Archive instead. Only [Kept], [Moment],
// [Fate], [Method] and [ErrName] appear in the results of other packages.
//
// In a [Store], each key shows exactly what its surviving writes add up to, in whatever order the writes and undos
// arrived, and however often. An undone write never returns. After a crash, even in the middle of a swap of its data
// directory, the store opens as it was at some moment no earlier than its last Sync.
//
// A [View] is the store at any [Moment] in the window. As in Retroscope, it consists of a base that is cheap to hold
// still, and a patch from the log for the keys that differ. Making a view never blocks a write. [Store.Keep] saves one
// under a name, so that it outlives the window and shares unchanged files with the store.
//
// Before the caller moves the horizon past a tentative write, it must give the store either that write or its undo.
package snapshot
