package apps_test

import (
	"context"
	"math"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/apps/sssp"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// run runs a job across continents, on a simulated clock, and returns what it left in the store.
func run[R any](t *testing.T, g *graph.Graph, job runtime.Job, mode runtime.Mode, read func(context.Context, *kv.Client, *graph.Graph) (R, error)) (result R) {
	synctest.Test(t, func(t *testing.T) {
		cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Network: kv.Global(), NoSync: true}})
		if err != nil {
			t.Fatal(err)
		}
		defer cluster.Close()
		job.Mode = mode
		if _, err := cluster.Run(t.Context(), job); err != nil {
			t.Fatal(err)
		}
		store, _ := cluster.Store().Client(kv.ClientConfig{})
		defer store.Close()
		if result, err = read(t.Context(), store, g); err != nil {
			t.Fatal(err)
		}
	})
	return result
}

func TestEveryMode(t *testing.T) {
	g, err := graph.PowerLaw(30, 1)
	if err != nil {
		t.Fatal(err)
	}
	for _, mode := range []runtime.Mode{runtime.Optimistic, runtime.Locked, runtime.Sequential, runtime.Unchecked} {
		t.Run(string(mode), func(t *testing.T) {
			for app, fault := range map[string]error{
				"coloring":   run(t, g, coloring.Job(g), mode, coloring.Read).Check(g),
				"matching":   run(t, g, matching.Job(g), mode, matching.Read).Check(g),
				"components": run(t, g, components.Job(g), mode, components.Read).Check(g),
				"sssp":       run(t, g, sssp.Job(g, 7), mode, sssp.Read).Check(g, 7),
			} {
				if fault != nil && mode != runtime.Unchecked { // which promises only to end
					t.Errorf("%s: %v", app, fault)
				}
			}
		})
	}
}

func TestChecks(t *testing.T) {
	g, err := graph.Read(t.Context(), strings.NewReader("0 1 2\n1 2 3\n3 4 0\n"), "two paths", graph.Options{Weighted: true, Format: graph.FormatEdges})
	if err != nil {
		t.Fatal(err)
	}
	inf := math.Inf(1)
	for name, c := range map[string]struct {
		fault error
		right bool
	}{
		"a maximal matching":    {matching.Mates{1, 0, -1, 4, 3}.Check(g), true},
		"a mate claimed twice":  {matching.Mates{1, 0, 1, 4, 3}.Check(g), false},
		"mates without an edge": {matching.Mates{2, -1, 0, 4, 3}.Check(g), false},
		"a free edge":           {matching.Mates{1, 0, -1, -1, -1}.Check(g), false},
		"any member as a label": {components.Labels{2, 2, 2, 3, 3}.Check(g), true},
		"a split component":     {components.Labels{0, 0, 2, 3, 3}.Check(g), false},
		"merged components":     {components.Labels{0, 0, 0, 0, 0}.Check(g), false},
		"shortest paths":        {sssp.Distances{0, 2, 5, inf, inf}.Check(g, 0), true},
		"a vertex not reached":  {sssp.Distances{0, 2, inf, inf, inf}.Check(g, 0), false},
		"a distance too short":  {sssp.Distances{0, 2, 4, inf, inf}.Check(g, 0), false},
		"a cycle of no weight":  {sssp.Distances{0, 2, 5, 1, 1}.Check(g, 0), false},
	} {
		if (c.fault == nil) != c.right {
			t.Errorf("%s: %v", name, c.fault)
		}
	}
}
