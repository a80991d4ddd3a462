package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
)

// graphFlags settle what a graph file leaves ambiguous.
type graphFlags struct {
	format, header, encoding string
	columns                  []string
}

func (f *graphFlags) bind(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.format, "format", "", "edges, adjacency, csv, dimacs, mtx or metis (default from content and name)")
	flags.StringVar(&f.header, "header", "", "whether an edge list's first row is a header: `yes` or no (default from content)")
	flags.StringSliceVar(&f.columns, "columns", nil, "the headings to read, as `SOURCE,TARGET[,WEIGHT]`")
	flags.StringVar(&f.encoding, "encoding", "", "the graph's code page, such as windows-1251 (default from content)")
}

// load reads source as the flags say, with warnings and progress on standard error.
func (f *graphFlags) load(ctx context.Context, cmd *cobra.Command, source string, opts graph.Options) (*graph.Graph, error) {
	meter := &readMeter{w: cmd.ErrOrStderr(), terminal: isTerminal(cmd.ErrOrStderr()), shown: time.Now()}
	defer meter.clear()
	opts.Format, opts.Header, opts.Encoding, opts.Columns = graph.Format(f.format), graph.Header(f.header), f.encoding, f.columns
	opts.Stdin, opts.Progress = cmd.InOrStdin(), meter.show
	opts.Warn = func(warning string) {
		meter.clear()
		cmd.PrintErrln("warning:", warning)
	}
	return graph.Load(ctx, source, opts)
}

// A readMeter shows how much of a graph is read: as a bar on a terminal, and
// elsewhere as a line now and then. A quick read shows nothing.
type readMeter struct {
	w        io.Writer
	terminal bool
	shown    time.Time
	bar      *progressbar.ProgressBar
}

func (m *readMeter) show(read, total int64) {
	interval := 2 * time.Second
	if m.terminal {
		interval = 100 * time.Millisecond
	}
	if time.Since(m.shown) < interval {
		return
	}
	m.shown = time.Now()
	switch {
	case m.terminal:
		if m.bar == nil {
			m.bar = progressbar.NewOptions64(total, progressbar.OptionSetWriter(m.w), progressbar.OptionSetWidth(24),
				progressbar.OptionSetDescription("reading the graph"), progressbar.OptionShowBytes(true),
				progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionClearOnFinish())
		}
		_ = m.bar.Set64(read) // a bar that cannot be drawn is no failure
	case total > 0:
		fmt.Fprintf(m.w, "reading the graph: %d of %d MiB\n", read>>20, total>>20)
	default:
		fmt.Fprintf(m.w, "reading the graph: %d MiB\n", read>>20)
	}
}

func (m *readMeter) clear() {
	if m.bar != nil {
		_ = m.bar.Clear()
	}
}

func newGraphCommand() *cobra.Command {
	var (
		flags  graphFlags
		seed   uint64
		asJSON bool
	)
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
			g, err := flags.load(cmd.Context(), cmd, args[0], graph.Options{Seed: seed})
			if err != nil {
				return interrupted(cmd.Context(), err)
			}
			s, out := g.Stats(), newOutput(cmd.OutOrStdout(), asJSON)
			return out.finish(out.report(s, "vertices    %d\nedges       %d\nmax degree  %d\ncomponents  %d", s.Vertices, s.Edges, s.MaxDegree, s.Components))
		},
	}
	flags.bind(stats)
	stats.Flags().Uint64Var(&seed, "seed", 1, "seed of a generated graph")
	stats.Flags().BoolVar(&asJSON, "json", false, "print the counts as JSON")
	return group("graph", "Look at a graph without running a job", stats)
}
