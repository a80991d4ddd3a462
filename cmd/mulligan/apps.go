package main

import (
	"context"
	"fmt"
	"iter"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/graph"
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

// apps has the workloads by name.
var apps = map[string]func(*graph.Graph, *runFlags) (workload, error){
	"coloring": coloringWorkload,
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
