package runtime

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

var histories = flag.Uint64("histories", 3, "how many histories of Do to give to porcupine")

// A cells is the whole state: three keys, in which zero is absent.
type cells [3]int

// A step is a transaction. It reads some cells, by Get or by Scan, and then sets those for which it has a value.
type step struct {
	reads [3]bool
	scans bool
	sets  cells
}

func (s step) sees(state cells) (seen cells) {
	for i := range state {
		if s.scans || s.reads[i] {
			seen[i] = state[i]
		}
	}
	return seen
}

func (s step) run(tx *Tx) (seen cells, err error) {
	table := Table[int]{"cell/"}
	if s.scans {
		for row, err := range table.Scan(tx) {
			if err != nil {
				return seen, err
			}
			seen[row.Name[0]-'0'] = row.Value
		}
	}
	for i := 0; i < len(seen) && err == nil; i++ {
		if s.reads[i] {
			seen[i], _, err = table.Get(tx, fmt.Sprint(i))
		}
		if s.sets[i] != 0 {
			table.Put(tx, fmt.Sprint(i), s.sets[i])
		}
	}
	return seen, err
}

// The output of a step that was left in doubt is nil. It may come at any later time, which is as good as never.
var cellsModel = porcupine.Model{
	Init: func() any { return cells{} },
	Step: func(state, input, output any) (bool, any) {
		before, s := state.(cells), input.(step)
		after := before
		for i, value := range s.sets {
			after[i] = cmp.Or(value, before[i])
		}
		return output == nil || output == s.sees(before), after
	},
}

// recordDo has three processes call Do, while messages go astray, regions are cut off and servers are killed.
func recordDo(t *testing.T, seed uint64) (history []porcupine.Operation, rollbacks int) {
	synctest.Test(t, func(t *testing.T) {
		network := kv.Global()
		network.Jitter, network.Skew = 20*time.Millisecond, time.Second
		c := start(t, Config{Store: kv.Config{Network: network, Seed: seed}})
		var mu sync.Mutex
		luck, cut := rand.New(rand.NewPCG(seed, 0)), -1
		netOf(c).SetFault(func(from, to transport.Addr, _ transport.Message) []time.Duration {
			mu.Lock()
			defer mu.Unlock()
			if clientIn(cut, from) || clientIn(cut, to) {
				return nil
			}
			return [][]time.Duration{nil, {0, 500 * time.Millisecond}, {0}}[min(luck.IntN(50), 2)]
		})
		cutOff := func(region int) error {
			mu.Lock()
			defer mu.Unlock()
			cut = region
			return nil
		}

		var callers sync.WaitGroup
		for region := range kv.Regions {
			process := as(c, quorum.Process{Region: &region})
			defer process.Close()
			for caller := 2 * region; caller < 2*region+2; caller++ {
				r := rand.New(rand.NewPCG(seed, uint64(1+caller)))
				callers.Go(func() {
					for i := range 20 {
						time.Sleep(time.Duration(r.IntN(800)) * time.Millisecond)
						s := step{scans: r.IntN(4) == 0}
						s.reads[r.IntN(3)], s.reads[r.IntN(3)] = true, r.IntN(2) == 0
						for range r.IntN(3) {
							s.sets[r.IntN(3)] = 1 + 100*caller + i
						}
						ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
						op := porcupine.Operation{ClientId: caller, Input: s, Call: time.Now().UnixNano(), Return: math.MaxInt64}
						seen, err := Call(ctx, process, s.run)
						if cancel(); err == nil {
							op.Output, op.Return = seen, time.Now().UnixNano()
						} else if !errors.Is(err, ErrInDoubt) {
							continue
						}
						mu.Lock()
						history = append(history, op)
						mu.Unlock()
					}
				})
			}
		}
		r, lab := rand.New(rand.NewPCG(seed, 99)), labOf(c)
		for range 4 {
			victim := r.IntN(3)
			fault := [][2]func() error{
				{func() error { return lab.KillNode(victim) }, func() error { return lab.StartNode(victim) }},
				{lab.KillCoordinator, lab.StartCoordinator},
				{func() error { return cutOff(victim) }, func() error { return cutOff(-1) }},
			}[r.IntN(3)]
			for _, act := range fault {
				time.Sleep(time.Duration(r.IntN(4000)) * time.Millisecond)
				mustDo(t, act())
			}
		}
		callers.Wait()
		rollbacks = len(rollbacksOf(t, c))
	})
	return history, rollbacks
}

func TestDoIsLinearizableUnderFaults(t *testing.T) {
	long(t)
	for seed := range *histories {
		history, rollbacks := recordDo(t, seed)
		if len(history) < 60 || rollbacks == 0 || !porcupine.CheckOperations(cellsModel, history) {
			t.Fatalf("seed %d: a history of %d transactions and %d rollbacks fails", seed, len(history), rollbacks)
		}
		// A last read that finds nothing is serial, if it is put first, but not linearizable.
		stale := porcupine.Operation{Input: step{scans: true}, Output: cells{}, Call: math.MaxInt64 - 1, Return: math.MaxInt64}
		if seed == 0 && porcupine.CheckOperations(cellsModel, append(history, stale)) {
			t.Error("the checker passed a stale read")
		}
	}
}
