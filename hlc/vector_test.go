package hlc

import (
	"bytes"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func encoded(v Vector) []byte {
	b, _ := v.AppendBinary(nil)
	return b
}

func TestThePapersExampleIsCompact(t *testing.T) {
	v := Vector{100, 0, 12, 95, 80, 79, 100, 0, 0, 0}.Bounded(0, 20)
	if want := (Vector{100, 80, 80, 95, 80, 80, 100, 80, 80, 80}); !slices.Equal(v, want) {
		t.Fatalf("bounded, it is %d, want %d", v, want)
	}
	if got, want := encoded(v), []byte{10, 80, 0b0100_1001, 0, 20, 15, 20}; !bytes.Equal(got, want) {
		t.Errorf("it encodes as %v, want %v", got, want)
	}
	// At a real time of day, only the floor grows.
	for i := range v {
		v[i] += FromWall(noon)
	}
	if got := len(encoded(v)); got != 15 {
		t.Errorf("at noon it takes %d bytes, want 15", got)
	}
}

func TestVectorsRoundTrip(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	vectors := []Vector{nil, {0}, {7, 7, 7}, {-5, 3}, {math.MinInt64, math.MaxInt64}}
	for n := range 70 {
		v := make(Vector, n)
		for i := range v {
			v[i] = Time(rng.Int64() >> rng.IntN(100))
		}
		vectors = append(vectors, v)
	}
	for _, v := range vectors {
		b, err := v.AppendBinary([]byte("head"))
		b, kept := bytes.CutPrefix(b, []byte("head"))
		if err != nil || !kept {
			t.Fatalf("appending %d gives %v, %v", v, b, err)
		}
		got := Vector{1}
		if err := got.UnmarshalBinary(b); err != nil || !slices.Equal(got, v) {
			t.Errorf("%d comes back as %d, %v", v, got, err)
		}
	}
}

func TestMalformedVectorsAreRefused(t *testing.T) {
	whole := encoded(Vector{1000, 5000, 1000, 1000, 1000, 1000, 1000, 1000, 9000})
	inputs := [][]byte{
		append(slices.Clone(whole), 0),
		{0, 0},
		bytes.Repeat([]byte{0xff}, 11), // a count that overflows
		append(bytes.Repeat([]byte{0xff}, 9), 1, 0, 0), // a count that no memory could hold
	}
	for n := range whole {
		inputs = append(inputs, whole[:n])
	}
	for _, b := range inputs {
		v := Vector{1}
		if err := v.UnmarshalBinary(b); err == nil || !slices.Equal(v, Vector{1}) {
			t.Errorf("%v gives %d, %v; want an error and no change", b, v, err)
		}
	}
}

func TestMergeLeavesItsVectorsAlone(t *testing.T) {
	for _, c := range [][3]Vector{
		{nil, {1}, {1}},
		{{1, 2}, {1}, {1, 2}},
		{{3, 1}, {2, 2, 2}, {3, 2, 2}},
	} {
		v, w, want := slices.Clone(c[0]), slices.Clone(c[1]), c[2]
		if !slices.Equal(v.Merge(w), want) || !slices.Equal(w.Merge(v), want) || !slices.Equal(v, c[0]) || !slices.Equal(w, c[1]) {
			t.Errorf("%d and %d merge as %d, and are then %d and %d", c[0], c[1], v.Merge(w), v, w)
		}
	}
}

// An event is one step of a random execution.
type event struct {
	process int
	vector  Vector
	past    map[int]bool // the indexes of itself and all that happened before it
}

// randomExecution returns events in the order of real time. Its messages are lost,
// repeated and reordered, and its physical clocks are up to skew apart.
func randomExecution(seed uint64, epsilon, skew time.Duration) []event {
	rng := rand.New(rand.NewPCG(seed, 0))
	wall := noon
	clocks := make([]*VectorClock, 1+rng.IntN(5))
	for p := range clocks {
		offset := time.Duration(rng.Int64N(int64(skew)))
		clocks[p] = NewVectorClock(New(Config{Source: func() time.Time { return wall.Add(offset) }}), p, len(clocks), epsilon)
	}
	latest := make([]event, len(clocks))
	var events []event
	for i := range 40 {
		wall = wall.Add(time.Duration(rng.IntN(3)) * time.Millisecond)
		var sent event
		if i > 0 && rng.IntN(2) == 0 {
			sent = events[rng.IntN(i)]
		}
		p := rng.IntN(len(clocks))
		e := event{p, clocks[p].Tick(sent.vector), map[int]bool{i: true}}
		maps.Copy(e.past, latest[p].past)
		maps.Copy(e.past, sent.past)
		latest[p], events = e, append(events, e)
	}
	return events
}

func TestInfiniteEpsilonIsHappenedBefore(t *testing.T) {
	for seed := range uint64(300) {
		events := randomExecution(seed, Infinite, 20*time.Millisecond)
		for i, a := range events {
			for j, b := range events {
				if got := a.vector.Within(b.vector); got != b.past[i] {
					t.Fatalf("seed %d: event %d within event %d is %v: %d, %d", seed, i, j, got, a.vector, b.vector)
				}
				if i != j && b.past[i] && a.vector[a.process] >= b.vector[b.process] {
					t.Fatalf("seed %d: own entries put event %d before its cause %d", seed, j, i)
				}
			}
		}
	}
}

func TestFiniteEpsilonKeepsCausesAndAddsOnlyRealTime(t *testing.T) {
	const epsilon = 5 * time.Millisecond
	for seed := range uint64(300) {
		events := randomExecution(seed, epsilon, epsilon-time.Millisecond)
		for j, b := range events {
			if own := b.vector[b.process]; slices.Max(b.vector) != own || own.Sub(slices.Min(b.vector)) > epsilon {
				t.Fatalf("seed %d: process %d reads %d", seed, b.process, b.vector)
			}
			for i, a := range events {
				if within := a.vector.Within(b.vector); b.past[i] && !within || within && i > j {
					t.Fatalf("seed %d: event %d within event %d is %v: %d, %d", seed, i, j, within, a.vector, b.vector)
				}
			}
		}
	}
}

func TestTickIgnoresAnImpossibleVector(t *testing.T) {
	now := FromWall(noon)
	for _, received := range []Vector{{0, now.Add(2 * DefaultMaxOffset)}, {0, now, now}} {
		clock := NewVectorClock(New(Config{Source: stoppedAt(noon)}), 0, 2, Infinite)
		if got, want := clock.Tick(received), (Vector{now &^ counterMask, 0}); !slices.Equal(got, want) {
			t.Errorf("after %d the clock reads %d, want %d", received, got, want)
		}
	}
}
