package graph

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
)

// attachments is how many edges each new vertex brings to a power-law graph.
const attachments = 5

// Grid returns the side × side lattice, its vertices named from 0 row by row.
func Grid(side int) (*Graph, error) {
	return grid(context.Background(), side)
}

// PowerLaw returns a connected graph grown by preferential attachment: each
// vertex, named from 0, joins five earlier ones, drawn in proportion to their
// degrees. The same arguments always give the same graph.
func PowerLaw(vertices int, seed uint64) (*Graph, error) {
	return powerLaw(context.Background(), vertices, seed)
}

func grid(ctx context.Context, side int) (*Graph, error) {
	if side < 1 || side > MaxGridSide {
		return nil, badGrid(fmt.Sprintf("grid:%d", side))
	}
	edges := make([]edge, 0, 2*side*(side-1))
	for row := range side {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		for column := range side {
			v := Vertex(row*side + column)
			if column+1 < side {
				edges = append(edges, edge{v, v + 1})
			}
			if row+1 < side {
				edges = append(edges, edge{v, v + Vertex(side)})
			}
		}
	}
	return build(ctx, side*side, edges)
}

func powerLaw(ctx context.Context, vertices int, seed uint64) (*Graph, error) {
	if vertices < 1 || vertices > MaxPowerLawVertices {
		return nil, badPowerLaw(fmt.Sprintf("powerlaw:%d", vertices))
	}
	edges := make([]edge, 0, attachments*vertices)
	clique := Vertex(min(vertices, attachments+1))
	for v := range clique {
		for u := range v {
			edges = append(edges, edge{u, v})
		}
	}
	rng := rand.New(rand.NewPCG(seed, 0))
	for v := clique; int(v) < vertices; v++ {
		if err := cancelled(ctx, int(v)); err != nil {
			return nil, err
		}
		// A random end of a random edge is a vertex drawn by its degree.
		for earlier := len(edges); len(edges) < earlier+attachments; {
			end := rng.IntN(2 * earlier)
			e := edges[end/2]
			e = edge{[2]Vertex{e.u, e.v}[end%2], v}
			if !slices.Contains(edges[earlier:], e) {
				edges = append(edges, e)
			}
		}
	}
	return build(ctx, vertices, edges)
}

func badGrid(source string) error {
	return &InputError{Source: source, Err: fmt.Errorf(
		"the side is not a whole number from 1 to %d; try grid:100", MaxGridSide)}
}

func badPowerLaw(source string) error {
	return &InputError{Source: source, Err: fmt.Errorf(
		"the size is not a whole number from 1 to %d; try powerlaw:10000", MaxPowerLawVertices)}
}
