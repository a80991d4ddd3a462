package formats

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// attachments is how many edges each new vertex brings to a power-law graph.
const attachments = 5

// Grid is graph.Grid.
func Grid(ctx context.Context, side int) (*csr.Graph, error) {
	if side < 1 || side > MaxGridSide {
		return nil, badGrid(fmt.Sprintf("grid:%d", side))
	}
	edges := make([]csr.Edge, 0, 2*side*(side-1))
	for row := range side {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		for column := range side {
			v := csr.Vertex(row*side + column)
			if column+1 < side {
				edges = append(edges, csr.Edge{U: v, V: v + 1})
			}
			if row+1 < side {
				edges = append(edges, csr.Edge{U: v, V: v + csr.Vertex(side)})
			}
		}
	}
	return csr.EdgeSet{Edges: edges}.Build(ctx, side*side)
}

// PowerLaw is graph.PowerLaw.
func PowerLaw(ctx context.Context, vertices int, seed uint64) (*csr.Graph, error) {
	if vertices < 1 || vertices > MaxPowerLawVertices {
		return nil, badPowerLaw(fmt.Sprintf("powerlaw:%d", vertices))
	}
	edges := make([]csr.Edge, 0, attachments*vertices)
	clique := csr.Vertex(min(vertices, attachments+1))
	for v := range clique {
		for u := range v {
			edges = append(edges, csr.Edge{U: u, V: v})
		}
	}
	rng := rand.New(rand.NewPCG(seed, 0))
	for v := clique; int(v) < vertices; v++ {
		if err := csr.Cancelled(ctx, int(v)); err != nil {
			return nil, err
		}
		// A random end of a random edge is a vertex drawn by its degree.
		for earlier := len(edges); len(edges) < earlier+attachments; {
			end := rng.IntN(2 * earlier)
			e := edges[end/2]
			e = csr.Edge{U: [2]csr.Vertex{e.U, e.V}[end%2], V: v}
			if !slices.Contains(edges[earlier:], e) {
				edges = append(edges, e)
			}
		}
	}
	return csr.EdgeSet{Edges: edges}.Build(ctx, vertices)
}

func badGrid(source string) error {
	return &InputError{Source: source, Err: fmt.Errorf(
		"the side is not a whole number from 1 to %d; try grid:100", MaxGridSide)}
}

func badPowerLaw(source string) error {
	return &InputError{Source: source, Err: fmt.Errorf(
		"the size is not a whole number from 1 to %d; try powerlaw:10000", MaxPowerLawVertices)}
}
