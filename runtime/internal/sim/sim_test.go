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
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/runtime"
)

var (
	seeds     = flag.Int("seeds", 5, "how many runs with both commits and rollbacks to simulate")
	firstSeed = flag.Uint64("first", 1, "the seed to begin with")
	onlySeed  = flag.Uint64("seed", 0, "simulate this seed alone")
	keepGoing = flag.Bool("keep-going", false, "do not stop at the first seed that fails")
	onlyGraph = flag.Bool("graphs", false, "skip the seeds that have no live graph")
)

func TestSimulation(t *testing.T) {
	counted, ran, first := 0, 0, max(*onlySeed, *firstSeed)
	if testing.Short() {
		*seeds = min(*seeds, 2)
	}
	for seed := first; counted < *seeds && (*keepGoing || !t.Failed()); seed++ {
		s := newScenario(rand.New(rand.NewPCG(seed, 2)))
		if *onlyGraph && s.Graph == nil {
			continue
		}
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				if simulate(t, seed, s) {
					counted++
				}
			})
		})
		if *onlySeed != 0 {
			return
		}
		ran++
		if ran > 2**seeds+10 {
			t.Fatalf("only %d of %d runs had a rollback", counted, ran)
		}
	}
}

// idleSpell outlasts every lease and timeout.
const idleSpell = 20 * time.Second

// simulate runs one seed, and reports whether anything was both committed and rolled back.
func simulate(t *testing.T, seed uint64, s scenario) bool {
	r := rand.New(rand.NewPCG(seed, 0))
	w := newWorld(t, r, s)
	defer func() {
		if t.Failed() {
			t.Logf("seed %d: %+v\nits history is in %s", seed, s, save(t, seed, &w.history))
		}
	}()
	watching, stopWatching := context.WithCancel(t.Context())
	var watchers sync.WaitGroup
	var usersDone atomic.Bool
	for i := range uint64(2) {
		watchers.Go(func() { w.watchFeed(watching, &usersDone, rand.New(rand.NewPCG(seed, 3+i))) })
	}
	w.live(r)
	usersDone.Store(true)
	time.Sleep(idleSpell)
	stopWatching()
	watchers.Wait()
	w.conclude()
	w.observe(t.Context(), observer.checkRest)

	w.judge("after an idle spell", r)
	if s.Strands && !t.Failed() && w.strand() {
		w.judge("after a recovery", r)
	}
	if s.Store.WindowBytes > 0 {
		w.observe(t.Context(), observer.overfill)
	}
	if w.must(w.cluster.Close()); !t.Failed() {
		w.start()
		w.awaitNodes()
		w.judge("after a restart", r)
		w.must(w.cluster.Close())
	}
	has := func(fate Fate) bool {
		return slices.ContainsFunc(w.history.Attempts, func(a Attempt) bool { return a.Fate == fate })
	}
	return has(FateCommitted) && has(FateUndone)
}

func (w *world) judge(when string, r *rand.Rand) {
	checkers := map[string]func(*History) error{
		"Serial": Serial, "Plain": Plain, "Guarded": Guarded, "Final": Final, "Effects": Effects,
		"Undone": Undone, "Progress": Progress, "Snapshot": Snapshot, "Clocks": Clocks, "Order": Order, "Deleted": Deleted,
		"Viewed": Viewed, "Watched": Watched, "Followed": Followed, "Answered": Answered,
	}
	serversWell := !slices.ContainsFunc(w.Faults, func(f fault) bool { return !slices.Contains(processFaults, f.Kind) })
	if serversWell && len(w.Writers) == 0 && !slices.ContainsFunc(w.Jobs, func(j jobPlan) bool { return j.Options.Rollback != runtime.Selective }) {
		checkers["Selective"] = Selective
	}
	w.replayWrites()
	w.observe(w.t.Context(), func(o observer) { o.survey(r) })
	for name, checker := range checkers {
		if err := checker(&w.history); err != nil {
			w.broken(name, "%s: %v", when, err)
		}
	}
}

func save(t *testing.T, seed uint64, h *History) string {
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
