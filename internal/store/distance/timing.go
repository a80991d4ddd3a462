// Package distance measures the round trips from one place to a cluster's servers, and derives from them every
// timeout, lease, pause and pace. It is the only source of either: nothing is told what delays to expect.
package distance

import "time"

// Timing is how far the servers are. The zero value suits a cluster with no delay.
type Timing struct {
	// All are round trips: to the nearest node, the farthest server and the coordinator.
	Nearest, Farthest, Coordinator time.Duration
}

// Longest is the round trip beyond which a peer is taken to have stalled, rather than to be far away.
const Longest = 5 * time.Second

// Reaching returns t, made to allow also for a peer that is so far away.
func (t Timing) Reaching(roundTrip time.Duration) Timing {
	t.Farthest = max(t.Farthest, min(roundTrip, Longest))
	return t
}

// RetryTimeout returns how long to wait for an answer before asking again.
func (t Timing) RetryTimeout() time.Duration { return 2*t.Farthest + 200*time.Millisecond }

// Lease returns how long a peer may be silent before it is given up.
func (t Timing) Lease() time.Duration { return max(3*time.Second, time.Second+4*t.RetryTimeout()) }

// Forbearance returns how long a client may be silent while others wait for it.
func (t Timing) Forbearance() time.Duration { return t.RetryTimeout() + 500*time.Millisecond }

// Pace returns the interval between heartbeats: short beside the network's own delay,
// yet long enough that so many senders do not drown their receiver.
func (t Timing) Pace(senders int) time.Duration {
	return max(time.Millisecond, t.Farthest/32, time.Duration(senders)*100*time.Microsecond)
}

// Gathering returns how long a busy process may hold writes back, so that they share one request or one fsync.
func (t Timing) Gathering() time.Duration { return t.Farthest / 64 }

// Tie reports whether far is no further than near, for all that a measurement can tell.
func Tie(near, far time.Duration) bool { return far <= near+near/8+time.Millisecond }
