package contention

import (
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// With this timing a turn lasts 220 ms if it is awaited, and lingers for 5 ms. RetryTimeout is 400 ms.
var timing = distance.Timing{Nearest: 2 * time.Millisecond, Farthest: 100 * time.Millisecond}

func TestWhenATurnIsGivenBack(t *testing.T) {
	for _, c := range []struct {
		name                string
		awaited             bool
		quiet, used, review int // in ms since the turn began
		kept                bool
	}{
		{name: "it lingers unused", used: 10, review: 15, kept: true},
		{name: "but not for long", used: 10, review: 16},
		{name: "it has no limit while nobody waits", used: 9000, review: 9000, kept: true},
		{name: "it lasts two round trips while another engine waits", awaited: true, used: 220, review: 220, kept: true},
		{name: "and no longer", awaited: true, used: 221, review: 221},
		{name: "it is kept unused through a quiet time", awaited: true, quiet: 300, review: 305, kept: true},
		{name: "the quiet time adds to its length", awaited: true, quiet: 300, used: 520, review: 520, kept: true},
		{name: "but only once", awaited: true, quiet: 300, used: 521, review: 521},
	} {
		t.Run(c.name, func(t *testing.T) {
			var turn Turn
			turn.Hear(protocol.Turn{Number: 3, Awaited: c.awaited}, at(0))
			for range 2 {
				if start := turn.Await(time.Duration(c.quiet) * time.Millisecond); !start.Equal(at(c.quiet)) {
					t.Errorf("the task may start after %v", start.Sub(at(0)))
				}
			}
			turn.Use(at(c.used))
			turn.Review(at(c.review), timing)
			if turn.Open(at(c.review), timing) != c.kept || (turn.Number() == 3) != c.kept || (turn.Finished() == 3) == c.kept {
				t.Errorf("the turn is %+v, want kept: %t", turn, c.kept)
			}
		})
	}
}

func TestOldNewsChangesNoTurn(t *testing.T) {
	var turn Turn
	if turn.Hear(protocol.Turn{}, at(0)) || turn.Open(at(0), timing) {
		t.Fatal("an engine has a turn that it was not given")
	}
	first := protocol.Turn{Number: 1, Awaited: true}
	if !turn.Hear(first, at(0)) {
		t.Fatal("the first turn did not begin")
	}
	turn.Await(time.Second)
	turn.Review(at(2000), timing)
	if turn.Hear(first, at(2001)) || turn.Number() != 0 {
		t.Error("a repeated verdict gave back a finished turn")
	}
	turn.Hear(protocol.Turn{Number: 4}, at(3000))
	turn.Hear(first, at(3001))
	if !turn.Open(at(3221), timing) || turn.Finished() != 1 {
		t.Errorf("a late verdict changed the next turn to %+v", turn)
	}
	turn.Hear(protocol.Turn{Number: 4, Awaited: true}, at(3221))
	if turn.Open(at(3221), timing) {
		t.Error("a spent turn stays open although another engine now waits")
	}
}

func TestQuietTimeGrowsWithLossesUpToALease(t *testing.T) {
	for losses, want := range map[int]time.Duration{0: 0, 3: 0, 4: 100 * time.Millisecond, 6: 300 * time.Millisecond, 1000: timing.Lease()} {
		if got := QuietTime(losses, timing); got != want {
			t.Errorf("after %d losses the quiet time is %v, want %v", losses, got, want)
		}
	}
}

// A modelEngine is so many ms from the coordinator, each way. It sends a bid and hears a verdict every ms.
type modelEngine struct {
	delay int
	// It has contested work from the first of these times to the second.
	from, until int

	turn     Turn
	bids     []protocol.Bid  // by the time of sending
	verdicts []protocol.Turn // likewise
	// worked counts the ms in which it ran contested work. waited counts those since, and longestWait is the most of those.
	worked, waited, longestWait int
}

// step takes the engine through one ms, and reports whether it ran contested work.
func (e *modelEngine) step(ms int, timing distance.Timing) bool {
	if ms > e.delay {
		e.turn.Hear(e.verdicts[ms-e.delay-1], at(ms))
	}
	waiting := e.from <= ms && ms < e.until
	works := waiting && e.turn.Open(at(ms), timing)
	if works {
		e.turn.Use(at(ms))
		e.worked, e.waited = e.worked+1, 0
	} else if waiting {
		e.waited++
		e.longestWait = max(e.longestWait, e.waited)
	}
	e.turn.Review(at(ms), timing)
	e.bids = append(e.bids, protocol.Bid{Waiting: waiting, Finished: e.turn.Finished()})
	return works
}

// runModel runs engines under a coordinator that passes the turn round, and checks that no two work at once.
func runModel(t *testing.T, length int, timing distance.Timing, engines []*modelEngine) {
	t.Helper()
	holder, number, active := 0, uint64(0), false
	for ms := range length {
		bids, working := make([]protocol.Bid, len(engines)), 0
		for i, e := range engines {
			if works := e.step(ms, timing); works {
				working++
			}
			if ms >= e.delay {
				bids[i] = e.bids[ms-e.delay]
			}
		}
		if working > 1 {
			t.Fatalf("%d engines work at %d ms", working, ms)
		}
		active = active && bids[holder].Finished < number
		for i := 1; i <= len(engines) && !active; i++ {
			if next := (holder + i) % len(engines); bids[next].Waiting {
				holder, number, active = next, number+1, true
			}
		}
		bids[holder].Waiting = false
		for _, e := range engines {
			e.verdicts = append(e.verdicts, protocol.Turn{})
		}
		if active {
			awaited := slices.ContainsFunc(bids, func(b protocol.Bid) bool { return b.Waiting })
			engines[holder].verdicts[ms] = protocol.Turn{Number: number, Awaited: awaited}
		}
	}
}

// The coordinator is in the first of three regions. The round trip between the other two is the longest.
var threeRegions = distance.Timing{Nearest: time.Millisecond, Farthest: 163 * time.Millisecond}

func TestThreeBusyEnginesShareTheTime(t *testing.T) {
	const length = 20_000
	engines := []*modelEngine{{delay: 1, until: length}, {delay: 38, until: length}, {delay: 52, until: length}}
	runModel(t, length, threeRegions, engines)
	worked := 0
	for i, e := range engines {
		worked += e.worked
		if e.worked < length/4 {
			t.Errorf("engine %d worked for only %d of %d ms", i, e.worked, length)
		}
		// A hot key must stay contested from one of an engine's turns to its next.
		wait := time.Duration(e.longestWait) * time.Millisecond
		if wait > 6*threeRegions.Farthest || wait >= Recent(threeRegions) || wait+LongestTurn(threeRegions) >= Memory(threeRegions) {
			t.Errorf("engine %d waited %v for a turn", i, wait)
		}
	}
	if worked < length*4/5 {
		t.Errorf("passing the turn took %d of %d ms, which is over a fifth", length-worked, length)
	}
}

func TestEngineThatRunsOutOfWorkLetsGo(t *testing.T) {
	engines := []*modelEngine{{delay: 1, until: 50}, {delay: 38, from: 10, until: 1000}, {delay: 52, from: 2000, until: 5000}}
	runModel(t, 5100, threeRegions, engines)
	if wait := engines[1].longestWait; wait > 100 {
		t.Errorf("the second engine waited %d ms for a turn that was used for 50", wait)
	}
	// The last engine is alone, so it waits for one round trip and is never interrupted.
	if last := engines[2]; last.worked < 3000-2*last.delay-1 {
		t.Errorf("the last engine worked for only %d of 3000 ms", last.worked)
	}
	for i, e := range engines {
		if e.turn.Number() != 0 {
			t.Errorf("engine %d still holds the turn", i)
		}
	}
}

func TestTurnAllowsForASlowFetchUpToARetryTimeout(t *testing.T) {
	for fetch, lasts := range map[int]int{0: 220, 30: 340, 5000: 620} { // in ms
		var turn Turn
		turn.Hear(protocol.Turn{Number: 1, Awaited: true}, at(0))
		for range 2 {
			turn.AllowForFetch(time.Duration(fetch)*time.Millisecond, timing)
		}
		if !turn.Open(at(lasts), timing) || turn.Open(at(lasts+1), timing) {
			t.Errorf("with a fetch of %d ms, the turn %+v should last %d ms", fetch, turn, lasts)
		}
	}
}
