// Package snapshot keeps one replica's data in a form that can be taken back: a
// Pebble database for the present, and a retrolog for how it came about.
//
// A [Store] promises that each key shows exactly what its surviving writes amount to,
// in whatever order writes and undos arrived and however often. An undone write never
// returns. After a crash, even in the middle of a swap of its data directory, the store
// opens as it was at some moment no earlier than its last Sync.
//
// A [View] is the store at any [Moment] in the window, made as Retroscope makes them: a
// base that is cheap to hold still, and a patch from the log for the keys that differ.
// Making one never blocks a write. [Store.Keep] saves one under a name, where it
// outlives the window and shares unchanged files with the store.
//
// Before it moves the horizon past a tentative write, the caller owes the store either
// that write or its undo.
package snapshot
