package kv

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/mulligan-kv/mulligan/internal/transport"
)

type registerOp struct {
	write bool
	value string
}

var register = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		if op := input.(registerOp); op.write {
			return true, op.value
		}
		return output == state, state
	},
}

// A seed does not fix the order of the goroutines, so no single one is sure to show a fault.
const registerSeeds uint64 = 24

// recordRegister has six clients read and write one key over a bad network.
func recordRegister(t *testing.T, seed uint64, nodes, r, w int) (history []porcupine.Operation) {
	synctest.Test(t, func(t *testing.T) {
		network := Global()
		network.Jitter, network.Skew = 30*time.Millisecond, time.Second
		c, err := Open(Config{Nodes: nodes, Network: network, Seed: seed, NoSync: true})
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		var mu sync.Mutex
		luck := rand.New(rand.NewPCG(seed, 0))
		roll := func(n int) int {
			mu.Lock()
			defer mu.Unlock()
			return luck.IntN(n)
		}
		c.fabric().Net.(*transport.Memory).SetFault(func(_, _ transport.Addr, _ transport.Message) []time.Duration {
			return [][]time.Duration{nil, {400 * time.Millisecond}, {0, 900 * time.Millisecond}, {0}}[min(roll(12), 3)]
		})

		var clients sync.WaitGroup
		for id := range 6 {
			clients.Go(func() {
				client, _ := c.Client(ClientConfig{Region: id % Regions, R: r, W: w})
				defer client.Close()
				for i := range 15 {
					time.Sleep(time.Duration(roll(100)) * time.Millisecond)
					in := registerOp{roll(4) == 0, fmt.Sprint(id, ".", i)}
					op := porcupine.Operation{ClientId: id, Input: in, Call: time.Now().UnixNano()}
					var item Item
					var err error
					if in.write {
						err = client.Put(t.Context(), "k", []byte(in.value))
					} else {
						item, err = client.Get(t.Context(), "k")
					}
					if op.Output, op.Return = string(item.Value), time.Now().UnixNano(); err != nil && !in.write {
						continue
					} else if err != nil {
						op.Return = math.MaxInt64 // it may take effect at any time, or never
					}
					mu.Lock()
					history = append(history, op)
					mu.Unlock()
				}
			})
		}
		clients.Wait()
	})
	return history
}

func TestMajoritiesAreLinearizable(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
	for seed := range registerSeeds {
		q := [][3]int{{3, 2, 2}, {5, 2, 2}, {3, 2, 3}}[seed%3]
		if history := recordRegister(t, seed, q[0], q[1], q[2]); len(history) < 60 || !porcupine.CheckOperations(register, history) {
			t.Errorf("seed %d, %d nodes, R=%d W=%d: a history of %d operations is not linearizable", seed, q[0], q[1], q[2], len(history))
		}
	}
}

func TestOneAndOneIsNot(t *testing.T) {
	for seed := range registerSeeds {
		if !porcupine.CheckOperations(register, recordRegister(t, seed, 3, 1, 1)) {
			return
		}
	}
	t.Error("the checker found no fault at R=1/W=1")
}
