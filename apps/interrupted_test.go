package apps_test

// This file tests live graphs whose rounds, or whose deletions, take long enough for something else to come in between.

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Slow updates and a short window have each round take in later changes, and a tiny cache has it do so during sweeps.
func TestChangesArriveInTheMiddleOfASweep(t *testing.T) {
	for seed := range uint64(*streams+1) / 2 {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) { changeDuringRounds(t, seed) })
		})
	}
}

func changeDuringRounds(t *testing.T, seed uint64) {
	const window = 4 * time.Second
	names := numberedNames(30)
	c := startCluster(t, kv.Config{Nodes: 1, Replicas: 1, Window: window, Seed: seed})
	g, err := graph.Create(t.Context(), c, "g", seed%2 == 1)
	must(t, err)

	var mu sync.Mutex
	var longest time.Duration // between two answers of one app
	for _, app := range liveApps {
		last := time.Now()
		app.slowly(100*time.Millisecond).start(t, g, graph.FollowOptions{CacheBytes: 8 << 10, OnAnswer: func(graph.Answer) {
			mu.Lock()
			defer mu.Unlock()
			longest = max(longest, time.Since(last))
			last = time.Now()
		}})
	}
	for burst := range uint64(2) {
		for i := range uint64(60) {
			must(t, c.Do(t.Context(), func(tx *runtime.Tx) error { return changeAtRandom(tx, g, names, seed<<16+burst<<8+i) }))
			time.Sleep(100 * time.Millisecond)
		}
		for _, app := range liveApps {
			app.checkCurrent(t, g)
		}
	}
	mu.Lock()
	defer mu.Unlock()
	if longest < window {
		t.Errorf("the longest round took only %v", longest)
	}
}

// importEdges stores the graph that has the edges from(i) to i+1, for each i below count.
func importEdges(t *testing.T, c *runtime.Cluster, count int, from func(i int) int) *graph.Stored {
	var edges strings.Builder
	for i := range count {
		fmt.Fprintln(&edges, from(i), i+1)
	}
	fixed, err := graph.Read(t.Context(), strings.NewReader(edges.String()), "edges", graph.Options{})
	must(t, err)
	g, err := graph.Import(t.Context(), c, "g", fixed, nil)
	must(t, err)
	return g
}

// The repair walks along a path, so it keeps needing rows that it has yet to read, and it has nothing to write until the end.
func TestARepairThatOutlastsTheWindowDoesNotStartOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const window = 4 * time.Second
		c := startCluster(t, kv.Config{Nodes: 1, Replicas: 1, Window: window})
		g := importEdges(t, c, 60, func(i int) int { return i })
		liveSSSP.once(t, g, false)
		must(t, c.Do(t.Context(), func(tx *runtime.Tx) error { return g.AddEdge(tx, "0", "1", 2) }))

		var log answerLog
		began := time.Now()
		liveSSSP.slowly(100*time.Millisecond).start(t, g, graph.FollowOptions{Resume: true, OnAnswer: log.add})
		for i := 0; len(log.all()) == 0; i++ {
			must(t, c.Do(t.Context(), func(tx *runtime.Tx) error { return g.AddVertex(tx, fmt.Sprint(100+i)) }))
			time.Sleep(500 * time.Millisecond)
		}
		if took := time.Since(began); took < 2*window {
			t.Errorf("the repair took only %v", took)
		}
		if _, afresh := log.sum(); afresh > 0 {
			t.Error("the result was computed from nothing")
		}
		liveSSSP.checkCurrent(t, g)
	})
}

func TestAReaderSeesNoPartOfAResultWhoseJobIsBeingDeleted(t *testing.T) {
	t.Parallel()
	c := startCluster(t, kv.Config{Nodes: 1, Replicas: 1})
	g := importEdges(t, c, 8400, func(int) int { return 0 }) // more rows than one step of a deletion takes
	must(t, liveColoring.follow(t.Context(), g, graph.FollowOptions{Once: true}))
	before := c.Committed()
	keys, err := c.DeleteJob(t.Context(), g.JobName("coloring"))
	must(t, err)

	steps := 0
	for commit, err := range c.Watch(t.Context(), runtime.WatchOptions{Prefixes: []string{"stored-result:"}, After: before}) {
		must(t, err)
		if len(commit.Writes) == 0 {
			continue
		}
		err := c.View(t.Context(), runtime.ViewOptions{At: commit.Stamp}, func(tx *runtime.Tx) error {
			_, err := g.Values(tx, "coloring", "0")
			return err
		})
		if !errors.Is(err, graph.ErrNoAnswer) {
			t.Errorf("after step %d of the deletion, a reader got %v", steps, err)
		}
		steps++
		keys -= len(commit.Writes)
		if keys == 0 {
			break
		}
	}
	if steps < 2 {
		t.Errorf("the deletion took %d steps", steps)
	}
}

// A snapshot that was exported while a job was being deleted has some of the job's rows, and neither its head nor its record.
func TestRowsThatNoHeadAccountsForStayOutOfANewAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startCluster(t, kv.Config{Nodes: 1, Replicas: 1})
		g := importEdges(t, c, 5, func(i int) int { return i })
		liveColoring.once(t, g, false)
		const key = "stored-result:g/coloring/1/row/5"
		var row []byte
		must(t, c.Do(t.Context(), func(tx *runtime.Tx) (err error) {
			row, err = tx.Get(key)
			return err
		}))
		if row == nil {
			t.Fatal("the vertex has no row")
		}
		_, err := c.DeleteJob(t.Context(), g.JobName("coloring"))
		must(t, err)
		must(t, c.Do(t.Context(), func(tx *runtime.Tx) error {
			tx.Put(key, row)
			return g.RemoveVertex(tx, "5")
		}))
		liveColoring.once(t, g, true)
	})
}

// restoreTo restores the store to a stamp, and requires that to change some keys.
func restoreTo(t *testing.T, c *runtime.Cluster, stamp hlc.Stamp) {
	archive := c.Store().Archive()
	defer archive.Close()
	target, err := archive.At(t.Context(), stamp)
	must(t, err)
	restored, err := c.Restore(t.Context(), target)
	must(t, err)
	if restored.Keys == 0 {
		t.Error("the restore changed nothing")
	}
}

func TestAnImportFailsIfARestoreTakesBackPartOfIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startCluster(t, kv.Config{Nodes: 1, Replicas: 1})
		fixed, err := graph.Grid(33)
		must(t, err)
		var begun hlc.Stamp
		_, err = graph.Import(t.Context(), c, "g", fixed, func(done, _ int) {
			time.Sleep(time.Second) // for what has been sent to commit
			if done == 0 {
				begun = c.Committed()
			} else {
				restoreTo(t, c, begun)
			}
		})
		if err == nil {
			t.Error("the import succeeded")
		}
		if _, err := graph.Open(t.Context(), c, "g"); !errors.Is(err, graph.ErrNoGraph) {
			t.Errorf("opening the graph gave %v", err)
		}
	})
}
