package sim

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/communities"
	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/apps/pagerank"
	"github.com/mulligan-kv/mulligan/apps/sssp"
)

// A graphApp is a vertex program, with the check that a fresh run of it gets.
type graphApp struct {
	directed bool // it follows the directions of a directed graph
	// follow is Program.Follow, with a wait in each update.
	follow func(ctx context.Context, g *graph.Stored, o graph.FollowOptions, wait time.Duration) error
	check  func(*graph.Graph, []graph.Value) error
}

var graphApps = map[string]graphApp{
	"coloring":    newGraphApp(coloring.Program(), false, coloring.None, coloring.Colors.Check),
	"matching":    newGraphApp(matching.Program(), false, matching.None, matching.Mates.Check),
	"components":  newGraphApp(components.Program(), false, components.None, components.Labels.Check),
	"communities": newGraphApp(communities.Program(), false, communities.None, communities.Labels.Check),
	"sssp":        newGraphApp(sssp.Program(vertexName(0)), true, math.Inf(1), checkDistances),
	"pagerank":    newPageRank(),
}

func newGraphApp[T any, Values ~[]T](p graph.Program[T], directed bool, absent T, check func(Values, *graph.Graph) error) graphApp {
	return graphApp{
		directed: directed,
		follow: func(ctx context.Context, g *graph.Stored, o graph.FollowOptions, wait time.Duration) error {
			slow := p
			slow.Update = func(s *graph.Scope[T]) error {
				time.Sleep(wait)
				return p.Update(s)
			}
			o.Undirected = !directed
			return slow.Follow(ctx, g, o)
		},
		check: func(g *graph.Graph, answer []graph.Value) error {
			values, err := p.Gather(g, answer, absent)
			if err != nil {
				return err
			}
			return check(values, g)
		},
	}
}

func checkDistances(d sssp.Distances, g *graph.Graph) error {
	source, ok := g.Find(vertexName(0))
	if ok {
		return d.Check(g, source)
	}
	if d.Reached() > 0 {
		return fmt.Errorf("%d vertices are reached from a source that is not there", d.Reached())
	}
	return nil
}

func newPageRank() graphApp {
	cfg := pagerank.Config{Damping: 0.5, Tolerance: 1e-3}
	program, err := pagerank.Program(cfg)
	if err != nil {
		panic(err)
	}
	return newGraphApp(program, true, 0, func(r pagerank.Ranks, g *graph.Graph) error { return r.Check(g, cfg) })
}
