package transport

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

const ms = time.Millisecond

type number int

func (number) Kind() Kind { return 0 }

// exchange sends the numbers below n from node 0 to node 1, all at once. It
// returns them as they arrived, and how long each took.
func exchange(t *testing.T, net *Memory, n number) (order []number, delays []time.Duration) {
	synctest.Test(t, func(*testing.T) {
		from, to, began := net.Listen(Node(0)), net.Listen(Node(1)), time.Now()
		defer from.Close()
		defer to.Close()
		to.Serve(func(_ Addr, m Message) {
			order, delays = append(order, m.(number)), append(delays, time.Since(began))
		})
		for i := range n {
			from.Send(Node(1), i)
		}
		time.Sleep(time.Minute)
	})
	return order, delays
}

func apart(roundTrip, jitter time.Duration) Delays {
	return Delays{RoundTrip: [][]time.Duration{{0, roundTrip}, {roundTrip, 0}}, Jitter: jitter}
}

var twoRegions = NewMap([]string{"here", "there"}, []string{"here"}, 2)

func TestAMessageTakesHalfTheRoundTrip(t *testing.T) {
	for _, roundTrip := range []time.Duration{0, 2 * ms, 163 * ms} {
		if _, got := exchange(t, NewMemory(apart(roundTrip, 0), twoRegions, 1), 1); !slices.Equal(got, []time.Duration{roundTrip / 2}) {
			t.Errorf("with a round trip of %v it took %v", roundTrip, got)
		}
	}
}

func TestJitterFollowsTheSeedAndKeepsOrder(t *testing.T) {
	run := func(seed uint64) []time.Duration {
		order, delays := exchange(t, NewMemory(apart(20*ms, 50*ms), twoRegions, seed), 500)
		if len(order) != 500 || !slices.IsSorted(order) {
			t.Fatalf("seed %d: arrived as %v", seed, order)
		}
		if least, most := slices.Min(delays), slices.Max(delays); least < 10*ms || most > 60*ms {
			t.Errorf("seed %d: delays from %v to %v, want 10ms to 60ms", seed, least, most)
		}
		return delays
	}
	if first := run(1); !slices.Equal(first, run(1)) || slices.Equal(first, run(2)) {
		t.Error("the delays are not decided by the seed")
	}
}

func TestAFaultDropsRepeatsAndReorders(t *testing.T) {
	net := NewMemory(apart(2*ms, 0), twoRegions, 1)
	fates := [][]time.Duration{0: {5 * ms}, 1: nil, 2: {0, 9 * ms}, 3: {0}}
	net.SetFault(func(_, _ Addr, m Message) []time.Duration { return fates[m.(number)] })
	order, delays := exchange(t, net, 4)
	if !slices.Equal(order, []number{2, 3, 0, 2}) || !slices.Equal(delays, []time.Duration{ms, ms, 6 * ms, 10 * ms}) {
		t.Errorf("%v arrived after %v", order, delays)
	}
}

func TestClocksAreSetApartByAtMostTheSkew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := NewMemory(Delays{Skew: 100 * ms}, twoRegions, 1)
		var offsets []time.Duration
		for range 50 {
			offsets = append(offsets, time.Until(net.Listen(net.NewClient(0)).Now()))
		}
		if spread := slices.Max(offsets) - slices.Min(offsets); spread < 50*ms || spread > 100*ms {
			t.Errorf("the clocks are up to %v apart, want nearly 100ms", spread)
		}
	})
}
