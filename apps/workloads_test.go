package apps_test

import (
	"context"
	"fmt"
	"math"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/communities"
	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/apps/pagerank"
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
	loosely := pagerank.Config{Damping: 0.2, Tolerance: 0.02}
	ranking, err := pagerank.Job(g, loosely)
	if err != nil {
		t.Fatal(err)
	}
	for _, mode := range []runtime.Mode{runtime.Optimistic, runtime.Locked, runtime.Sequential, runtime.Unchecked} {
		t.Run(string(mode), func(t *testing.T) {
			for app, fault := range map[string]error{
				"coloring":    run(t, g, coloring.Job(g), mode, coloring.Read).Check(g),
				"matching":    run(t, g, matching.Job(g), mode, matching.Read).Check(g),
				"components":  run(t, g, components.Job(g), mode, components.Read).Check(g),
				"communities": run(t, g, communities.Job(g), mode, communities.Read).Check(g),
				"pagerank":    run(t, g, ranking, mode, pagerank.Read).Check(g, loosely),
				"sssp":        run(t, g, sssp.Job(g, 7), mode, sssp.Read).Check(g, 7),
			} {
				if fault != nil && mode != runtime.Unchecked { // which promises only to end
					t.Errorf("%s: %v", app, fault)
				}
			}
		})
	}
}

// With a -> b -> c and a damping of a half, a has only its even share e. Then b has 3/2 e, and c 7/4 e.
func TestVertexWithNoArcOutSpreadsItsRank(t *testing.T) {
	g, err := graph.Read(t.Context(), strings.NewReader("a b\nb c\n"), "path", graph.Options{Directed: true, Format: graph.FormatEdges, Header: graph.HeaderNo})
	if err != nil {
		t.Fatal(err)
	}
	cfg := pagerank.Config{Damping: 0.5, Tolerance: 1e-9}
	job, err := pagerank.Job(g, cfg)
	if err != nil {
		t.Fatal(err)
	}
	ranks := run(t, g, job, runtime.Optimistic, pagerank.Read)
	if got := fmt.Sprintf("%.4f", ranks); got != "[0.2353 0.3529 0.4118]" || ranks.Check(g, cfg) != nil { // 4, 6 and 7 seventeenths
		t.Errorf("got %s, %v", got, ranks.Check(g, cfg))
	}
}

func TestCommunitiesEndOnABipartiteGraph(t *testing.T) {
	var edges strings.Builder
	for i := range 64 {
		fmt.Fprintln(&edges, i/8, 8+i%8)
	}
	g, err := graph.Read(t.Context(), strings.NewReader(edges.String()), "K8,8", graph.Options{Format: graph.FormatEdges})
	if err != nil {
		t.Fatal(err)
	}
	if err := run(t, g, communities.Job(g), runtime.Optimistic, communities.Read).Check(g); err != nil {
		t.Error(err)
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
		"commonest labels":      {communities.Labels{1, 1, 1, 4, 4}.Check(g), true},
		"labels that swing":     {communities.Labels{1, 0, 1, 4, 3}.Check(g), false},
		"no labels":             {communities.Labels{-1, -1, -1, -1, -1}.Check(g), false},
		"ranks":                 {pagerank.Ranks{1. / 6, 4. / 15, 1. / 6, 0.2, 0.2}.Check(g, pagerank.Config{Damping: 0.5}), true},
		"even ranks":            {pagerank.Ranks{0.2, 0.2, 0.2, 0.2, 0.2}.Check(g, pagerank.Config{Damping: 0.5}), false},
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
