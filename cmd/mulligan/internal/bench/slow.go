package bench

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
)

// slow asks whether more clients help when tasks take time.
func (c Config) slow() (plan []comparison) {
	const judged = 96 // the count of clients that has a target
	for _, graph := range c.Graphs {
		base := c.trial(appColoring, graph, global)
		base.Idle = 5 * time.Millisecond
		worker := Trial{System: Loop, App: appColoring, Graph: graph, Network: none, Clients: 1, Seed: c.Seed, Idle: base.Idle}
		base.Limit = c.Limit
		all := c.withClients(base, 6, judged, 384)
		for _, t := range all {
			goal := target{}
			if t.Clients == judged {
				goal.atLeast = 18
			}
			plan = append(plan, speedAgainst(t, worker, "against one worker in a plain loop", goal))
		}
		plan = append(plan, againstBestCount(all[len(all)-1], all))
	}
	return plan
}

// againstBestCount asks whether t is much slower than the same job with any of the counts of clients.
func againstBestCount(t Trial, all []Trial) comparison {
	return comparison{all, func(r results) Finding {
		best := r.fastest(all)
		measure := fmt.Sprintf("against the best count of clients, %d", best.Clients)
		return speedAgainst(t, best, measure, target{atLeast: 0.8}).find(r)
	}}
}

// loop colours the graph in memory, one vertex after another, with the same wait for each as a task has. It uses
// no store, so its time does not change with the runtime that is compared with it.
func (t Trial) loop(ctx context.Context) (Sample, error) {
	g, err := t.LoadGraph(ctx)
	if err != nil {
		return Sample{}, err
	}
	colors := slices.Repeat(coloring.Colors{coloring.None}, g.Vertices())
	began := time.Now()
	for v := range graph.Vertex(g.Vertices()) {
		taken := make([]bool, len(g.Neighbors(v))+1)
		for _, u := range g.Neighbors(v) {
			if colors[u] != coloring.None && colors[u] < len(taken) {
				taken[colors[u]] = true
			}
		}
		err := workload.Wait(ctx, t.Idle)
		if err != nil {
			return Sample{}, err
		}
		colors[v] = slices.Index(taken, false)
	}
	s := Sample{Tasks: len(colors), Attempts: len(colors), Seconds: time.Since(began).Seconds()}
	return s, colors.Check(g)
}
