// Package pagerank ranks a graph's vertices asynchronously: each takes its share of the ranks that point to it, again and again,
// until none changes by more than a tolerance. It follows the arcs of a directed graph, and ignores weights unless
// it is told to heed them.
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

// The limits on a [Config]. Beyond them the job might never converge.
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
	// Weighted shares each rank out by the weights of the arcs and the loops. On a graph that was read with [graph.Options.Summed], the
	// ranks are then those that NetworkX gives the multigraph. A stored graph is always ranked without weights.
	Weighted bool
}

// Job returns the job that ranks g.
func Job(g *graph.Graph, cfg Config) (runtime.Job, error) {
	w := web{Config: cfg, g: g}
	if cfg.Weighted {
		w.totals = totalWeights(g)
	}
	if v := slices.Index(w.totals, math.Inf(1)); v >= 0 {
		return runtime.Job{}, fmt.Errorf("%w: the weights out of %.80q add up to more than a 64-bit float holds; scale them down", kv.ErrInvalid, g.Name(graph.Vertex(v)))
	}
	if err := cfg.check(); err != nil {
		return runtime.Job{}, err
	}
	return w.program().Job(g), nil
}

// Program returns the program, which can also follow a stored graph. It refuses Weighted.
func Program(cfg Config) (graph.Program[float64], error) {
	if cfg.Weighted {
		return graph.Program[float64]{}, fmt.Errorf("%w: a stored graph is ranked without its weights", kv.ErrConfig)
	}
	return web{Config: cfg}.program(), cfg.check()
}

func (c Config) check() error {
	switch {
	case !(c.Damping >= 0 && c.Damping <= MaxDamping): // true of NaN
		return fmt.Errorf("%w: the damping must be from 0 to %v, not %v", kv.ErrConfig, MaxDamping, c.Damping)
	case !(c.Tolerance >= MinTolerance && c.Tolerance < 1):
		return fmt.Errorf("%w: the tolerance must be at least %v and below 1, not %v", kv.ErrConfig, MinTolerance, c.Tolerance)
	}
	return nil
}

// A web is what the updates share. Only a weighted one needs g, and the total weight out of each vertex.
type web struct {
	Config
	g      *graph.Graph
	totals []float64
}

func totalWeights(g *graph.Graph) []float64 {
	totals := make([]float64, g.Vertices())
	for v := range graph.Vertex(g.Vertices()) {
		totals[v] = g.Loop(v)
		for i := range g.Neighbors(v) {
			totals[v] += weightOf(g, v, i)
		}
	}
	return totals
}

func weightOf(g *graph.Graph, v graph.Vertex, i int) float64 {
	if weights := g.Weights(v); weights != nil {
		return weights[i]
	}
	return 1
}

func (w web) program() graph.Program[float64] {
	params := fmt.Sprintf("damping %v, tolerance %v", w.Damping, w.Tolerance)
	if w.Weighted {
		params += ", weighted"
	}
	return graph.Program[float64]{
		Name: "pagerank", Prefix: Prefix, Params: params,
		ReadsIncoming: true, ReadsDegrees: true, Update: w.update, OnEdge: edgeChanged, Meaning: graph.AsShare,
	}
}

// share returns the part of the i-th incoming vertex's rank that comes to this vertex.
func (w web) share(s *graph.Scope[float64], i int) float64 {
	if !w.Weighted {
		return 1 / float64(s.Degree(s.Incoming[i]))
	}
	return part(s.IncomingWeight(i), w.totals[s.Incoming[i]])
}

// part is zero of a total that is zero.
func part(weight, total float64) float64 {
	if total == 0 {
		return 0
	}
	return weight / total
}

func (w web) update(s *graph.Scope[float64]) error {
	old, rank := orDue(s.Value()), 1-w.Damping
	var resting []graph.Vertex
	for i, u := range s.Incoming {
		theirs := orDue(s.IncomingValue(i))
		rank += w.Damping * math.Abs(theirs) * w.share(s, i)
		if theirs > 0 && !s.Directed() {
			resting = append(resting, u)
		}
	}
	if w.Weighted { // what a loop gives back is solved for, and not iterated
		rank /= 1 - w.Damping*part(w.g.Loop(s.Vertex), w.totals[s.Vertex])
	}
	if math.Abs(rank-math.Abs(old)) <= w.Tolerance*rank {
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
	if !cfg.Weighted {
		g = g.Unweighted()
	}
	for v, rank := range iterate(g, cfg.Damping) {
		distance += math.Abs(rank - r[v])
	}
	if !(distance <= allowed) {
		return fmt.Errorf("the ranks are %.3g from those of power iteration in L1, and may be %.3g", distance, allowed)
	}
	return nil
}

func iterate(g *graph.Graph, damping float64) []float64 {
	n, totals := g.Vertices(), totalWeights(g)
	ranks, next := slices.Repeat([]float64{1 / float64(n)}, n), make([]float64, n)
	for change := 1.0; change > 1e-6*(1-damping); ranks, next = next, ranks {
		even := 1 - damping
		clear(next)
		for u := range graph.Vertex(n) {
			passed := damping * ranks[u]
			if totals[u] == 0 {
				even += passed
			}
			next[u] += passed * part(g.Loop(u), totals[u])
			for i, v := range g.Neighbors(u) {
				next[v] += passed * part(weightOf(g, u, i), totals[u])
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
