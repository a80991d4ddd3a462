package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// bindGraph gives cmd the flags that settle what a graph file leaves ambiguous.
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
	var opts graph.Options
	var asJSON bool
	stats := &cobra.Command{
		Use:   "stats GRAPH",
		Short: "Count a graph's vertices, edges, largest degree and components",
		Long: "Count the vertices, edges, largest degree and components of the simple undirected graph.\n\n" +
			"GRAPH is a file, - for standard input, grid:SIDE or powerlaw:VERTICES.",
		Example: `  mulligan graph stats roads.gr.gz
  mulligan graph stats flights.csv --columns departs,arrives --json
  mulligan graph stats - --format adjacency < friends.txt`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			g, err := readGraph(cmd, args[0], opts)
			if err != nil {
				return interrupted(cmd.Context(), err)
			}
			s, out := graphStats{Stats: g.Stats()}, render.NewOutput(cmd.OutOrStdout(), asJSON)
			s.Format, s.Columns = g.ReadAs()
			return out.Finish(out.Report(s, "%v", s))
		},
	}
	bindGraph(stats, &opts)
	stats.Flags().Uint64Var(&opts.Seed, "seed", 1, "seed of a generated graph")
	stats.Flags().BoolVar(&asJSON, "json", false, "print the counts as JSON")
	return group("graph", "Look at a graph without running a job", stats)
}
