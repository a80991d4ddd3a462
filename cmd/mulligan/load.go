package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// load builds the workload that the arguments name. The graph is read last, since it
// may take long.
func (f *runFlags) load(cmd *cobra.Command, args []string) (workload, error) {
	name := args[0]
	app, ok := apps[name]
	if !ok {
		return workload{}, usagef("there is no app %q; choose from %s", name, strings.Join(appNames(), ", "))
	}
	if err := refuseOthersFlags(cmd, name); err != nil {
		return workload{}, err
	}
	if app.paths && !cmd.Flags().Changed("source") {
		return workload{}, usagef("%s needs a vertex to start from; name it with --source", name)
	}
	predicates, err := f.loadPredicates(cmd)
	if err != nil {
		return workload{}, err
	}
	g, err := f.loadGraph(cmd, name, args[1:])
	if err != nil {
		return workload{}, err
	}
	if g != nil {
		f.placement.partition = graph.NewPartition(g, f.partition)
	}
	w, err := app.build(g, f)
	if err != nil {
		return workload{}, err
	}
	if g != nil && !app.placesItself {
		w.job.Place = f.placement.partition.Place
	}
	if g != nil {
		w.job.Arrange = f.placement.arrange
	}
	w.job.Options, w.job.Predicates = f.options, append(w.job.Predicates, predicates...)
	return w, nil
}

// refuseOthersFlags keeps a flag that the named app would ignore from seeming to work.
func refuseOthersFlags(cmd *cobra.Command, name string) error {
	for _, other := range appNames() {
		for _, flag := range apps[other].flags {
			if cmd.Flags().Changed(flag) && !slices.Contains(apps[name].flags, flag) {
				return usagef("%s does not use --%s; leave it out", name, flag)
			}
		}
	}
	return nil
}

func (f *runFlags) loadPredicates(cmd *cobra.Command) ([]monitor.Predicate, error) {
	var predicates []monitor.Predicate
	for _, path := range f.predicates {
		p, err := monitor.LoadPredicate(path)
		if err != nil {
			return nil, usageError{err}
		}
		predicates = append(predicates, p)
	}
	if len(predicates) > 0 && f.options.Mode == runtime.Unchecked {
		cmd.PrintErrln("warning: predicates are ignored with --mode unchecked; to only report violations, use --rollback off instead")
	}
	return predicates, nil
}

// loadGraph returns nil for an app that takes no graph.
func (f *runFlags) loadGraph(cmd *cobra.Command, name string, args []string) (*graph.Graph, error) {
	app := apps[name]
	source := app.defaultGraph
	switch given := len(args) > 0; {
	case app.graphless && given:
		return nil, usagef("%s takes no graph; leave out %q", name, args[0])
	case app.graphless:
		return nil, nil
	case given:
		source = args[0]
	case source == "":
		return nil, usagef("%s needs a graph: a file, -, grid:SIDE or powerlaw:VERTICES", name)
	}
	return f.graph.load(cmd.Context(), cmd, source, graph.Options{Seed: f.options.Seed, Directed: f.directed, Weighted: app.paths && !f.unweighted})
}
