// Package hlc provides hybrid logical clocks. Such a clock follows physical time closely, yet orders every event after
// the events that caused it.
//
// Users of Mulligan need only [Stamp] and [Time], which say when something was committed. The clocks, vectors and
// intervals are for the store and its monitors.
//
// Each reading of a [Clock] is above all its earlier readings, and above every Time that it has observed, whatever its
// time source does. It refuses to observe a time that is too far ahead of that source, so one wrong clock cannot drag
// the others along.
//
// To keep a Clock monotonic across a restart, store the last time that you made durable use of, and pass it as
// [Config.Floor]. To make stamps unique, give each clock its own [Origin].
package hlc
