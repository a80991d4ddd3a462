package sim

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/check"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

var (
	seeds     = flag.Int("seeds", 5, "how many runs with both commits and rollbacks to simulate")
	firstSeed = flag.Uint64("first", 1, "the seed to begin with")
	onlySeed  = flag.Uint64("seed", 0, "simulate this seed alone")
)

// A scenario is all that a seed decides.
type scenario struct {
	Store   kv.Config
	Options runtime.Options
	// Unreliable is the share of messages that are lost, repeated or overtaken.
	Unreliable           float64
	Faults               []fault
	Tasks, Keys, Clients int
	Guarded              bool
	Think                time.Duration // the longest that a task takes
	// tamper, if it returns true, decides a message's fate.
	tamper func(from, to transport.Addr, m transport.Message) ([]time.Duration, bool)
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func upTo(r *rand.Rand, d time.Duration) time.Duration { return time.Duration(r.Int64N(int64(d) + 1)) }

func newScenario(r *rand.Rand) scenario {
	s := scenario{
		Store: kv.Config{
			Nodes:   oneOf(r, 2, 3, 3, 3, 5),
			Network: oneOf(r, kv.Network{}, kv.Regional(), kv.Global(), kv.Global()),
			Seed:    r.Uint64(),
			Window:  oneOf(r, 0, 500*time.Millisecond),
			NoSync:  true,
		},
		Options: runtime.Options{
			Mode:            oneOf(r, runtime.Optimistic, runtime.Optimistic, runtime.Optimistic, runtime.Locked, runtime.Sequential),
			Rollback:        oneOf(r, runtime.Selective, runtime.Selective, runtime.Selective, runtime.Selective, runtime.Global, runtime.Checkpoint, runtime.Restart),
			CheckpointEvery: oneOf(r, 100*time.Millisecond, 400*time.Millisecond),
			Seed:            r.Uint64(),
		},
		Unreliable: oneOf(r, 0, 0, 0.02),
		Tasks:      24 + r.IntN(40),
		Keys:       oneOf(r, 4, 12, 40),
		Clients:    3 + r.IntN(4),
		Guarded:    r.IntN(4) == 0,
	}
	n := oneOf(r, min(3, s.Store.Nodes), min(3, s.Store.Nodes), 1+r.IntN(s.Store.Nodes))
	s.Store.Replicas = n
	s.Store.Network.Jitter = oneOf(r, 100*time.Microsecond, time.Millisecond, 20*time.Millisecond)
	s.Store.Network.Skew = oneOf(r, 0, 5*time.Millisecond, 300*time.Millisecond)
	s.Options.R, s.Options.W = oneOf(r, 1, 1, 1+r.IntN(n)), oneOf(r, 1, 1, 1+r.IntN(n))
	if s.Options.Mode == runtime.Sequential {
		s.Options.W = oneOf(r, n, n/2+1)
		s.Options.R = n + 1 - s.Options.W
	}

	// The job is made to last about as long as the faults take to come.
	span := 6*s.Store.Network.RoundTrip[0][2] + 10*s.Store.Network.Jitter + 40*time.Millisecond
	for range oneOf(r, 0, 1, 2, 3) {
		f := fault{Kind: oneOf(r, faultKinds...), After: upTo(r, span), Lasts: oneOf(r, upTo(r, span), 3*time.Second, 7*time.Second), Victim: r.IntN(s.Store.Nodes)}
		if f.Kind == loseDisk && n < 3 { // one of two is no minority
			f.Kind = killNode
		}
		s.Faults, s.Think = append(s.Faults, f), span/4
	}
	return s
}

func TestSimulation(t *testing.T) {
	counted, first := 0, max(*onlySeed, *firstSeed)
	for seed := first; counted < *seeds && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				if simulate(t, seed, newScenario(rand.New(rand.NewPCG(seed, 2)))) {
					counted++
				}
			})
		})
		if *onlySeed != 0 {
			return
		}
		if ran := int(seed - first); ran > 2**seeds+10 {
			t.Fatalf("only %d of %d runs had a rollback", counted, ran)
		}
	}
}

// simulate runs one seed, and reports whether anything was both committed and rolled back.
func simulate(t *testing.T, seed uint64, s scenario) bool {
	r := rand.New(rand.NewPCG(seed, 0))
	s.Store.Dir = t.TempDir()
	job, cluster := newWorkload(r, s), start(t, s.Store)
	w := newWorld(t, cluster, rand.New(rand.NewPCG(seed, 1)), s)
	defer func() {
		if t.Failed() {
			t.Logf("seed %d: %+v\nits history is in %s", seed, s, save(t, seed, &job.history))
		}
	}()
	runThrough(t, w, s, job)

	checkers := map[string]func(*check.History) error{
		"Serial": check.Serial, "Guarded": check.Guarded, "Final": check.Final, "Undone": check.Undone,
		"Progress": check.Progress, "Snapshot": check.Snapshot, "Clocks": check.Clocks,
	}
	if s.Options.Rollback == runtime.Selective && len(s.Faults) == 0 {
		checkers["Selective"] = check.Selective
	}
	for _, when := range []string{"at the end", "after a restart"} {
		fabric := backstage.Fabric(cluster.Store())
		w.replayWrites(fabric)
		observe(t, cluster, r, &job.history)
		for name, checker := range checkers {
			if err := checker(&job.history); err != nil {
				t.Errorf("%s is broken %s: %v", name, when, err)
			}
		}
		if err := cluster.Close(); err != nil {
			t.Errorf("Close: %v", err)
		}
		if t.Failed() {
			break
		}
		cluster = start(t, s.Store)
	}
	return job.has(check.FateCommitted) && job.has(check.FateUndone)
}

// runThrough runs the job to its end, in whatever processes the faults leave it.
func runThrough(t *testing.T, w *world, s scenario, job *workload) {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	var processes sync.WaitGroup
	var kills []context.CancelCauseFunc
	var finished atomic.Bool
	errKilled := errors.New("killed")
	start := func() {
		ctx, kill := context.WithCancelCause(ctx)
		kills = append(kills, kill)
		processes.Go(func() {
			// A process that cannot even begin, for a fault, is started again as its user would.
			for ctx.Err() == nil {
				summary, err := w.cluster.Run(ctx, job.process(s.Options))
				if finished.CompareAndSwap(false, err == nil); err == nil || errors.Is(context.Cause(ctx), errKilled) {
					return
				} else if summary.Attempts > 0 || len(s.Faults) == 0 {
					t.Errorf("Run: %v", err)
					return
				}
				time.Sleep(time.Second)
			}
		})
	}
	kill := func() {
		for _, kill := range kills {
			kill(errKilled)
		}
		finished.Store(false)
	}

	start()
	for i, f := range s.Faults {
		if f.cue != nil {
			<-w.cued
		} else if i == 0 {
			time.Sleep(3 * s.Store.Network.RoundTrip[0][2]) // about when the first task starts
		}
		time.Sleep(f.After)
		if f.Kind == loseDisk {
			w.awaitNodes() // or it might be the second loss, not the first
		}
		w.suffer(f, kill, start)
	}
	if processes.Wait(); !finished.Load() {
		t.Error("no process saw the job through")
	}
	w.calm()
}

func start(t *testing.T, store kv.Config) *runtime.Cluster {
	cluster, err := runtime.Start(runtime.Config{Store: store})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cluster.Close() })
	return cluster
}

func save(t *testing.T, seed uint64, h *check.History) string {
	path := filepath.Join(os.TempDir(), fmt.Sprintf("mulligan-history-%d.json", seed))
	data, err := json.MarshalIndent(h, "", " ")
	if err == nil {
		err = os.WriteFile(path, data, 0o644)
	}
	if err != nil {
		t.Error(err)
	}
	return path
}
