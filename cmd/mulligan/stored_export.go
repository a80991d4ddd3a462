package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/inspect"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

type exportedGraphJSON struct {
	Out             string    `json:"out"`
	At              hlc.Stamp `json:"at"`
	Edges           int       `json:"edges"`
	VerticesLeftOut int       `json:"vertices_left_out"`
}

type edgeJSON struct {
	From   string  `json:"from"`
	To     string  `json:"to"`
	Weight float64 `json:"weight"`
}

type graphExportFlags struct {
	sourceAt
	out string
}

func newGraphExportCommand() *cobra.Command {
	var f graphExportFlags
	cmd := &cobra.Command{
		Use:   "export NAME",
		Short: "Write a stored graph as an edge list, GraphML or GEXF",
		Example: `  mulligan graph export friends --data live
  mulligan graph export friends --at -1m --out friends.graphml --cluster demo/cluster.toml`,
		Args: cobra.ExactArgs(1),
		RunE: f.run,
	}
	cmd.Flags().StringVar(&f.out, "out", render.Stdout, "write to this `FILE`: .graphml, .gexf, or else an edge list")
	return f.bind(cmd, inspect.Latest)
}

// otherFormat matches the names of files that an edge list would be mistaken in.
var otherFormat = regexp.MustCompile(`(?i)\.(csv|tsv|xlsx?|jsonl?|xml|gml|dot|gv|net|mtx|gr|col|metis|graph|adj|adjlist|gz|tgz|bz2|xz|zst|zip|tar)$`)

func (f *graphExportFlags) run(cmd *cobra.Command, args []string) error {
	if otherFormat.MatchString(f.out) {
		return usage.Errorf("--out %s: that format is not written; end the name in .graphml, .gexf, or for an edge list, .txt", f.out)
	}
	m, err := f.moment()
	if err != nil {
		return err
	}
	return f.inspectGraph(cmd, args[0], func(ctx context.Context, in inspection, stored *graph.Stored) error {
		state, err := m.Committed(ctx, in.archive)
		if err != nil {
			return err
		}
		e := &graphExport{stored: stored, exportedGraphJSON: exportedGraphJSON{Out: f.out, At: state.At()}}
		if err := e.write(ctx, in.out); err != nil {
			return err
		}
		if e.VerticesLeftOut > 0 {
			cmd.PrintErrf("warning: the edge list leaves out %s with no edge; to keep every vertex, use --out FILE.graphml or FILE.gexf\n", countVertices(e.VerticesLeftOut))
		}
		return nil
	})
}

// A graphExport writes one graph as of At, and counts what it writes.
type graphExport struct {
	stored *graph.Stored
	exportedGraphJSON
}

func (e *graphExport) write(ctx context.Context, out *render.Output) error {
	if e.Out == render.Stdout || e.Out == "" {
		if out.JSON {
			return render.Each(e.edges(ctx), func(edge graph.Edge) error { return out.Encoder.Encode(edgeJSON(edge)) })
		}
		return e.writeTo(ctx, out)
	}
	file, err := render.CreateFile("out", e.Out, out)
	if err != nil {
		return err
	}
	defer file.Discard()
	if err := e.writeTo(ctx, file); err != nil {
		return err
	}
	if err := file.Keep(); err != nil {
		return fmt.Errorf("--out %s: %w", e.Out, err)
	}
	return out.Report(e.exportedGraphJSON, "Wrote %s as of %v to %s.", text.Count(e.Edges, "edge"), e.At, text.Printable(e.Out))
}

// writeTo writes the format that Out's extension names.
func (e *graphExport) writeTo(ctx context.Context, w io.Writer) error {
	writeXML := render.GraphWriterFor(e.Out)
	if writeXML == nil {
		return stream.WriteEdges(w, e.stored.Directed(), e.edges(ctx))
	}
	g, err := e.stored.Snapshot(ctx, e.At, true)
	if err != nil {
		return e.explain(err)
	}
	e.Edges = g.Edges()
	return writeXML(w, g)
}

// edges yields the graph's edges. It counts them, and the vertices that none of them has.
func (e *graphExport) edges(ctx context.Context) iter.Seq2[graph.Edge, error] {
	return func(yield func(graph.Edge, error) bool) {
		unmet := map[string]bool{} // the vertices with no edge out, until an edge leads to them
		for v, err := range e.stored.Vertices(ctx, e.At) {
			if err != nil {
				yield(graph.Edge{}, e.explain(err))
				return
			}
			if v.Degree == 0 {
				unmet[v.Name] = true
			}
		}
		for edge, err := range e.stored.Edges(ctx, e.At) {
			if !yield(edge, err) {
				return
			}
			delete(unmet, edge.To)
			e.Edges++
		}
		e.VerticesLeftOut = len(unmet)
	}
}

func (e *graphExport) explain(err error) error {
	if errors.Is(err, graph.ErrNoGraph) {
		return usage.Errorf("the graph %s had not been made by %v; give a later --at", e.stored.Name(), e.At)
	}
	return err
}
