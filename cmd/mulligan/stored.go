package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// graphOperand returns the name of a stored graph, which may be written as run takes it.
func graphOperand(operand string) (string, error) {
	name := strings.TrimPrefix(operand, "stored:")
	return name, graph.CheckName(name)
}

// inspectGraph lends do a stored graph, in a cluster that is opened only to be looked at.
func (s *source) inspectGraph(cmd *cobra.Command, operand string, do func(context.Context, inspection, *graph.Stored) error) error {
	name, err := graphOperand(operand)
	if err != nil {
		return err
	}
	return s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
		stored, err := graph.Open(ctx, in.cluster, name)
		if errors.Is(err, graph.ErrNoGraph) {
			return s.suggestGraphList(err)
		}
		if err != nil {
			return err
		}
		return do(ctx, in, stored)
	})
}

func (s *source) suggestGraphList(err error) error {
	return fmt.Errorf("%w; `mulligan graph list %s` shows what there is", err, s.flags())
}

// findGraph returns the listing of a stored graph in any state, or nil if there is none. Opening a cluster for writing
// is itself a change, so the commands that write call this first, to refuse what can be refused.
func (s *source) findGraph(cmd *cobra.Command, name string) (found *graph.Listing, _ error) {
	err := s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
		graphs, err := graph.List(ctx, in.cluster)
		if i := slices.IndexFunc(graphs, func(g graph.Listing) bool { return g.Name == name }); i >= 0 {
			found = &graphs[i]
		}
		return err
	})
	return found, err
}

func directionWord(directed bool) string {
	if directed {
		return "directed"
	}
	return "undirected"
}

type loadedGraphJSON struct {
	Name     string `json:"name"`
	Directed bool   `json:"directed"`
	Vertices int    `json:"vertices"`
	Edges    int    `json:"edges"`
}

type graphLoadFlags struct {
	source
	graph      graph.Options
	unweighted bool
}

func newGraphLoadCommand() *cobra.Command {
	var f graphLoadFlags
	cmd := &cobra.Command{
		Use:   "load NAME FILE",
		Short: "Put a graph in the store, making the data directory if there is none",
		Long: "Put a graph in the store, making the data directory if there is none.\n\n" +
			"FILE is a graph in any format, - for standard input, grid:SIDE or powerlaw:VERTICES.",
		Example: `  mulligan graph load friends powerlaw:5000 --data live
  mulligan graph load roads roads.gr.gz --directed --cluster demo/cluster.toml`,
		Args: cobra.ExactArgs(2),
		RunE: f.run,
	}
	cmd.Flags().BoolVar(&f.graph.Directed, "directed", false, "have each edge lead only from its first vertex to its second")
	cmd.Flags().BoolVar(&f.unweighted, "unweighted", false, "give every edge a weight of 1, whatever the file says")
	cmd.Flags().Uint64Var(&f.graph.Seed, "seed", 1, "seed of a generated graph")
	bindGraph(cmd, &f.graph)
	return f.bindLocal(cmd)
}

func (f *graphLoadFlags) run(cmd *cobra.Command, args []string) error {
	name, err := graphOperand(args[0])
	if err != nil {
		return err
	}
	if err := f.refuseTaken(cmd, name); err != nil {
		return err
	}
	f.graph.Weighted = !f.unweighted
	g, err := readGraph(cmd, args[1], f.graph)
	if err != nil {
		return interrupted(cmd.Context(), err)
	}
	if f.graph.Directed && !g.Directed() {
		cmd.PrintErrln("warning: a generated graph is undirected, even with --directed")
	}
	begun := false
	err = f.inspect(cmd, create, func(ctx context.Context, in inspection) error {
		status := render.NewStatusLine(cmd.ErrOrStderr())
		_, err := graph.Import(ctx, in.cluster, name, g, func(done, total int) {
			begun = true
			status.Showf("storing the graph: %d of %d vertices", done, total)
		})
		status.Clear()
		if err != nil {
			return err
		}
		return in.out.Report(loadedGraphJSON{name, g.Directed(), g.Vertices(), g.Edges()}, "Loaded the %s graph %s, with %s and %s.",
			directionWord(g.Directed()), name, countVertices(g.Vertices()), text.Count(g.Edges(), "edge"))
	})
	if err != nil && begun && cmd.Context().Err() != nil {
		return fmt.Errorf("%w; remove what was loaded with `mulligan graph delete %s %s`", err, name, f.flags())
	}
	return err
}

func (f *graphLoadFlags) refuseTaken(cmd *cobra.Command, name string) error {
	if f.isNew() && f.region == "" {
		return nil
	}
	taken, err := f.findGraph(cmd, name)
	switch {
	case taken == nil:
		return err
	case taken.State != graph.StateReady:
		return usage.Errorf("the graph %s is still %s; if that was cut short, make room with `mulligan graph delete %[1]s %[3]s`", name, taken.State, f.flags())
	}
	return usage.Errorf("there is a graph %s already; change it with `mulligan graph update %[1]s FILE %[2]s`, or make room with `mulligan graph delete %[1]s %[2]s`",
		name, f.flags())
}

func countVertices(n int) string {
	if n == 1 {
		return "1 vertex"
	}
	return fmt.Sprintf("%d vertices", n)
}

type listedGraphJSON struct {
	Name     string      `json:"name"`
	Directed bool        `json:"directed"`
	State    graph.State `json:"state"`
	Results  []string    `json:"results"`
}

var graphListing = render.Listing[graph.Listing]{
	Header: []string{"NAME", "EDGES", "STATE", "RESULTS"},
	Cells: func(g graph.Listing) []string {
		results := cmp.Or(strings.Join(g.Results, ", "), "-")
		return []string{text.Printable(g.Name), directionWord(g.Directed), text.Printable(string(g.State)), text.Printable(results)}
	},
	Record: func(g graph.Listing) any {
		return listedGraphJSON{g.Name, g.Directed, g.State, append([]string{}, g.Results...)}
	},
}

func newGraphListCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "list",
		Short:   "List the stored graphs, with their results",
		Example: "  mulligan graph list --data live",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return s.inspect(cmd, look, func(ctx context.Context, in inspection) error {
				graphs, err := graph.List(ctx, in.cluster)
				if err != nil {
					return err
				}
				return graphListing.PrintArray(in.out, render.Infallible(graphs))
			})
		},
	})
}

type deletedGraphJSON struct {
	Deleted string   `json:"deleted"`
	Results []string `json:"results"`
}

func newGraphDeleteCommand() *cobra.Command {
	var s source
	return s.bind(&cobra.Command{
		Use:     "delete NAME",
		Short:   "Delete a stored graph that no process follows, with its results",
		Example: "  mulligan graph delete friends --data live",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return deleteGraph(cmd, &s, args[0]) },
	})
}

func deleteGraph(cmd *cobra.Command, s *source, operand string) error {
	name, err := graphOperand(operand)
	if err != nil {
		return err
	}
	listing, err := s.findGraph(cmd, name)
	if err != nil {
		return err
	}
	if listing == nil {
		return s.suggestGraphList(fmt.Errorf("%w: %q", graph.ErrNoGraph, name))
	}
	return s.inspect(cmd, change, func(ctx context.Context, in inspection) error {
		if err := graph.Delete(ctx, in.cluster, name); err != nil {
			return err
		}
		return in.out.Report(deletedGraphJSON{name, append([]string{}, listing.Results...)},
			"Deleted the graph %s, and %s.", name, text.Count(len(listing.Results), "result"))
	})
}
