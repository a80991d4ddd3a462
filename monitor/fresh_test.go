package monitor

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
)

func at(t hlc.Time) hlc.Stamp { return hlc.Stamp{Time: t, Origin: 1} }

func attempt(t hlc.Time, writes string, reads ...Read) *Attempt {
	return &Attempt{Stamp: at(t), Reads: reads, Writes: []Write{{Key: writes}}}
}

func read(key string, t hlc.Time) Read { return Read{Key: key, Version: at(t), Node: 2} }

// decide does with a what a coordinator would.
func decide(m *Serial, a *Attempt) *Violation {
	v := m.Check(a)
	if v == nil {
		m.Admit(a)
	} else {
		m.Doom(a)
	}
	return v
}

func TestWitnesses(t *testing.T) {
	absent := Read{Key: "x"}
	m := NewSerial()
	for _, step := range []struct {
		story   string
		attempt *Attempt
		want    *StaleRead
	}{
		{"finds x absent, and creates it", attempt(1, "x", absent), nil},
		{"finds x absent too", attempt(2, "y", absent), &StaleRead{Read: absent, Missed: at(1)}},
		{"reads the doomed y", attempt(3, "z", read("y", 2)), &StaleRead{Read: read("y", 2), Undone: true}},
		{"reads the z made from it", attempt(4, "z", read("z", 3)), &StaleRead{Read: read("z", 3), Undone: true}},
		{"never saw the doomed y", attempt(5, "x", read("x", 1), Read{Key: "y"}), nil},
		{"has a fault of its own as well", attempt(6, "z", read("y", 2), read("x", 1), read("z", 4)), &StaleRead{Read: read("x", 1), Missed: at(5)}},
		{"reads an x that was put through kv", attempt(8, "z", read("x", 7)), nil},
	} {
		var want *Violation
		if stamp := step.attempt.Stamp; step.want != nil {
			want = &Violation{Predicate: FreshReads, TViolate: hlc.Stamp{Time: stamp.Time}, Blamed: []hlc.Stamp{stamp}, Witness: Witness{Stale: step.want}}
		}
		if got := decide(m, step.attempt); !reflect.DeepEqual(got, want) {
			t.Errorf("the attempt that %s: got %+v, want %+v", step.story, got, want)
		}
	}
}

// lastWrite returns the stamp of the last of attempts to write key, or zero.
func lastWrite(attempts []*Attempt, key string) hlc.Stamp {
	for _, a := range slices.Backward(attempts) {
		if slices.ContainsFunc(a.Writes, func(w Write) bool { return w.Key == key }) {
			return a.Stamp
		}
	}
	return hlc.Stamp{}
}

// The twin keeps every survivor, while the monitor forgets as soon as it may.
func TestSurvivorsAreThoseOfASerialRun(t *testing.T) {
	const lag = 4 // a replica may be wrong about this many of the last attempts
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 0))
		key := func() string { return string(rune('a' + rng.IntN(6))) }
		m := NewSerial()
		var all, survivors []*Attempt
		for now := hlc.Time(1); now <= 100; now++ {
			settled := at(now - 1 - lag)
			m.Forget(settled)
			replica := slices.DeleteFunc(slices.Clone(all), func(a *Attempt) bool {
				if a.Stamp.After(settled) {
					return rng.IntN(3) == 0
				}
				return !slices.Contains(survivors, a)
			})
			a, fresh := attempt(now, key()), true
			for _, k := range []string{key(), key()} {
				a.Reads = append(a.Reads, Read{Key: k, Version: lastWrite(replica, k)})
				fresh = fresh && lastWrite(replica, k) == lastWrite(survivors, k)
			}
			if v := decide(m, a); (v == nil) != fresh {
				t.Fatalf("seed %d: %+v is fresh: %t, but got %+v", seed, a, fresh, v)
			}
			if all = append(all, a); fresh {
				survivors = append(survivors, a)
			}
			if kept := max(len(m.walked), len(m.last)+len(m.doomed)); kept > lag+1 {
				t.Fatalf("seed %d: the monitor remembers %d attempts, want at most %d", seed, kept, lag+1)
			}
		}
	}
}
