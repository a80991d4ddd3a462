package snapshot

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// An undoBench is a store of some size, and the times that its undos took.
type undoBench struct {
	*Store
	size  int
	rng   *rand.Rand
	now   hlc.Time
	times []time.Duration
}

func benchKey(i int) string { return fmt.Sprintf("key/%07d", i) }

// newUndoBench fills Pebble directly, as if the log of the filling had left the window.
func newUndoBench(b *testing.B, size int) *undoBench {
	s, err := Open(b.TempDir(), Options{})
	must(b, err)
	b.Cleanup(func() { must(b, s.Close()) })
	u := &undoBench{Store: s, size: size, rng: rand.New(rand.NewPCG(1, 0)), now: 1}
	rows := make([]row, 10_000)
	for first := 0; first < size; first += len(rows) {
		for i := range rows {
			rows[i] = row{benchKey(first + i), retrolog.Versions{{Stamp: at(1), Value: fmt.Appendf(nil, "%032x", u.rng.Uint64())}}}
		}
		must(b, s.db.update(nil, rows, 0, notes{}))
	}
	must(b, s.db.Flush())
	return u
}

func (u *undoBench) round(b *testing.B) {
	chosen := map[string]bool{}
	var written []string
	for len(written) < 100 {
		if key := benchKey(u.rng.IntN(u.size)); !chosen[key] {
			chosen[key], written = true, append(written, key)
		}
	}
	u.now++
	u.cache.forget(u.applied)
	must(b, u.Write(task(u.now, "doomed", written...)))
	must(b, u.Sync())

	began := time.Now()
	swap := u.Undo(undo(u.now))
	must(b, u.Sync())
	u.times = append(u.times, time.Since(began))
	if len(swap.Keys) != len(written) {
		b.Fatalf("%d keys were undone, want %d", len(swap.Keys), len(written))
	}
}

func (u *undoBench) median() float64 {
	slices.Sort(u.times)
	return float64(u.times[len(u.times)/2])
}

// The stores take turns, so that the moods of the disk fall on both alike.
func BenchmarkUndo100Keys(b *testing.B) {
	const limit, fewestRounds = 1.5, 50
	small, large := newUndoBench(b, 100_000), newUndoBench(b, 1_000_000)
	for b.Loop() {
		small.round(b)
		large.round(b)
	}
	for len(small.times) < fewestRounds {
		small.round(b)
		large.round(b)
	}
	ratio := large.median() / small.median()
	b.ReportMetric(0, "ns/op") // it would count the writes too
	b.ReportMetric(small.median(), "ns/undo-100k")
	b.ReportMetric(large.median(), "ns/undo-1M")
	b.ReportMetric(ratio, "1M/100k")
	if ratio > limit {
		b.Errorf("an undo costs %.2f times as much in the larger store, and the limit is %v", ratio, limit)
	}
}

// BenchmarkPast reads keys as they were half a second ago, and now, while all of them keep changing.
func BenchmarkPast(b *testing.B) {
	const size, writesAgo = 1000, 5000
	u := newUndoBench(b, 10_000)
	var past, present time.Duration
	for round := 0; b.Loop(); round++ {
		for range 2 * writesAgo {
			u.now++
			must(b, u.Write(task(u.now, "value", benchKey(u.rng.IntN(size)))))
			u.Advance(retrolog.Mark{Horizon: at(u.now)})
		}
		must(b, u.Sync())
		read := func(get func(key string) (retrolog.Versions, error), keys int) time.Duration {
			began := time.Now()
			for i := range keys {
				_, err := get(benchKey(i))
				must(b, err)
			}
			return time.Since(began)
		}
		getPast := func(key string) (retrolog.Versions, error) { return getAt(u.Store, key, at(u.now-writesAgo)) }
		if round == 0 { // the store has yet to hear that its past is wanted
			read(getPast, 1)
			continue
		}
		present += read(u.Final, size)
		past += read(getPast, size)
		must(b, u.Trim())
	}
	b.ReportMetric(float64(past)/float64(present), "past/present")
}
