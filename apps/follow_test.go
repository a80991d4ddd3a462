package apps_test

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

var streams = flag.Int("streams", 4, "how many random streams of changes the apps follow")

// Writers in three regions change a small graph, and each app's process is stopped at random moments. A cache of a few rows
// has most rounds written in several steps, so that readers and successors meet rounds that are half done. It also has
// the worklists overflow.
func TestEveryAnswerIsRightForItsStamp(t *testing.T) {
	for seed := range uint64(*streams) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) { followRandomStream(t, seed) })
		})
	}
}

func followRandomStream(t *testing.T, seed uint64) {
	directed, tinyCache := seed%2 == 1, seed%4 >= 2
	names := numberedNames(30)
	c := startCluster(t, kv.Config{Network: kv.Regional(), Seed: seed})
	g, err := graph.Create(t.Context(), c, "g", directed)
	must(t, err)
	began := c.Committed()

	var running sync.WaitGroup
	for region, site := range c.Sites() {
		local, err := graph.Open(t.Context(), site, "g")
		must(t, err)
		running.Go(func() {
			for i := range 20 {
				changes := seed<<16 + uint64(region<<8+i)
				if err := site.Do(t.Context(), func(tx *runtime.Tx) error { return changeAtRandom(tx, local, names, changes) }); err != nil {
					t.Error(err)
				}
				time.Sleep(30 * time.Millisecond)
			}
		})
	}
	logs := make([]answerLog, len(liveApps))
	for i, app := range liveApps {
		options := graph.FollowOptions{Resume: true, OnAnswer: logs[i].add}
		if tinyCache {
			options.CacheBytes = 12 << 10
		}
		running.Go(func() {
			rng := rand.New(rand.NewPCG(seed, uint64(i)))
			for range 5 {
				stop := app.start(t, g, options)
				time.Sleep(time.Duration(rng.IntN(400)) * time.Millisecond)
				stop()
			}
			app.start(t, g, options)
		})
	}
	running.Wait()

	for _, app := range liveApps {
		app.checkCurrent(t, g)
	}
	past := &pastGraphs{graph: g, names: names, read: map[pastGraph]*graph.Graph{}}
	for i, app := range liveApps {
		commits, answers := app.checkEveryState(t, c, past, began, c.Committed())
		if answers < 3 || tinyCache && commits < answers+3 {
			t.Errorf("%s: %d commits made %d answers, which tests too little", app.name, commits, answers)
		}
		if _, afresh := logs[i].sum(); afresh > 1 && app.name != "communities" {
			t.Errorf("%s: %d answers were computed from nothing", app.name, afresh)
		}
	}
}

// importPowerLaw stores a generated graph, and returns it with a stream of changes to it.
func importPowerLaw(t *testing.T, c *runtime.Cluster, vertices int) (*graph.Stored, *stream.Churn) {
	fixed, err := graph.PowerLaw(vertices, 1)
	must(t, err)
	g, err := graph.Import(t.Context(), c, "g", fixed, nil)
	must(t, err)
	return g, stream.NewChurn(fixed, 1, 0, 1)
}

// change makes the next changes of a stream, in one transaction.
func change(t *testing.T, c *runtime.Cluster, g *graph.Stored, churn *stream.Churn, count int) {
	t.Helper()
	changes := make([]graph.Change, count)
	for i := range changes {
		changes[i] = churn.Next()
	}
	must(t, c.Do(t.Context(), func(tx *runtime.Tx) error { return g.Apply(tx, changes...) }))
}

// once brings an app's result up to date, checks it, and returns the tasks that it took and whether it began from nothing.
func (app liveApp) once(t *testing.T, g *graph.Stored, resume bool) (tasks int, afresh bool) {
	t.Helper()
	var log answerLog
	must(t, app.follow(t.Context(), g, graph.FollowOptions{Once: true, Resume: resume, OnAnswer: log.add}))
	app.checkCurrent(t, g)
	tasks, fresh := log.sum()
	return tasks, fresh > 0
}

// The graph has more vertices than a worklist's heap holds, so the first run sweeps.
func TestTheWorkFollowsTheChange(t *testing.T) {
	t.Parallel()
	const vertices, edges = 6000, 30_000
	c := startCluster(t, kv.Config{Nodes: 1, Replicas: 1})
	g, churn := importPowerLaw(t, c, vertices)
	apps := []liveApp{liveColoring, liveMatching, liveComponents, liveSSSP}
	fresh := make([]int, len(apps))
	for i, app := range apps {
		fresh[i], _ = app.once(t, g, false)
	}
	change(t, c, g, churn, edges/1000)
	for i, app := range apps {
		tasks, afresh := app.once(t, g, true)
		if afresh || tasks > fresh[i]/20 || fresh[i] < vertices*9/10 {
			t.Errorf("%s took %d tasks for one edge in a thousand (from nothing: %v), and %d for a fresh run", app.name, tasks, afresh, fresh[i])
		}
	}
}

func TestARunWithoutResumeReplacesTheResultAndLeavesNoOldRows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startCluster(t, kv.Config{})
		g, _ := importPowerLaw(t, c, 100)
		liveMatching.once(t, g, false)
		keys := countKeys(t, c, "stored-result:")
		if _, afresh := liveMatching.once(t, g, false); !afresh {
			t.Error("the second run carried on")
		}
		if again := countKeys(t, c, "stored-result:"); again != keys || keys < 100 {
			t.Errorf("the result had %d keys, and now has %d", keys, again)
		}
		err := liveMatching.follow(t.Context(), g, graph.FollowOptions{Once: true, Resume: true, Unweighted: true})
		if !errors.Is(err, runtime.ErrOtherJob) {
			t.Errorf("resuming with other options gave %v", err)
		}
	})
}

func countKeys(t *testing.T, c *runtime.Cluster, prefix string) (keys int) {
	reader, err := c.Reader(t.Context())
	must(t, err)
	defer reader.Close()
	for _, err := range reader.Scan(t.Context(), prefix) {
		must(t, err)
		keys++
	}
	return keys
}

// passWindow writes an unrelated key until a stamp has left the window.
func passWindow(t *testing.T, c *runtime.Cluster, stamp hlc.Stamp) {
	for i := range 100 {
		must(t, c.Do(t.Context(), func(tx *runtime.Tx) error {
			tx.Put("filler", []byte{byte(i)})
			return nil
		}))
		time.Sleep(time.Second)
		err := c.View(t.Context(), runtime.ViewOptions{At: stamp}, func(*runtime.Tx) error { return nil })
		if errors.Is(err, kv.ErrOutsideWindow) {
			return
		}
	}
	t.Fatal("the stamp is still in the window")
}

func TestAJobThatWasStoppedForLongerThanTheWindowComesBackRight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startCluster(t, kv.Config{Window: 3 * time.Second})
		g, churn := importPowerLaw(t, c, 100)
		liveComponents.once(t, g, false)

		passWindow(t, c, c.Committed())
		if tasks, _ := liveComponents.once(t, g, true); tasks != 0 {
			t.Errorf("a graph that had not changed took %d tasks", tasks)
		}

		change(t, c, g, churn, 300)
		passWindow(t, c, c.Committed())
		if current, err := g.Current(t.Context(), "components"); current || err != nil {
			t.Errorf("the old answer passes for current: %v", err)
		}
		must(t, c.View(t.Context(), runtime.ViewOptions{}, func(tx *runtime.Tx) error {
			_, err := g.Values(tx, "components", "0") // the old answer is still there
			return err
		}))
		if _, afresh := liveComponents.once(t, g, true); !afresh {
			t.Error("it followed changes that had left the window")
		}
	})
}

func TestARoundCanLastLongerThanTheWindowWhileTheGraphChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const window = 4 * time.Second
		c := startCluster(t, kv.Config{Window: window})
		g, churn := importPowerLaw(t, c, 150)
		var log answerLog
		began := time.Now()
		liveComponents.slowly(100*time.Millisecond).start(t, g, graph.FollowOptions{OnAnswer: log.add})
		for answers := 0; answers == 0; _, answers = log.sum() {
			if time.Since(began) > 2*time.Minute {
				t.Fatal("the first round never ends")
			}
			change(t, c, g, churn, 2)
			time.Sleep(time.Second)
		}
		if took := time.Since(began); took < 3*window || log.answers[0].Changes < 10 {
			t.Errorf("the first round took only %v, and met %d changes", took, log.answers[0].Changes)
		}
		liveComponents.checkCurrent(t, g)
	})
}

func TestAFirstRunThatIsStoppedCarriesOnFromItsCheckpoint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startCluster(t, kv.Config{})
		g, churn := importPowerLaw(t, c, 200)
		stop := liveComponents.slowly(100*time.Millisecond).start(t, g, graph.FollowOptions{CacheBytes: 32 << 10})
		time.Sleep(16 * time.Second)
		stop()
		if current, err := g.Current(t.Context(), "components"); current || err != nil {
			t.Fatalf("the run was not stopped half way: %v", err)
		}
		change(t, c, g, churn, 10)
		if tasks, _ := liveComponents.once(t, g, true); tasks >= 200 {
			t.Errorf("the rest of the run took %d tasks", tasks)
		}
	})
}

func TestFollowersCarryOnThroughRestores(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startCluster(t, kv.Config{Network: kv.Regional()})
		archive := c.Store().Archive()
		defer archive.Close()
		g, churn := importPowerLaw(t, c, 60)
		moments := []hlc.Stamp{c.Committed()} // before the jobs exist
		for _, app := range liveApps {
			app.start(t, g, graph.FollowOptions{Resume: true, CacheBytes: 32 << 10})
		}
		for range 3 {
			change(t, c, g, churn, 40)
			time.Sleep(30 * time.Millisecond) // the repairs are under way
			moments = append(moments, c.Committed())
			liveSSSP.checkCurrent(t, g)
		}
		for _, i := range []int{2, 0, 3, 1} {
			target, err := archive.At(t.Context(), moments[i])
			must(t, err)
			restored, err := c.Restore(t.Context(), target)
			must(t, err)
			if restored.Keys < 40 {
				t.Errorf("the restore changed only %d keys", restored.Keys)
			}
			for _, app := range liveApps {
				app.checkCurrent(t, g)
			}
		}
	})
}

func TestAProcessThatStandsByTakesOverWithNoFreshRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startCluster(t, kv.Config{Network: kv.Global()})
		g, churn := importPowerLaw(t, c, 60)
		var first, second answerLog
		stop := liveColoring.start(t, g, graph.FollowOptions{OnAnswer: first.add})
		liveColoring.checkCurrent(t, g)
		liveColoring.start(t, g, graph.FollowOptions{OnAnswer: second.add})

		change(t, c, g, churn, 20)
		if tasks, _ := liveColoring.once(t, g, true); tasks != 0 {
			t.Errorf("a third process ran %d tasks beside the leader", tasks)
		}
		if err := graph.Delete(t.Context(), c, "g"); !errors.Is(err, runtime.ErrJobRunning) {
			t.Errorf("deleting a graph that is followed gave %v", err)
		}
		stop()
		change(t, c, g, churn, 20)
		liveColoring.checkCurrent(t, g)
		time.Sleep(time.Second)
		if tasks, afresh := second.sum(); tasks == 0 || afresh > 0 {
			t.Errorf("the second process ran %d tasks, and began from nothing %d times", tasks, afresh)
		}
	})
}

// Each of the hub's lists takes several scans, and its row of neighbours is larger than the cache.
func TestAHubWithMoreNeighboursThanAScanHas(t *testing.T) {
	t.Parallel()
	const spokes = 9000
	c := startCluster(t, kv.Config{Nodes: 1, Replicas: 1})
	g := importEdges(t, c, spokes, func(int) int { return 0 })
	options := graph.FollowOptions{Once: true, Resume: true, CacheBytes: 256 << 10}
	must(t, liveSSSP.follow(t.Context(), g, options))
	liveSSSP.checkCurrent(t, g)

	listed := 0
	must(t, c.Do(t.Context(), func(tx *runtime.Tx) error {
		listed = 0
		for _, err := range g.Neighbors(tx, "0", kv.Range{}) {
			if err != nil {
				return err
			}
			listed++
		}
		return g.RemoveVertex(tx, "0")
	}))
	if listed != spokes {
		t.Errorf("the hub lists %d neighbours", listed)
	}
	must(t, liveSSSP.follow(t.Context(), g, options))
	liveSSSP.checkCurrent(t, g)
}
