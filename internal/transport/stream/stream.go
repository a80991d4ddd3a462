// Package stream delivers items in order and once each, over messages that may be
// lost, repeated or overtaken. The receiver only counts what it has, and says so.
package stream

import (
	"slices"
	"time"
)

// A Sender goes back to the first unacknowledged item when acknowledgements stop.
// The zero value is an empty stream.
type Sender[T any] struct {
	acked   uint64
	unacked []T
	sent    int       // how many of unacked are on their way
	since   time.Time // when the wait for the next acknowledgement began
}

// From returns a stream whose receiver has count items already.
func From[T any](count uint64) Sender[T] { return Sender[T]{acked: count} }

// Push adds an item.
func (s *Sender[T]) Push(item T) { s.unacked = append(s.unacked, item) }

// Pushed returns how many items there have been.
func (s *Sender[T]) Pushed() uint64 { return s.acked + uint64(len(s.unacked)) }

// Acked returns how many items the receiver is known to have.
func (s *Sender[T]) Acked() uint64 { return s.acked }

// Unacked returns the other items, which must not be changed.
func (s *Sender[T]) Unacked() []T { return s.unacked }

// Next returns what to send now. It always reaches the end of the stream.
func (s *Sender[T]) Next(now time.Time, retryTimeout time.Duration) Stretch[T] {
	if s.sent == 0 || now.Sub(s.since).Abs() >= retryTimeout {
		s.sent, s.since = 0, now
	}
	from := s.sent
	s.sent = len(s.unacked)
	return Stretch[T]{s.acked + uint64(from), slices.Clip(s.unacked[from:])}
}

// Ack notes that the receiver has count items.
func (s *Sender[T]) Ack(count uint64, now time.Time) {
	if count <= s.acked || count > s.Pushed() {
		return
	}
	// Messages on their way share the slice, so it is never cleared or reused.
	n := int(count - s.acked)
	s.acked, s.unacked, s.sent, s.since = count, s.unacked[n:], max(s.sent-n, 0), now
}

// A Stretch is the part of a stream that one message carries.
type Stretch[T any] struct {
	// After is how many items come before these.
	After uint64
	Items []T
}

// News returns the items that are new to a receiver which has count of them. It is
// false if some in between are missing.
func (s Stretch[T]) News(count uint64) (_ []T, ok bool) {
	if s.After > count {
		return nil, false
	}
	return s.Items[min(count-s.After, uint64(len(s.Items))):], true
}

// Split passes pieces of s to send until the rest is at most limit in size, or is one item, and returns that rest.
func (s Stretch[T]) Split(limit int, sizeOf func(*T) int, send func(Stretch[T])) Stretch[T] {
	items, start, size := s.Items, 0, 0
	for i := 0; len(items) > 1 && i < len(items); i++ {
		own := sizeOf(&items[i])
		if size += own; size > limit && i > start {
			send(Stretch[T]{s.After + uint64(start), items[start:i]})
			start, size = i, own
		}
	}
	return Stretch[T]{s.After + uint64(start), items[start:]}
}
