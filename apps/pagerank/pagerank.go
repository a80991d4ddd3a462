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
	program, err := Program(cfg)
	if err != nil {
		return runtime.Job{}, err
	}
	return program.Job(g), nil
}

// Program returns the program, which can also follow a stored graph.
func Program(cfg Config) (graph.Program[float64], error) {
	switch {
	case !(cfg.Damping >= 0 && cfg.Damping <= MaxDamping): // true of NaN
		return graph.Program[float64]{}, fmt.Errorf("%w: the damping must be from 0 to %v, not %v", kv.ErrConfig, MaxDamping, cfg.Damping)
	case !(cfg.Tolerance >= MinTolerance && cfg.Tolerance < 1):
		return graph.Program[float64]{}, fmt.Errorf("%w: the tolerance must be at least %v and below 1, not %v", kv.ErrConfig, MinTolerance, cfg.Tolerance)
	}
	return graph.Program[float64]{
		Name: "pagerank", Prefix: Prefix, Params: fmt.Sprintf("damping %v, tolerance %v", cfg.Damping, cfg.Tolerance),
		ReadsIncoming: true, ReadsDegrees: true, Update: cfg.update, OnEdge: edgeChanged, Meaning: graph.AsShare,
	}, nil
}

func (c Config) update(s *graph.Scope[float64]) error {
	old, rank := orDue(s.Value()), 1-c.Damping
	var resting []graph.Vertex
	for i, u := range s.Incoming {
		theirs := orDue(s.IncomingValue(i))
		rank += c.Damping * math.Abs(theirs) / float64(s.Degree(u))
		if theirs > 0 && !s.Directed() {
			resting = append(resting, u)
		}
	}
	if math.Abs(rank-math.Abs(old)) <= c.Tolerance*rank {
		if old < 0 {
			s.Set(-old)
		}
		return nil
	}
	for i, u := range s.Neighbors {
		if s.Directed() && orDue(s.Neighbor(i)) > 0 {
			resting = append(resting, u)
		}
	}
	s.Set(-rank)
	for _, u := range append(resting, s.Vertex) {
		s.Schedule(u)
	}
	return nil
}

// orDue gives a vertex with no rank the rank of 1, as one that is due: its first task is still to come.
func orDue(rank float64, ranked bool) float64 {
	if !ranked {
		return -1
	}
	return rank
}

// edgeChanged schedules every vertex that gets another share of From's rank than before.
func edgeChanged(e *graph.EdgeScope[float64]) error {
	if e.Added || e.Removed {
		e.Schedule(e.To)
		e.ScheduleNeighbors(e.From)
	}
	return nil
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
