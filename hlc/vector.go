package hlc

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"
)

// Infinite is the epsilon of clocks that are not known to agree at all. A hybrid
// vector clock with it is a plain vector clock.
const Infinite time.Duration = math.MaxInt64

// A Vector is a reading of a hybrid vector clock: for each process, the latest of
// its times that is known. A missing entry is zero. A Vector is never changed in
// place, so it may be shared freely.
type Vector []Time

// At returns the entry of one process.
func (v Vector) At(process int) Time {
	if process < len(v) {
		return v[process]
	}
	return 0
}

// Within reports whether w knows all that v does.
func (v Vector) Within(w Vector) bool {
	for i, t := range v {
		if t > w.At(i) {
			return false
		}
	}
	return true
}

// Merge returns a vector that knows all that v or w does.
func (v Vector) Merge(w Vector) Vector {
	switch {
	case w.Within(v):
		return v
	case v.Within(w):
		return w
	}
	return v.join(w, 0)
}

// join returns a new vector of at least n entries.
func (v Vector) join(w Vector, n int) Vector {
	joined := make(Vector, max(len(v), len(w), n))
	for i := range joined {
		joined[i] = max(v.At(i), w.At(i))
	}
	return joined
}

// Bounded returns v with what a process may assume when clocks agree to within
// epsilon: that no other is further behind it than that.
func (v Vector) Bounded(process int, epsilon time.Duration) Vector {
	if epsilon == Infinite {
		return v
	}
	return v.Merge(slices.Repeat(Vector{v.At(process).Add(-epsilon)}, len(v)))
}

// The compact encoding spends one bit on an entry that is at the floor, as most are
// under a finite epsilon:
//
//	count  floor  bitmap of the entries above the floor  each one's height above it
//
// All but the bitmap are unsigned varints.

// AppendBinary implements [encoding.BinaryAppender]. It never fails.
func (v Vector) AppendBinary(b []byte) ([]byte, error) {
	b = binary.AppendUvarint(b, uint64(len(v)))
	if len(v) == 0 {
		return b, nil
	}
	floor := slices.Min(v)
	b = binary.AppendUvarint(b, uint64(floor))
	bitmap := len(b)
	b = append(b, make([]byte, (len(v)+7)/8)...)
	for i, t := range v {
		if t > floor {
			b[bitmap+i/8] |= 1 << (i % 8)
			b = binary.AppendUvarint(b, uint64(t-floor))
		}
	}
	return b, nil
}

var errMalformedVector = errors.New("malformed vector clock")

// UnmarshalBinary implements [encoding.BinaryUnmarshaler].
func (v *Vector) UnmarshalBinary(b []byte) error {
	ok := true
	next := func() uint64 {
		n, size := binary.Uvarint(b)
		ok, b = ok && size > 0, b[max(size, 0):]
		return n
	}
	var decoded Vector
	if count := next(); count > 0 {
		floor := Time(next())
		if count > 8*uint64(len(b)) {
			return errMalformedVector
		}
		bitmap := b[:(count+7)/8]
		b, decoded = b[len(bitmap):], make(Vector, count)
		for i := range decoded {
			if decoded[i] = floor; bitmap[i/8]&(1<<(i%8)) != 0 {
				decoded[i] += Time(next())
			}
		}
	}
	if !ok || len(b) > 0 {
		return errMalformedVector
	}
	*v = decoded
	return nil
}

// A VectorClock is one process's hybrid vector clock. Its own entry is a hybrid
// logical clock, and so the highest; sorting events by their own entries therefore
// puts every cause before its effects. It is not safe for concurrent use.
type VectorClock struct {
	own       *Clock
	process   int
	processes int
	epsilon   time.Duration
	now       Vector
}

// NewVectorClock returns the clock of one of so many processes, whose physical
// clocks agree to within epsilon.
func NewVectorClock(own *Clock, process, processes int, epsilon time.Duration) *VectorClock {
	return &VectorClock{own: own, process: process, processes: processes, epsilon: epsilon}
}

// Tick returns the time of a new event. If the event is a message's arrival,
// received is the vector that it carried. One that is too far ahead is ignored,
// which can only make ordered events seem concurrent.
func (c *VectorClock) Tick(received Vector) Vector {
	if len(received) > c.processes || len(received) > 0 && c.own.Observe(slices.Max(received)) != nil {
		received = nil
	}
	next := c.now.join(received, c.processes)
	next[c.process] = c.own.Now()
	c.now = next.Bounded(c.process, c.epsilon)
	return c.now
}
