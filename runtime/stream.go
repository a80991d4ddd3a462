package runtime

import (
	"slices"
	"time"
)

// A stream delivers items in order and once each, over messages that may be lost,
// repeated or overtaken. This is its sending end, which goes back to the first
// unacknowledged item when acknowledgements stop.
type stream[T any] struct {
	acked   uint64 // how many items the receiver has
	unacked []T
	sent    int       // how many of unacked are on their way
	since   time.Time // when the wait for the next acknowledgement began
}

// A stretch is the part of a stream that one message carries.
type stretch[T any] struct {
	// After is how many items come before these.
	After uint64
	Items []T
}

func (s *stream[T]) push(item T) { s.unacked = append(s.unacked, item) }

// pushed returns how many items there have been.
func (s *stream[T]) pushed() uint64 { return s.acked + uint64(len(s.unacked)) }

// next returns what to send now. It always reaches the end of the stream.
func (s *stream[T]) next(now time.Time, patience time.Duration) stretch[T] {
	if s.sent == 0 || now.Sub(s.since) >= patience {
		s.sent, s.since = 0, now
	}
	from := s.sent
	s.sent = len(s.unacked)
	return stretch[T]{s.acked + uint64(from), slices.Clip(s.unacked[from:])}
}

// ack notes that the receiver has count items.
func (s *stream[T]) ack(count uint64, now time.Time) {
	if count <= s.acked || count > s.pushed() {
		return
	}
	// Messages on their way share the slice, so it is never cleared or reused.
	n := int(count - s.acked)
	s.acked, s.unacked, s.sent, s.since = count, s.unacked[n:], max(s.sent-n, 0), now
}

// news returns the items that are new to a receiver which has count of them. It is
// false if some in between are missing.
func (s stretch[T]) news(count uint64) (_ []T, ok bool) {
	if s.After > count {
		return nil, false
	}
	return s.Items[min(count-s.After, uint64(len(s.Items))):], true
}
