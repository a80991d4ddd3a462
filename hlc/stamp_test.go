package hlc

import (
	"cmp"
	"math"
	"math/rand/v2"
	"testing"
)

func TestStampsAreOrderedByTimeThenOrigin(t *testing.T) {
	rising := []Stamp{{}, {0, 1}, {1, 0}, {1, 7}, EndOf(1), {2, 0}}
	for i, a := range rising {
		for j, b := range rising {
			if a.Compare(b) != cmp.Compare(i, j) || a.Before(b) != (i < j) || a.After(b) != (i > j) ||
				Min(a, b) != rising[min(i, j)] || Max(a, b) != rising[max(i, j)] {
				t.Errorf("%v and %v are not ordered as %d and %d are", a, b, i, j)
			}
		}
	}
}

func TestPrevLeavesNoGap(t *testing.T) {
	for stamp, want := range map[Stamp]Stamp{{5, 3}: {5, 2}, {5, 0}: {4, math.MaxUint64}} {
		if got := stamp.Prev(); got != want {
			t.Errorf("before %v comes %v, want %v", stamp, got, want)
		}
	}
}

func TestStampText(t *testing.T) {
	if got, want := (Stamp{FromWall(noon) + 5, 0x1f}).String(), "2026-01-02T12:00:00.000000005Z@1f"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	stamps := []Stamp{{}, Stamp{}.Prev(), EndOf(math.MaxInt64)}
	rng := rand.New(rand.NewPCG(1, 0))
	for range 1000 {
		stamps = append(stamps, Stamp{Time(rng.Int64()), Origin(rng.Uint64())})
	}
	for _, want := range stamps {
		var got Stamp
		text, _ := want.MarshalText()
		if err := got.UnmarshalText(text); err != nil || got != want {
			t.Fatalf("%s reads back as %v, %v", text, got, err)
		}
	}
}

func TestParseStampRefusesOtherText(t *testing.T) {
	for _, text := range []string{"", "noon@1", "2026-01-02T12:00:00Z", "2026-01-02T12:00:00Z@xyz", "9999-01-02T12:00:00Z@1"} {
		if got, err := ParseStamp(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}
