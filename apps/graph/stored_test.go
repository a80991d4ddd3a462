package graph_test

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// withStored runs a test in virtual time, on an empty stored graph.
func withStored(t *testing.T, network kv.Network, directed bool, test func(*testing.T, *runtime.Cluster, *graph.Stored)) {
	synctest.Test(t, func(t *testing.T) {
		c, err := runtime.Start(runtime.Config{Store: kv.Config{Network: network, NoSync: true}})
		noError(t, err)
		defer c.Close()
		g, err := graph.Create(t.Context(), c, "g", directed)
		noError(t, err)
		test(t, c, g)
	})
}

func applyAll(t *testing.T, c *runtime.Cluster, g *graph.Stored, changes ...graph.Change) {
	t.Helper()
	noError(t, c.Do(t.Context(), func(tx *runtime.Tx) error { return g.Apply(tx, changes...) }))
}

func all[T any](t *testing.T, items iter.Seq2[T, error]) string {
	var found []T
	for item, err := range items {
		noError(t, err)
		found = append(found, item)
	}
	return fmt.Sprint(found)
}

// contents returns the graph's vertices with their degrees, and its edges.
func contents(t *testing.T, g *graph.Stored) string {
	now, err := g.Now(t.Context())
	noError(t, err)
	return all(t, g.Vertices(t.Context(), now)) + " " + all(t, g.Edges(t.Context(), now))
}

func TestChangesToAStoredGraph(t *testing.T) {
	for directed, want := range map[bool][3]string{
		false: {"[{a 1} {a/b 2} {c 1} {d 0} {loop 0}] [{a a/b 3} {a/b c 1}]", "[{a/b c 1} {a/b a 3}] [{c a/b 1}]", "[{a 0} {c 0} {d 0} {loop 0}] []"},
		true:  {"[{a 1} {a/b 2} {c 0} {d 0} {loop 0}] [{a a/b 2} {a/b a 3} {a/b c 1}]", "[{a/b c 1} {a/b a 3}] []", "[{a 0} {c 0} {d 0} {loop 0}] []"},
	} {
		withStored(t, kv.Network{}, directed, func(t *testing.T, c *runtime.Cluster, g *graph.Stored) {
			applyAll(t, c, g,
				graph.Change{From: "a", To: "a/b", Weight: 1},
				graph.Change{From: "a", To: "a/b", Weight: 2},
				graph.Change{From: "c", To: "d", Weight: 1},
				graph.Change{From: "loop", To: "loop", Weight: 1},
				graph.Change{From: "x", To: "y", Remove: true})
			applyAll(t, c, g,
				graph.Change{From: "a/b", To: "a", Weight: 3},
				graph.Change{From: "a/b", To: "c", Weight: 1},
				graph.Change{From: "c", To: "d", Remove: true})
			if got := contents(t, g); got != want[0] {
				t.Errorf("directed %v: got %s, want %s", directed, got, want[0])
			}
			noError(t, c.View(t.Context(), runtime.ViewOptions{}, func(tx *runtime.Tx) error {
				got := all(t, g.Neighbors(tx, "a/b", kv.Range{Reverse: true})) + " " + all(t, g.Incoming(tx, "a/b", kv.Range{After: "a", Limit: 1}))
				if got != want[1] {
					t.Errorf("directed %v: listed %s, want %s", directed, got, want[1])
				}
				return nil
			}))
			noError(t, c.Do(t.Context(), func(tx *runtime.Tx) error { return g.RemoveVertex(tx, "a/b") }))
			if got := contents(t, g); got != want[2] {
				t.Errorf("directed %v: got %s, want %s", directed, got, want[2])
			}
		})
	}
}

func TestNewEdgesOfOneVertexDoNotConflict(t *testing.T) {
	withStored(t, kv.Global(), false, func(t *testing.T, c *runtime.Cluster, g *graph.Stored) {
		var writers sync.WaitGroup
		var opened []*graph.Stored
		for _, site := range c.Sites() {
			local, err := graph.Open(t.Context(), site, "g")
			noError(t, err)
			opened = append(opened, local)
		}
		before := c.Transactions()
		for i := range 60 {
			writers.Go(func() {
				err := c.Sites()[i%3].Do(t.Context(), func(tx *runtime.Tx) error { return opened[i%3].AddEdge(tx, "hub", fmt.Sprint(i), 1) })
				if err != nil {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		if attempts := c.Transactions().Attempts - before.Attempts; attempts != 60 {
			t.Errorf("60 transactions took %d attempts", attempts)
		}
		if got := contents(t, g); !strings.Contains(got, "{hub 60}") {
			t.Errorf("the graph is %s", got)
		}
	})
}

func TestBadChangesAreRefusedAndWriteNothing(t *testing.T) {
	withStored(t, kv.Network{}, false, func(t *testing.T, c *runtime.Cluster, g *graph.Stored) {
		for cause, bad := range map[string]graph.Change{
			"empty":        {From: "a"},
			"zero byte":    {From: "a", To: "b\x00c"},
			"UTF-8":        {From: "a", To: "\xff"},
			"at most 1024": {From: strings.Repeat("a", 1025), To: "b"},
			"-1 is not":    {From: "a", To: "b", Weight: -1},
			"NaN is not":   {From: "a", To: "b", Weight: math.NaN()},
		} {
			err := c.Do(t.Context(), func(tx *runtime.Tx) error { return g.Apply(tx, graph.Change{From: "x", To: "y"}, bad) })
			if !errors.Is(err, kv.ErrInvalid) || !strings.Contains(err.Error(), cause) {
				t.Errorf("%s: got %v", cause, err)
			}
		}
		if got := contents(t, g); got != "[] []" {
			t.Errorf("the graph is %s", got)
		}
	})
}

func TestADeletedGraphLeavesNoKeyAndItsHandlesStopWorking(t *testing.T) {
	withStored(t, kv.Network{}, false, func(t *testing.T, c *runtime.Cluster, g *graph.Stored) {
		ctx := t.Context()
		applyAll(t, c, g, graph.Change{From: "a", To: "b", Weight: 1})
		noError(t, degrees(nil).Follow(ctx, g, graph.FollowOptions{Once: true}))
		if _, err := graph.Create(ctx, c, "g", false); !errors.Is(err, graph.ErrGraphExists) {
			t.Errorf("creating it again gave %v", err)
		}
		listed, err := graph.List(ctx, c)
		if err != nil || len(listed) != 1 || !slices.Equal(listed[0].Results, []string{"degrees"}) {
			t.Errorf("the list is %v, %v", listed, err)
		}

		noError(t, graph.Delete(ctx, c, "g"))
		reader, err := c.Reader(ctx)
		noError(t, err)
		defer reader.Close()
		jobs, err := c.Jobs(ctx)
		if keys := all(t, reader.Scan(ctx, "")); keys != "[]" || len(jobs) > 0 || err != nil {
			t.Errorf("the store still has %s, and the jobs %v, %v", keys, jobs, err)
		}

		again, err := graph.Create(ctx, c, "g", true)
		noError(t, err)
		err = c.Do(ctx, func(tx *runtime.Tx) error { return g.AddEdge(tx, "a", "b", 1) })
		if !errors.Is(err, graph.ErrNoGraph) || contents(t, again) != "[] []" {
			t.Errorf("the old handle gave %v, and the new graph is %s", err, contents(t, again))
		}
	})
}
