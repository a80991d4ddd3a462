package weather

import (
	"context"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
)

// A Result has the state of every vertex of a graph.
type Result struct {
	g      *graph.Graph
	states []state
}

// Read returns the states of g's vertices as the store holds them.
func Read(ctx context.Context, store *kv.Client, g *graph.Graph) (Result, error) {
	const batch = 2048
	states := make([]state, 0, g.Vertices())
	for keys := range slices.Chunk(keysOf(g, Prefix), batch) {
		items, err := store.GetMany(ctx, keys)
		if err != nil {
			return Result{}, err
		}
		for _, item := range items {
			s, err := parse(g, graph.Vertex(len(states)), item.Value)
			if err != nil {
				return Result{}, err
			}
			states = append(states, s)
		}
	}
	return Result{g, states}, nil
}

// Temperature returns the temperature of v, in degrees.
func (r Result) Temperature(v graph.Vertex) float64 {
	return float64(r.states[v].get(atTemperature)) / perDegree
}

// Updates returns how many updates the vertices have had in all.
func (r Result) Updates() int { return r.total(atUpdates) }

func (r Result) total(at int) (n int) {
	for _, s := range r.states {
		n += int(s.get(at))
	}
	return n
}

// Check returns an error unless every edge is sound and every update found its own
// edges so, as in any serial run.
func (r Result) Check() error {
	faults, unsound := r.total(atFaults), 0
	for v := range graph.Vertex(len(r.states)) {
		for _, u := range r.g.Neighbors(v) {
			if v < u && !sound(r.g, v, u, r.states[v], r.states[u]) {
				unsound++
			}
		}
	}
	if faults+unsound == 0 {
		return nil
	}
	return fmt.Errorf("%d updates read a state that no serial run gives, and %d edges join vertices that missed each other's last update",
		faults, unsound)
}
