package stream

import (
	"io"
	"iter"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/formats"
)

// WriteEdges writes an edge list that [graph.Read] reads back to the same edges and weights, whatever their names are.
// It calls w.Write for each edge, so w should have a buffer. If edges begins with an error, it writes nothing.
func WriteEdges(w io.Writer, directed bool, edges iter.Seq2[graph.Edge, error]) error {
	banner := formats.ExportBanner(directed) // empty once it is written
	for edge, err := range edges {
		if err != nil {
			return err
		}
		if _, err := io.WriteString(w, banner+formats.ExportLine(edge.From, edge.To, edge.Weight)); err != nil {
			return err
		}
		banner = ""
	}
	_, err := io.WriteString(w, banner)
	return err
}
