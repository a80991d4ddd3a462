// Package hlc provides hybrid logical clocks: clocks that follow physical time
// closely, yet order every event after those that caused it.
//
// A [Clock] promises that each reading is above all its earlier readings and
// above every [Time] it has observed, whatever its time source does. It refuses
// to observe a time too far ahead of that source, so one wrong clock cannot
// drag the others along.
//
// The caller owes two things. To stay monotonic across a restart, it stores the
// last time that it made durable use of and hands it back as [Config.Floor]. To
// make a [Stamp] unique, it gives each clock an [Origin] of its own.
package hlc
