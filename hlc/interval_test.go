package hlc

import (
	"testing"
	"time"
)

func TestIntervalsCompare(t *testing.T) {
	a := Interval{Process: 0, Start: Vector{100, 80}, End: Vector{110, 90}}
	for _, c := range []struct {
		name    string
		b       Interval
		epsilon time.Duration
		want    Order
	}{
		{"begun before a ended", Interval{1, Vector{85, 105}, Vector{180, 200}}, 20, Overlaps},
		{"inside a", Interval{1, Vector{100, 102}, Vector{100, 104}}, 20, Overlaps},
		{"later, unheard of", Interval{1, Vector{105, 125}, nil}, 20, Overlaps},
		{"later by just under epsilon", Interval{1, Vector{110, 129}, nil}, 20, Uncertain},
		{"later by epsilon", Interval{1, Vector{110, 130}, nil}, 20, Precedes},
		{"next on the same process", Interval{0, a.End, nil}, 20, Precedes},
		{"just after a message, with no bound", Interval{1, Vector{110, 111}, nil}, Infinite, Precedes},
		{"long after but unheard of, with no bound", Interval{1, Vector{0, 9000}, nil}, Infinite, Overlaps},
	} {
		mirrored := c.want
		if c.want == Precedes {
			mirrored = Follows
		}
		got, back := a.Compare(c.b, c.epsilon), c.b.Compare(a, c.epsilon)
		if got != c.want || back != mirrored {
			t.Errorf("%s: the orders are %d and %d, want %d and %d", c.name, got, back, c.want, mirrored)
		}
	}
}

func TestAnOpenIntervalPrecedesNothing(t *testing.T) {
	open, later := Interval{0, Vector{1, 0}, nil}, Interval{1, Vector{500, 900}, Vector{600, 1000}}
	if got := open.Compare(later, 20); got != Overlaps {
		t.Errorf("the order is %d, want %d", got, Overlaps)
	}
}

func TestTheUncertainCaseIsConcurrent(t *testing.T) {
	for order, want := range map[Order]bool{Overlaps: true, Uncertain: true, Precedes: false, Follows: false} {
		if order.Concurrent() != want {
			t.Errorf("order %d: Concurrent is %v", order, !want)
		}
	}
}

// A violation would be missed if intervals that shared a moment were put in order.
func TestIntervalsThatSharedAMomentAreConcurrent(t *testing.T) {
	const skew = 5 * time.Millisecond
	for _, epsilon := range []time.Duration{skew, Infinite} {
		for seed := range uint64(300) {
			events := randomExecution(seed, epsilon, skew)
			var intervals []Interval
			var spans [][2]int // the indexes of each one's first event, and of the event that ends it
			began := map[int]int{}
			for end, e := range events {
				if start, ok := began[e.process]; ok {
					intervals = append(intervals, Interval{e.process, events[start].vector, e.vector})
					spans = append(spans, [2]int{start, end})
				}
				began[e.process] = end
			}
			for i, a := range intervals {
				for j, b := range intervals {
					if order := a.Compare(b, epsilon); spans[i][1] > spans[j][0] && order == Precedes {
						t.Fatalf("seed %d, epsilon %v: events %v precede events %v", seed, epsilon, spans[i], spans[j])
					}
				}
			}
		}
	}
}
