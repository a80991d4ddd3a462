package formats

// This file has what Options.Summed adds to a collector: each listed edge counts, as it does in a multigraph.

import (
	"context"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// listsBothEnds reports whether the format gives an undirected edge once from each end.
func (f Format) listsBothEnds() bool {
	return slices.Contains([]Format{FormatAdjacency, FormatMultiline, FormatMETIS, FormatMatrix, FormatMatrixMarket}, f)
}

// buildSummed is csr.EdgeSet.Build, but adds up the weights of repeated edges, and keeps those of loops beside the rows.
func (c *collector) buildSummed(ctx context.Context, vertices int, format Format) (*csr.Graph, error) {
	loops := make([]float64, vertices)
	set := csr.EdgeSet{Directed: c.Directed || format.listsBothEnds(), Merge: csr.Sum}
	for i, e := range c.Edges {
		weight := 1.0
		if c.Weights != nil {
			weight = c.Weights[i]
		}
		if e.U == e.V {
			loops[e.U] += weight
		} else {
			set.Edges, set.Weights = append(set.Edges, e), append(set.Weights, weight)
		}
	}
	g, err := set.Build(ctx, vertices)
	if err == nil && set.Directed && !c.Directed { // the two ends tell of the same edge, so they do not add up
		undirected := g.Arcs()
		undirected.Directed, undirected.Merge = false, csr.Greatest
		g, err = undirected.Build(ctx, vertices)
	}
	if err != nil {
		return nil, err
	}
	g.Loops = loops
	return g, nil
}
