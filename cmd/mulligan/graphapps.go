package main

import (
	"context"
	"fmt"
	"iter"
	"math"

	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/apps/sssp"
	"github.com/mulligan-kv/mulligan/kv"
)

// nameRows has for each vertex's value the name of another, or null if there is no such vertex.
func nameRows(g *graph.Graph, others []int) iter.Seq2[string, cell] {
	return vertexRows(g, func(v graph.Vertex) cell {
		if others[v] < 0 || others[v] >= g.Vertices() {
			return cell{}
		}
		return cell{text: g.Name(graph.Vertex(others[v])), isName: true}
	})
}

func matchingWorkload(g *graph.Graph, _ *runFlags) (workload, error) {
	return workload{matching.Job(g), func(ctx context.Context, store *kv.Client) (outcome, error) {
		mates, err := matching.Read(ctx, store, g)
		if err != nil {
			return outcome{}, err
		}
		return outcome{headline: count(mates.Pairs(), "pair"), fault: mates.Check(g), rows: nameRows(g, mates)}, nil
	}}, nil
}

func componentsWorkload(g *graph.Graph, _ *runFlags) (workload, error) {
	return workload{components.Job(g), func(ctx context.Context, store *kv.Client) (outcome, error) {
		labels, err := components.Read(ctx, store, g)
		if err != nil {
			return outcome{}, err
		}
		return outcome{headline: count(labels.Count(), "component"), fault: labels.Check(g), rows: nameRows(g, labels)}, nil
	}}, nil
}

func ssspWorkload(g *graph.Graph, f *runFlags) (workload, error) {
	source, ok := g.Find(f.source)
	if !ok && g.Vertices() == 0 {
		return workload{}, usagef("--source %q: the graph has no vertices", f.source)
	} else if !ok {
		return workload{}, usagef("--source %q: the graph has no such vertex; give a name as the input has it, such as %.80q", f.source, g.Name(0))
	}
	return workload{sssp.Job(g, source), func(ctx context.Context, store *kv.Client) (outcome, error) {
		distances, err := sssp.Read(ctx, store, g)
		if err != nil {
			return outcome{}, err
		}
		return outcome{
			headline: fmt.Sprintf("%d of %d vertices reached", distances.Reached(), g.Vertices()),
			fault:    distances.Check(g, source),
			rows: vertexRows(g, func(v graph.Vertex) cell {
				if math.IsInf(distances[v], 1) {
					return cell{}
				}
				return numberCell(distances[v])
			}),
		}, nil
	}}, nil
}
