// Package pagerank ranks a graph's vertices asynchronously: each takes its share of the ranks that point to it, again and again,
// until none changes by more than a tolerance. It follows the arcs of a directed graph, and ignores weights.
//
// A vertex with no arc out is to spread its rank evenly. That scales every rank alike, so the job leaves it out, and [Read]
// scales the ranks to sum to 1.
package pagerank

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Prefix and a vertex's name make the key that holds its rank, before scaling. It is negative while the vertex is due to
// run again, so that its neighbours need not all schedule it.
const Prefix = "rank/"

// The limits on a [Config]. Beyond them the job might never settle.
const (
	MaxDamping   = 0.999
	MinTolerance = 1e-12
)

// Config describes a run.
type Config struct {
	// Damping is the share of a rank that follows the arcs, usually 0.85.
	Damping float64
	// Tolerance is the share of its rank by which a vertex may be out, given its neighbours'. It is below 1.
	Tolerance float64
}

// Job returns the job that ranks g.
func Job(g *graph.Graph, cfg Config) (runtime.Job, error) {
	switch {
	case !(cfg.Damping >= 0 && cfg.Damping <= MaxDamping): // true of NaN
		return runtime.Job{}, fmt.Errorf("%w: the damping must be from 0 to %v, not %v", kv.ErrConfig, MaxDamping, cfg.Damping)
	case !(cfg.Tolerance >= MinTolerance && cfg.Tolerance < 1):
		return runtime.Job{}, fmt.Errorf("%w: the tolerance must be at least %v and below 1, not %v", kv.ErrConfig, MinTolerance, cfg.Tolerance)
	}
	w := &web{Config: cfg, g: g, table: runtime.Table[float64]{Prefix: g.Prefix(Prefix)}, into: arcsInto(g), keys: make([]string, g.Vertices())}
	for v := range w.keys {
		w.keys[v] = w.table.Key(g.Name(graph.Vertex(v)))
	}
	// A Scope has only the arcs out of a vertex.
	job := graph.Program[float64]{Name: "pagerank", Prefix: Prefix, Params: fmt.Sprintf("damping %v, tolerance %v", cfg.Damping, cfg.Tolerance)}.Job(g)
	job.Keys, job.Run = w.declare, w.update
	return job, nil
}

func arcsInto(g *graph.Graph) func(graph.Vertex) []graph.Vertex {
	if !g.Directed() {
		return g.Neighbors
	}
	into := make([][]graph.Vertex, g.Vertices())
	for u := range graph.Vertex(g.Vertices()) {
		for _, v := range g.Neighbors(u) {
			into[v] = append(into[v], u)
		}
	}
	return func(v graph.Vertex) []graph.Vertex { return into[v] }
}

type web struct {
	Config
	table runtime.Table[float64]
	g     *graph.Graph
	into  func(graph.Vertex) []graph.Vertex
	keys  []string
}

func (w *web) declare(task int) runtime.Keys {
	v := graph.Vertex(task)
	around := w.into(v)
	if w.g.Directed() {
		around = slices.Compact(slices.Sorted(slices.Values(slices.Concat(around, w.g.Neighbors(v)))))
	}
	keys := append(make([]string, 0, 1+len(around)), w.keys[v])
	for _, u := range around {
		keys = append(keys, w.keys[u])
	}
	return runtime.Keys{Reads: keys, Writes: keys[:1:1]}
}

func (w *web) update(tx *runtime.Tx, task int) (err error) {
	v := graph.Vertex(task)
	get := func(u graph.Vertex) float64 {
		var data []byte
		value := -1.0 // it has its first task still to come
		if err == nil {
			data, err = tx.Get(w.keys[u])
		}
		if data != nil {
			value, err = w.table.Decode(data)
		}
		return value
	}
	old, rank := get(v), 1-w.Damping
	var resting []graph.Vertex
	for _, u := range w.into(v) {
		theirs := get(u)
		if rank += w.Damping * math.Abs(theirs) / float64(len(w.g.Neighbors(u))); theirs > 0 {
			resting = append(resting, u)
		}
	}
	if math.Abs(rank-math.Abs(old)) <= w.Tolerance*rank {
		if old < 0 {
			w.table.Put(tx, w.g.Name(v), -old)
		}
		return err
	}
	if w.g.Directed() {
		resting = slices.DeleteFunc(slices.Clone(w.g.Neighbors(v)), func(u graph.Vertex) bool { return get(u) < 0 })
	}
	w.table.Put(tx, w.g.Name(v), -rank)
	for _, u := range append(resting, v) {
		tx.Schedule(int(u))
	}
	return err
}

// Ranks has each vertex's rank. They sum to 1.
type Ranks []float64

// Read returns the ranks of g's vertices as the store holds them.
func Read(ctx context.Context, store *kv.Client, g *graph.Graph) (Ranks, error) {
	ranks, err := graph.Program[float64]{Prefix: Prefix}.Values(ctx, store, g, 0)
	sum := 0.0
	for _, rank := range ranks {
		sum += math.Abs(rank)
	}
	for v := 0; sum > 0 && v < len(ranks); v++ {
		ranks[v] = math.Abs(ranks[v]) / sum
	}
	return ranks, err
}

// Check returns an error unless the ranks agree with power iteration: to 1e-3 in L1, or to what a loose tolerance allows.
func (r Ranks) Check(g *graph.Graph, cfg Config) error {
	distance, allowed := 0.0, max(1e-3, 2*cfg.Tolerance/(1-cfg.Damping))
	for v, rank := range iterate(g, cfg.Damping) {
		distance += math.Abs(rank - r[v])
	}
	if !(distance <= allowed) {
		return fmt.Errorf("the ranks are %.3g from those of power iteration in L1, and may be %.3g", distance, allowed)
	}
	return nil
}

func iterate(g *graph.Graph, damping float64) []float64 {
	n := g.Vertices()
	ranks, next := slices.Repeat([]float64{1 / float64(n)}, n), make([]float64, n)
	for change := 1.0; change > 1e-6*(1-damping); ranks, next = next, ranks {
		even := 1 - damping
		clear(next)
		for u, rank := range ranks {
			out := g.Neighbors(graph.Vertex(u))
			if len(out) == 0 {
				even += damping * rank
			}
			for _, v := range out {
				next[v] += damping * rank / float64(len(out))
			}
		}
		change = 0
		for v := range next {
			next[v] += even / float64(n)
			change += math.Abs(next[v] - ranks[v])
		}
	}
	return ranks
}
