// Package snapshot keeps one replica's data in a form that can be taken back: a
// Pebble database for the present, and a retrolog for how it came about.
//
// A [Store] promises that each key shows exactly what its surviving writes
// amount to, in whatever order writes and undos arrived and however often. An
// undone write never returns. After a crash the store opens as it was at some
// moment no earlier than its last Sync.
//
// Before it moves the horizon past a tentative write, the caller owes the store
// either that write or its undo.
package snapshot
