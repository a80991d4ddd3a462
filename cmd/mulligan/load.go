package main

import (
	"cmp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// load builds the workload that the arguments name. The graph is read last, since it
// may take long.
func (f *runFlags) load(cmd *cobra.Command, args []string) (workload.Workload, error) {
	name := args[0]
	if err := cmp.Or(checkApp(cmd, name), refuseFlags(cmd, storedOnlyFlags, "needs a graph in the store: stored:NAME or live:VERTICES")); err != nil {
		return workload.Workload{}, err
	}
	for _, path := range f.predicates {
		p, err := monitor.LoadPredicate(path)
		if err != nil {
			return workload.Workload{}, usage.Error{Err: err}
		}
		f.Predicates = append(f.Predicates, p)
	}
	if len(f.Predicates) > 0 && f.Options.Mode == runtime.Unchecked {
		cmd.PrintErrln("warning: predicates are ignored with --mode unchecked; to only report violations, use --rollback off instead")
	}
	g, err := f.loadGraph(cmd, name, args[1:])
	if err != nil {
		return workload.Workload{}, err
	}
	f.App = name
	return workload.Apps[name].Load(g, f.Params)
}

// checkApp returns an error unless there is such an app, and the flags suit it. It may also be given the flags in allowed.
func checkApp(cmd *cobra.Command, name string, allowed ...string) error {
	app, ok := workload.Apps[name]
	if !ok {
		return usage.Errorf("there is no app %q; choose from %s", name, strings.Join(workload.Names(), ", "))
	}
	if err := refuseOthersFlags(cmd, name, allowed); err != nil {
		return err
	}
	if app.Paths && !cmd.Flags().Changed("source") {
		return usage.Errorf("%s needs a vertex to start from; name it with --source", name)
	}
	return nil
}

// refuseFlags returns an error that gives the reason if any of these flags was set.
func refuseFlags(cmd *cobra.Command, flags []string, reason string) error {
	if i := slices.IndexFunc(flags, cmd.Flags().Changed); i >= 0 {
		return usage.Errorf("--%s %s", flags[i], reason)
	}
	return nil
}

// refuseOthersFlags keeps a flag that the named app would ignore from seeming to work.
func refuseOthersFlags(cmd *cobra.Command, name string, allowed []string) error {
	var some []string // the flags that only some apps use
	for _, other := range workload.Names() {
		some = append(some, workload.Apps[other].Flags...)
	}
	if workload.Apps[name].Jobless {
		some = append(some, "mode", "rollback", "read-quorum", "write-quorum", "adaptive", "processes", "resume", "name", "idle")
	}
	for _, flag := range some {
		if cmd.Flags().Changed(flag) && !slices.Contains(workload.Apps[name].Flags, flag) && !slices.Contains(allowed, flag) {
			return usage.Errorf("%s does not use --%s; leave it out", name, flag)
		}
	}
	return nil
}

// loadGraph returns nil for an app that takes no graph.
func (f *runFlags) loadGraph(cmd *cobra.Command, name string, args []string) (*graph.Graph, error) {
	app := workload.Apps[name]
	source := app.DefaultGraph
	switch given := len(args) > 0; {
	case app.Graphless && given:
		return nil, usage.Errorf("%s takes no graph; leave out %q", name, args[0])
	case app.Graphless:
		return nil, nil
	case given:
		source = args[0]
	case source == "":
		return nil, usage.Errorf("%s needs a graph: a file, -, grid:SIDE or powerlaw:VERTICES", name)
	}
	f.graph.Seed, f.graph.Weighted = f.Options.Seed, app.Paths && !f.unweighted
	f.graph.Summed = f.PageRank.Weighted
	g, err := readGraph(cmd, source, f.graph)
	if err == nil && name == "pagerank" {
		warnOfDropped(cmd, g)
	}
	return g, err
}

// warnOfDropped tells of what would change the ranks, unless a flag has said to leave it out.
func warnOfDropped(cmd *cobra.Command, g *graph.Graph) {
	flags := cmd.Flags()
	direction, weights := g.Dropped()
	if direction && !flags.Changed("directed") {
		cmd.PrintErrln("warning: each edge is followed both ways; if the file's edges have a direction, use --directed, and if not, --directed=false")
	}
	if weights && !flags.Changed("weighted") && !flags.Changed("unweighted") {
		cmd.PrintErrln("warning: the file's weights are ignored; use --weighted to rank by them, or --unweighted if that is right")
	}
}
