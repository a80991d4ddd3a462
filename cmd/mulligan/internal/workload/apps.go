// Package workload makes a job of each app that the command runs, and sums up how it went.
package workload

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/mulligan-kv/mulligan/apps/conjunctive"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/pagerank"
	"github.com/mulligan-kv/mulligan/apps/weather"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A Workload is an app, ready to run.
type Workload struct {
	Job   runtime.Job
	Graph *graph.Graph // nil if the app is graphless
	// Result reads what the job left in the store, and checks it.
	Result func(ctx context.Context, store *kv.Client) (Outcome, error)

	app       string
	partition *graph.Partition    // nil without a graph
	added     []monitor.Predicate // the user's, beside the app's own
	bank      *bankRun            // if set, Job only describes the run, and there is no Result
}

// An Outcome is a job's result.
type Outcome struct {
	// Headline says it in a few words.
	Headline string
	// Rows yields each vertex's name and value.
	Rows iter.Seq2[string, render.Cell]
	// Fault is why the result is wrong, if it is.
	Fault error
}

// Params are what the apps take from the command line.
type Params struct {
	// App is the app's name. Name, if set, is the job's, and its keys are under it.
	App, Name      string
	Options        runtime.Options
	Predicates     []monitor.Predicate
	Partition      graph.Method
	Source         string
	Duration       time.Duration
	PutRatio, Beta float64
	PageRank       pagerank.Config
	Accounts       int
	Skew           float64
	// Idle is how long each attempt of a task waits.
	Idle time.Duration
	// Place is for an app that places itself. Load sets it from Partition.
	Place func(vertex, clients int) int
}

// An app is what `run` knows of a workload before it is built.
type app struct {
	// Build gets a nil graph if the app is graphless.
	Build     func(*graph.Graph, Params) (Workload, error)
	Graphless bool
	// Follow is nil unless the app can follow a stored graph.
	Follow func(Params) (Follower, error)
	// Paths says that it follows weighted edges from a source.
	Paths bool
	// PlacesItself says that its tasks are not one a vertex, so Build sets their Place.
	PlacesItself bool
	// DefaultGraph, if set, makes GRAPH optional.
	DefaultGraph string
	// Flags are those that it uses and some other app does not.
	Flags []string
	// Jobless says that it sends transactions, and so takes none of a job's options.
	Jobless bool
}

// Apps has them by name.
var Apps = map[string]app{
	"bank":        {Build: bankWorkload, Graphless: true, Jobless: true, Flags: []string{"duration", "accounts", "skew"}},
	"coloring":    {Build: coloringWorkload, Follow: coloringFollower, Flags: []string{"partition"}},
	"communities": {Build: communitiesWorkload, Follow: communitiesFollower, Flags: []string{"partition"}},
	"pagerank":    {Build: pagerankWorkload, Follow: pagerankFollower, Flags: []string{"partition", "directed", "weighted", "unweighted", "damping", "tolerance"}},
	"components":  {Build: componentsWorkload, Follow: componentsFollower, Flags: []string{"partition"}},
	"matching":    {Build: matchingWorkload, Follow: matchingFollower, Flags: []string{"partition"}},
	"sssp":        {Build: ssspWorkload, Follow: ssspFollower, Paths: true, Flags: []string{"partition", "source", "directed", "unweighted"}},
	"conjunctive": {Build: conjunctiveWorkload, Graphless: true, Flags: []string{"duration", "put-ratio", "beta"}},
	"weather":     {Build: weatherWorkload, DefaultGraph: "grid:32", PlacesItself: true, Flags: []string{"partition", "duration", "put-ratio"}},
}

// Names returns those of the apps, in order.
func Names() []string { return slices.Sorted(maps.Keys(Apps)) }

// Load builds the app's workload, with g's vertices shared among the clients.
func (a app) Load(g *graph.Graph, p Params) (Workload, error) {
	var partition *graph.Partition
	if g != nil {
		g = g.Under(p.Name)
		partition = graph.NewPartition(g, p.Partition)
		p.Place = partition.Place
	}
	w, err := a.Build(g, p)
	if g != nil && !a.PlacesItself {
		w.Job.Place = p.Place
	}
	w.Job = WithIdle(w.Job, p.Idle)
	w.Job.Options, w.Job.Predicates = p.Options, append(w.Job.Predicates, p.Predicates...)
	w.Graph, w.app, w.partition, w.added = g, p.App, partition, p.Predicates
	return w, err
}

// onGraph returns the workload whose outcome is what judge makes of the result that read finds.
func onGraph[R any](job runtime.Job, g *graph.Graph, read func(context.Context, *kv.Client, *graph.Graph) (R, error), judge func(*graph.Graph, R) Outcome) Workload {
	return Workload{Job: job, Result: func(ctx context.Context, store *kv.Client) (Outcome, error) {
		result, err := read(ctx, store, g)
		if err != nil {
			return Outcome{}, err
		}
		return judge(g, result), nil
	}}
}

func vertexRows(g *graph.Graph, value func(graph.Vertex) render.Cell) iter.Seq2[string, render.Cell] {
	return func(yield func(string, render.Cell) bool) {
		for v := range graph.Vertex(g.Vertices()) {
			if !yield(g.Name(v), value(v)) {
				return
			}
		}
	}
}

func weatherWorkload(g *graph.Graph, p Params) (Workload, error) {
	job, err := weather.Job(g, weather.Config{Duration: p.Duration, PutRatio: p.PutRatio, Place: p.Place})
	return onGraph(job, g, weather.Read, func(g *graph.Graph, result weather.Result) Outcome {
		return Outcome{
			Headline: fmt.Sprintf("%d updates of %d vertices", result.Updates(), g.Vertices()),
			Fault:    result.Check(),
			Rows:     vertexRows(g, func(v graph.Vertex) render.Cell { return render.NumberCell(result.Temperature(v)) }),
		}
	}), err
}

func conjunctiveWorkload(_ *graph.Graph, p Params) (Workload, error) {
	cfg := conjunctive.Config{Name: p.Name, Duration: p.Duration, PutRatio: p.PutRatio, Beta: p.Beta, Seed: p.Options.Seed}
	job, err := conjunctive.Job(cfg)
	return Workload{Job: job, Result: func(ctx context.Context, store *kv.Client) (Outcome, error) {
		result, err := cfg.Read(ctx, store)
		if err != nil {
			return Outcome{}, err
		}
		return Outcome{
			Headline: fmt.Sprintf("%d of %d local predicates true", result.Count(), conjunctive.Locals),
			Fault:    result.Check(p.Options),
			Rows:     localRows(result),
		}, nil
	}}, err
}

// localRows has each key's number for a vertex, and 0, 1 or null for its value.
func localRows(result conjunctive.Result) iter.Seq2[string, render.Cell] {
	cells := map[conjunctive.Value]render.Cell{conjunctive.False: render.NumberCell(0), conjunctive.True: render.NumberCell(1)}
	return func(yield func(string, render.Cell) bool) {
		for i, value := range result {
			if !yield(strconv.Itoa(i), cells[value]) {
				return
			}
		}
	}
}
