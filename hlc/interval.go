package hlc

import "time"

// An Interval is a stretch of one process's life, from the event at Start up to
// but without the event at End. While it lasts, End is nil.
type Interval struct {
	Process    int
	Start, End Vector
}

// An Order is how one interval stands to another.
type Order uint8

// The orders.
const (
	// Overlaps: neither had ended, for all the other knew, when the other began.
	Overlaps Order = iota
	// Uncertain: the vectors put one first, but by less than epsilon.
	Uncertain
	Precedes
	Follows
)

// Concurrent reports whether the intervals may have had a moment in common. The
// uncertain case counts, so that no violation is missed.
func (o Order) Concurrent() bool { return o == Overlaps || o == Uncertain }

// Compare orders a against b, for clocks that agree to within epsilon. An interval
// without an End is taken to outlast the other's Start.
func (a Interval) Compare(b Interval, epsilon time.Duration) Order {
	first, second, order := a, b, Precedes
	if !a.endsBy(b.Start) {
		if !b.endsBy(a.Start) {
			return Overlaps
		}
		first, second, order = b, a, Follows
	}
	gap := second.Start.At(second.Process).Sub(first.End.At(first.Process))
	if epsilon != Infinite && a.Process != b.Process && gap < epsilon {
		return Uncertain
	}
	return order
}

func (a Interval) endsBy(v Vector) bool { return a.End != nil && a.End.Within(v) }
