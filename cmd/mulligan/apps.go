package main

import (
	"context"
	"fmt"
	"iter"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/conjunctive"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/weather"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A workload is an app, ready to run.
type workload struct {
	job runtime.Job
	// result reads what the job left in the store, and checks it.
	result func(ctx context.Context, store *kv.Client) (outcome, error)
}

// An outcome is a job's result.
type outcome struct {
	// headline says it in a few words.
	headline string
	// rows yields each vertex's name and value.
	rows iter.Seq2[string, cell]
	// fault is why the result is wrong, if it is.
	fault error
}

// An app is what `run` knows of a workload before it is built.
type app struct {
	// build gets a nil graph if the app is graphless.
	build     func(*graph.Graph, *runFlags) (workload, error)
	graphless bool
	// paths says that it follows weighted edges from a source.
	paths bool
	// placesItself says that its tasks are not one a vertex, so build sets their Place.
	placesItself bool
	// defaultGraph, if set, makes GRAPH optional.
	defaultGraph string
	// flags are those that it uses and some other app does not.
	flags []string
}

var apps = map[string]app{
	"coloring":    {build: coloringWorkload, flags: []string{"partition"}},
	"components":  {build: componentsWorkload, flags: []string{"partition"}},
	"matching":    {build: matchingWorkload, flags: []string{"partition"}},
	"sssp":        {build: ssspWorkload, paths: true, flags: []string{"partition", "source", "directed", "unweighted"}},
	"conjunctive": {build: conjunctiveWorkload, graphless: true, flags: []string{"duration", "put-ratio", "beta"}},
	"weather":     {build: weatherWorkload, defaultGraph: "grid:32", placesItself: true, flags: []string{"partition", "duration", "put-ratio"}},
}

func vertexRows(g *graph.Graph, value func(graph.Vertex) cell) iter.Seq2[string, cell] {
	return func(yield func(string, cell) bool) {
		for v := range graph.Vertex(g.Vertices()) {
			if !yield(g.Name(v), value(v)) {
				return
			}
		}
	}
}

func coloringWorkload(g *graph.Graph, _ *runFlags) (workload, error) {
	return workload{coloring.Job(g), func(ctx context.Context, store *kv.Client) (outcome, error) {
		colors, err := coloring.Read(ctx, store, g)
		if err != nil {
			return outcome{}, err
		}
		return outcome{
			headline: fmt.Sprintf("%d colours", colors.Count()),
			fault:    colors.Check(g),
			rows: vertexRows(g, func(v graph.Vertex) cell {
				if colors[v] == coloring.None {
					return cell{}
				}
				return numberCell(float64(colors[v]))
			}),
		}, nil
	}}, nil
}

func weatherWorkload(g *graph.Graph, f *runFlags) (workload, error) {
	job, err := weather.Job(g, weather.Config{Duration: f.duration, PutRatio: f.putRatio, Place: f.placement.partition.Place})
	return workload{job, func(ctx context.Context, store *kv.Client) (outcome, error) {
		result, err := weather.Read(ctx, store, g)
		if err != nil {
			return outcome{}, err
		}
		return outcome{
			headline: fmt.Sprintf("%d updates of %d vertices", result.Updates(), g.Vertices()),
			fault:    result.Check(),
			rows:     vertexRows(g, func(v graph.Vertex) cell { return numberCell(result.Temperature(v)) }),
		}, nil
	}}, err
}

func conjunctiveWorkload(_ *graph.Graph, f *runFlags) (workload, error) {
	job, err := conjunctive.Job(conjunctive.Config{Duration: f.duration, PutRatio: f.putRatio, Beta: f.beta, Seed: f.options.Seed})
	return workload{job, func(ctx context.Context, store *kv.Client) (outcome, error) {
		result, err := conjunctive.Read(ctx, store)
		if err != nil {
			return outcome{}, err
		}
		return outcome{
			headline: fmt.Sprintf("%d of %d local predicates true", result.Count(), conjunctive.Locals),
			fault:    result.Check(f.options),
			rows:     localRows(result),
		}, nil
	}}, err
}

// localRows has each key's number for a vertex, and 0, 1 or null for its value.
func localRows(result conjunctive.Result) iter.Seq2[string, cell] {
	cells := map[conjunctive.Value]cell{conjunctive.False: numberCell(0), conjunctive.True: numberCell(1)}
	return func(yield func(string, cell) bool) {
		for i, value := range result {
			if !yield(strconv.Itoa(i), cells[value]) {
				return
			}
		}
	}
}
