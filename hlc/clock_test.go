package hlc

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"
)

var noon = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)

func stoppedAt(t time.Time) func() time.Time { return func() time.Time { return t } }

func TestReadingsRiseWhateverTheSourceDoes(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	wall := noon
	clock := New(Config{Source: func() time.Time { return wall }})
	var highest Time
	for range 10_000 {
		wall = wall.Add(time.Duration(rng.Int64N(int64(2*time.Second))) - time.Second)
		if rng.IntN(4) == 0 {
			remote := FromWall(wall).Add(time.Duration(rng.Int64N(int64(DefaultMaxOffset))))
			if err := clock.Observe(remote); err != nil {
				t.Fatal(err)
			}
			highest = max(highest, remote)
		}
		now := clock.Now()
		if want := max(highest+1, FromWall(wall)&^counterMask); now != want {
			t.Fatalf("with the source at %v and %v seen, the clock reads %v, want %v", wall, highest, now, want)
		}
		highest = now
	}
}

func TestCounterOverflowCarriesIntoPhysicalTime(t *testing.T) {
	clock := New(Config{Source: stoppedAt(noon)})
	first := clock.Now()
	for i := Time(1); i <= 3*counterMask; i++ {
		if got := clock.Now(); got != first+i {
			t.Fatalf("reading %d is %v, want %v", i, got, first+i)
		}
	}
}

func TestFloorCarriesAClockAcrossARestart(t *testing.T) {
	last := New(Config{Source: stoppedAt(noon)}).Now()
	restarted := New(Config{Source: stoppedAt(noon.Add(-time.Hour)), Floor: last})
	if got := restarted.Now(); got != last+1 {
		t.Errorf("the first reading is %v, want %v", got, last+1)
	}
	if err := restarted.Observe(last); err != nil {
		t.Errorf("the clock refuses its own past: %v", err)
	}
}

func TestATimeTooFarAheadIsRefused(t *testing.T) {
	clock := New(Config{Source: stoppedAt(noon), MaxOffset: time.Second})
	limit := FromWall(noon.Add(time.Second))
	if err := clock.Observe(limit); err != nil {
		t.Fatalf("at the limit: %v", err)
	}
	// Having been dragged to the limit does not move the limit.
	for _, remote := range []Time{limit + 1, limit.Add(time.Second)} {
		if err := clock.Observe(remote); !errors.Is(err, ErrTooFarAhead) {
			t.Errorf("Observe(%v) = %v, want ErrTooFarAhead", remote, err)
		}
	}
	if got := clock.Now(); got != limit+1 {
		t.Errorf("after the refusals the clock reads %v, want %v", got, limit+1)
	}
}

func TestConcurrentReadingsAreDistinct(t *testing.T) {
	const goroutines, each = 8, 2000
	clock := New(Config{Source: stoppedAt(noon)})
	readings := make([][]Time, goroutines)
	var wg sync.WaitGroup
	for g := range readings {
		wg.Go(func() {
			for range each {
				remote := clock.Now() + Time(g)
				err := clock.Observe(remote)
				now := clock.Now()
				if err != nil || now <= remote {
					t.Errorf("read %v after Observe(%v) = %v", now, remote, err)
					return
				}
				readings[g] = append(readings[g], now)
			}
		})
	}
	wg.Wait()
	all := slices.Concat(readings...)
	slices.Sort(all)
	if got := len(slices.Compact(all)); got != goroutines*each {
		t.Errorf("%d distinct readings, want %d", got, goroutines*each)
	}
}
