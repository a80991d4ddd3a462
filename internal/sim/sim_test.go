package sim

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/check"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/snapshot"
)

var (
	seeds    = flag.Int("seeds", 40, "how many runs with both commits and rollbacks to simulate")
	onlySeed = flag.Uint64("seed", 0, "simulate this seed alone")
)

// A scenario is all that a seed decides.
type scenario struct {
	Store   kv.Config
	Options runtime.Options
	// Unreliable is the share of messages that are lost, repeated or overtaken.
	Unreliable           float64
	Tasks, Keys, Clients int
	Guarded              bool
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func newScenario(r *rand.Rand) scenario {
	s := scenario{
		Store: kv.Config{
			Nodes:   oneOf(r, 2, 3, 3, 3, 5),
			Network: oneOf(r, kv.Network{}, kv.Regional(), kv.Global(), kv.Global()),
			Seed:    r.Uint64(),
			Window:  oneOf(r, 0, 500*time.Millisecond),
			NoSync:  true,
		},
		Options:    runtime.Options{Seed: r.Uint64(), Mode: oneOf(r, runtime.Optimistic, runtime.Optimistic, runtime.Locked, runtime.Sequential)},
		Unreliable: oneOf(r, 0, 0, 0.02),
		Guarded:    r.IntN(3) == 0,
		Tasks:      30 + r.IntN(90),
		Keys:       oneOf(r, 4, 12, 40),
		Clients:    3 + r.IntN(5),
	}
	s.Store.Replicas = oneOf(r, min(3, s.Store.Nodes), 1+r.IntN(s.Store.Nodes))
	s.Store.Network.Jitter = oneOf(r, 100*time.Microsecond, time.Millisecond, 20*time.Millisecond)
	s.Store.Network.Skew = oneOf(r, 0, 5*time.Millisecond, 300*time.Millisecond)
	s.Options.R, s.Options.W = oneOf(r, 1, 1, 1+r.IntN(s.Store.Replicas)), oneOf(r, 1, 1, 1+r.IntN(s.Store.Replicas))
	s.Options.Rollback = oneOf(r, runtime.Selective, runtime.Selective, runtime.Selective, runtime.Global, runtime.Checkpoint, runtime.Restart)
	s.Options.CheckpointEvery = oneOf(r, 20*time.Millisecond, 300*time.Millisecond)
	if n := s.Store.Replicas; s.Options.Mode == runtime.Sequential {
		s.Options.W = oneOf(r, n, n/2+1)
		s.Options.R = n + 1 - s.Options.W
	}
	return s
}

func TestSimulation(t *testing.T) {
	counted := 0
	for seed := max(*onlySeed, 1); counted < *seeds && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				if simulate(t, seed) {
					counted++
				}
			})
		})
		if *onlySeed != 0 {
			return
		}
		if int(seed) > 2**seeds+10 {
			t.Fatalf("only %d of %d runs had a rollback", counted, seed)
		}
	}
}

// simulate runs one seed, and reports whether anything was rolled back.
func simulate(t *testing.T, seed uint64) bool {
	r := rand.New(rand.NewPCG(seed, 0))
	s := newScenario(r)
	s.Store.Dir = t.TempDir()
	w := newWorkload(r, s.Tasks, s.Keys, s.Clients, s.Guarded)

	cluster := start(t, s.Store)
	network := tap(cluster, rand.New(rand.NewPCG(seed, 1)), s.Unreliable)
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	defer cancel()
	if _, err := cluster.Run(ctx, w.job(s.Options)); err != nil {
		t.Errorf("Run: %v", err)
	}

	checkers := map[string]func(*check.History) error{"Serial": check.Serial, "Guarded": check.Guarded, "Undone": check.Undone, "Snapshot": check.Snapshot, "Progress": check.Progress}
	if s.Options.Rollback == runtime.Selective {
		checkers["Selective"] = check.Selective
	}
	hold := func(when string) {
		network.replayWrites(cluster)
		readReplicas(t, cluster, r, &w.history)
		for name, checker := range checkers {
			if err := checker(&w.history); err != nil {
				t.Errorf("%s is broken %s: %v", name, when, err)
			}
		}
	}
	hold("at the end")
	if err := cluster.Close(); err != nil {
		t.Errorf("Close: %v", err)
	}
	cluster = start(t, s.Store)
	hold("after a restart")

	if t.Failed() {
		for r := range cluster.Rollbacks() {
			if len(r.Violations) == 0 {
				t.Logf("at %v an epoch ended: %s", r.Detected, r.Predicate)
			}
		}
		t.Logf("seed %d: %+v\nhistory in %s", seed, s, save(t, seed, &w.history))
	}
	return w.anyUndone()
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

// A wiretap spoils some messages, and keeps every tentative write for later.
type wiretap struct {
	mu     sync.Mutex
	writes []sentWrite
}

type sentWrite struct {
	to      transport.Addr
	request *wire.Request
}

func tap(cluster *runtime.Cluster, r *rand.Rand, unreliable float64) *wiretap {
	w := &wiretap{}
	fabric, _ := cluster.Store().Internals()
	fabric.Net.(*transport.Memory).SetFault(func(_, to transport.Addr, m transport.Message) []time.Duration {
		w.mu.Lock()
		defer w.mu.Unlock()
		if request, ok := m.(*wire.Request); ok && len(request.Tentative) > 0 {
			w.writes = append(w.writes, sentWrite{to, request})
		}
		if r.Float64() >= unreliable {
			return []time.Duration{0}
		}
		late := time.Duration(r.Int64N(int64(time.Second)))
		return oneOf(r, nil, []time.Duration{late}, []time.Duration{0, late})
	})
	return w
}

// replayWrites delivers every write once more, undone ones included.
func (w *wiretap) replayWrites(cluster *runtime.Cluster) {
	fabric, _ := cluster.Store().Internals()
	fabric.Net.(*transport.Memory).SetFault(nil)
	session := fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	w.mu.Lock()
	for _, write := range slices.Backward(w.writes) {
		session.Link.Send(write.to, write.request)
	}
	w.mu.Unlock()
	time.Sleep(2 * time.Second)
}

// readReplicas reads what each node holds, now and at some times within the window.
func readReplicas(t *testing.T, cluster *runtime.Cluster, r *rand.Rand, h *check.History) {
	fabric, _ := cluster.Store().Internals()
	session, archive := fabric.Connect(quorum.Config{}, nil), cluster.Store().Archive()
	defer session.Close()
	defer archive.Close()
	read := func(view *wire.View) ([]check.State, error) {
		replicas := make([]check.State, fabric.Ring.Nodes())
		for node := range replicas {
			replicas[node] = check.State{}
		}
		_, err := session.Merge(t.Context(), fabric.Ring.Everyone(), wire.Scan{Start: wire.FirstUserKey, View: view}, func(key string, held []retrolog.Versions) bool {
			for node, versions := range held {
				replicas[node][key] = string(versions.Newest().Value)
			}
			return true
		})
		return replicas, err
	}

	h.Holds = func(node int, key string) bool { return fabric.Ring.Replicas(key, fabric.Replicas).Has(node) }
	span, err := archive.Span(t.Context())
	if err == nil {
		h.Replicas, err = read(nil)
	}
	h.Snapshots = map[hlc.Stamp][]check.State{}
	for _, i := range r.Perm(len(h.Attempts)) {
		at := oneOf(r, h.Attempts[i].Stamp, h.Attempts[i].Stamp.Prev())
		if err == nil && len(h.Snapshots) < 4 && !at.Before(span.From) && !at.After(span.Horizon) {
			h.Snapshots[at], err = read(&wire.View{Moment: snapshot.Moment{At: at, Horizon: at}})
		}
	}
	if err != nil {
		t.Fatal(err)
	}
}
