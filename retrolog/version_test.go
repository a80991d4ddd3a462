package retrolog

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
)

func stamp(t hlc.Time, o hlc.Origin) hlc.Stamp { return hlc.Stamp{Time: t, Origin: o} }

func fold(writes []Version) (vs Versions) {
	for _, v := range writes {
		vs = vs.With(v)
	}
	return vs
}

func stampsOf(vs []Version) (stamps []hlc.Stamp) {
	for _, v := range vs {
		stamps = append(stamps, v.Stamp)
	}
	return stamps
}

// history returns writes to one key as real writers make them. A task replaces
// all before it; a client replaces what it read from a replica that lags.
func history(rng *rand.Rand, n int) (writes []Version) {
	for i := range n {
		v := Version{Stamp: stamp(hlc.Time(i+1), hlc.Origin(rng.IntN(5))), Value: []byte{byte(i)}}
		if rng.IntN(8) == 0 {
			v.Clock.Floor = v.Stamp
		} else {
			v.Clock = fold(shuffled(rng, writes)[:rng.IntN(min(i, 3)+1)]).Seen()
		}
		if rng.IntN(5) == 0 {
			v.Value = nil
		}
		writes = append(writes, v)
	}
	return writes
}

func shuffled(rng *rand.Rand, writes []Version) []Version {
	writes = slices.Clone(writes)
	rng.Shuffle(len(writes), func(i, j int) { writes[i], writes[j] = writes[j], writes[i] })
	return writes
}

// survivors is the slow twin of With: it holds each write against every other.
func survivors(writes []Version) (left Versions) {
	for _, old := range writes {
		if !slices.ContainsFunc(writes, func(v Version) bool {
			read := slices.ContainsFunc(v.Clock.Latest, func(s hlc.Stamp) bool {
				return s.Origin == old.Stamp.Origin && s.Time >= old.Stamp.Time
			})
			return v.Stamp.After(old.Stamp) && (read || v.Stamp.Origin == old.Stamp.Origin || old.Stamp.Before(v.Clock.Floor))
		}) {
			left = append(left, old)
		}
	}
	slices.SortFunc(left, func(a, b Version) int { return b.Stamp.Compare(a.Stamp) })
	return left
}

func TestReplicasConvergeInAnyOrder(t *testing.T) {
	for seed := range uint64(1500) {
		rng := rand.New(rand.NewPCG(seed, 0))
		writes := shuffled(rng, history(rng, 12))[:1+rng.IntN(12)] // the rest are still on their way
		want := survivors(writes)

		arrivals := shuffled(rng, slices.Concat(writes, writes[:rng.IntN(len(writes))]))
		cut := rng.IntN(len(arrivals))
		for how, got := range map[string]Versions{
			"one replica":         fold(arrivals),
			"two replicas merged": fold(arrivals[:cut]).Merge(fold(arrivals[cut:])),
		} {
			if !got.Same(want) {
				t.Fatalf("seed %d, %s: got %v, want %v", seed, how, stampsOf(got), stampsOf(want))
			}
		}
	}
}

func TestAWriteReplacesAllThatItSaw(t *testing.T) {
	for seed := range uint64(200) {
		writes := history(rand.New(rand.NewPCG(seed, 0)), 12)
		last := Version{Stamp: stamp(99, 99), Clock: fold(writes).Seen()}
		// It even does so where it arrives first.
		if got := (Versions{last}).Merge(writes); !got.Same(Versions{last}) {
			t.Fatalf("seed %d: %v remain, want only %v", seed, stampsOf(got), last.Stamp)
		}
	}
}

func TestWithLeavesItsReceiverAlone(t *testing.T) {
	for seed := range uint64(200) {
		build := func() (Versions, []Version) {
			rng := rand.New(rand.NewPCG(seed, 0))
			writes := shuffled(rng, history(rng, 12))
			return fold(writes[:6]), writes[6:]
		}
		shared, later := build()
		shared.Merge(later)
		if want, _ := build(); !reflect.DeepEqual(shared, want) {
			t.Fatalf("seed %d: %v became %v", seed, want, shared)
		}
	}
}
