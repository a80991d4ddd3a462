package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// bindGraph gives cmd the flags that decide what a graph file leaves ambiguous.
func bindGraph(cmd *cobra.Command, opts *graph.Options) {
	flags := cmd.Flags()
	flags.StringVar((*string)(&opts.Format), "format", "", "edges, csv, adjacency, multiline, matrix, mtx, dimacs, metis, graphml, gexf, gml, pajek, dot or json (default from content and name)")
	flags.StringVar((*string)(&opts.Header), "header", "", "whether an edge list's first row is a header: `yes` or no (default from content)")
	flags.StringSliceVar(&opts.Columns, "columns", nil, "the headings to read, as `SOURCE,TARGET[,WEIGHT]`, or with --header no their numbers from 1")
	flags.StringVar(&opts.Encoding, "encoding", "", "the graph's code page, such as windows-1251 (default from content)")
}

// readGraph reads source, with warnings and progress on standard error.
func readGraph(cmd *cobra.Command, source string, opts graph.Options) (*graph.Graph, error) {
	meter := render.NewReadMeter(cmd.ErrOrStderr())
	defer meter.Clear()
	opts.Stdin, opts.Progress = cmd.InOrStdin(), meter.Show
	opts.Warn = func(warning string) {
		meter.Clear()
		cmd.PrintErrln("warning:", warning)
	}
	return graph.Load(cmd.Context(), source, opts)
}

type graphStats struct {
	graph.Stats
	Format  graph.Format `json:"format,omitempty"`
	Columns []string     `json:"columns,omitempty"`
}

func (s graphStats) String() string {
	lines := fmt.Sprintf("vertices    %d\nedges       %d\nmax degree  %d\ncomponents  %d", s.Vertices, s.Edges, s.MaxDegree, s.Components)
	if s.Format != "" {
		lines += "\nformat      " + string(s.Format)
	}
	if len(s.Columns) > 0 {
		lines += "\ncolumns     " + text.Printable(strings.Join(s.Columns, ", "))
	}
	return lines
}

func newGraphCommand() *cobra.Command {
	return group("graph", "Look at a graph, or keep one in the store and change it",
		newGraphStatsCommand(), newGraphLoadCommand(), newGraphUpdateCommand(), newGraphValuesCommand(),
		newGraphListCommand(), newGraphExportCommand(), newGraphDeleteCommand())
}

type graphStatsFlags struct {
	source
	graph graph.Options
}

func newGraphStatsCommand() *cobra.Command {
	var f graphStatsFlags
	cmd := &cobra.Command{
		Use:   "stats GRAPH",
		Short: "Count a graph's vertices, edges, largest degree and components",
		Long: "Count the vertices, edges, largest degree and components of the simple undirected graph.\n\n" +
			"GRAPH is a file, - for standard input, grid:SIDE, powerlaw:VERTICES, or stored:NAME with --data or --cluster.",
		Example: `  mulligan graph stats roads.gr.gz
  mulligan graph stats flights.csv --columns departs,arrives --json
  mulligan graph stats - --format adjacency < friends.txt
  mulligan graph stats stored:friends --data live`,
		Args: cobra.ExactArgs(1),
		RunE: f.run,
	}
	bindGraph(cmd, &f.graph)
	cmd.Flags().Uint64Var(&f.graph.Seed, "seed", 1, "seed of a generated graph")
	return f.bind(cmd)
}

func (f *graphStatsFlags) run(cmd *cobra.Command, args []string) error {
	if name, stored := strings.CutPrefix(args[0], "stored:"); stored {
		return f.runStored(cmd, name)
	}
	if f.dir != "" || f.cluster != "" {
		return usage.Errorf("--data and --cluster are for a stored graph; leave them out, or write %s", render.ShellWord("stored:"+args[0]))
	}
	g, err := readGraph(cmd, args[0], f.graph)
	if err != nil {
		return interrupted(cmd.Context(), err)
	}
	out := render.NewOutput(cmd.OutOrStdout(), f.json)
	return out.Finish(reportStats(out, g))
}

func (f *graphStatsFlags) runStored(cmd *cobra.Command, name string) error {
	for _, flag := range []string{"format", "header", "columns", "encoding", "seed"} {
		if cmd.Flags().Changed(flag) {
			return usage.Errorf("a stored graph does not use --%s; leave it out", flag)
		}
	}
	return f.inspectGraph(cmd, name, func(ctx context.Context, in inspection, stored *graph.Stored) error {
		now, err := stored.Now(ctx)
		if err != nil {
			return err
		}
		g, err := stored.Snapshot(ctx, now, false)
		if err != nil {
			return err
		}
		return reportStats(in.out, g)
	})
}

func reportStats(out *render.Output, g *graph.Graph) error {
	s := graphStats{Stats: g.Stats()}
	s.Format, s.Columns = g.ReadAs()
	return out.Report(s, "%v", s)
}
