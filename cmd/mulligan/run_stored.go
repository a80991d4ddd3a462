package main

// This file is `run` on a graph in the store: stored:NAME, or live:VERTICES, which makes one and keeps changing it.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	// liveName is that of the stored graph which live:VERTICES makes.
	liveName = "live"
	// verifiedEdges is the size up to which a result is checked unasked. The check holds the whole graph in memory.
	verifiedEdges = 1_000_000
)

type storedFlags struct {
	follow, verify bool
	cacheMiB       int
	rate           float64
}

var (
	storedOnlyFlags = []string{"follow", "verify", "cache", "rate"}
	fixedOnlyFlags  = []string{
		"mode", "rollback", "checkpoint-every", "read-quorum", "write-quorum", "idle", "adaptive", "predicate", "partition", "report",
		"weighted", "format", "header", "columns", "encoding",
	}
)

func (s *storedFlags) bind(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&s.follow, "follow", false, "stored:NAME: keep the result up to date until the command is stopped")
	flags.BoolVar(&s.verify, "verify", false, "stored:NAME: check the last answer, with the whole graph in memory (default true without --follow, up to a million edges)")
	flags.IntVar(&s.cacheMiB, "cache", graph.DefaultCacheBytes>>20, "stored:NAME: the `MIB` of values and edges that the job keeps in memory")
	flags.Float64Var(&s.rate, "rate", 1000, "live:VERTICES: changes a second, from all regions together")
}

func isStored(source string) bool {
	return strings.HasPrefix(source, "stored:") || strings.HasPrefix(source, "live:")
}

// checkStored refuses what can be refused before the cluster is opened.
func (f *runFlags) checkStored(cmd *cobra.Command, app string, live bool) error {
	var allowed []string
	misplaced := refuseFlags(cmd, []string{"rate"}, "needs live:VERTICES; `mulligan graph update` changes a stored graph")
	if live {
		allowed = []string{"duration"}
		misplaced = refuseFlags(cmd, []string{"follow", "resume", "processes"}, "needs stored:NAME; live:VERTICES makes a new graph, and follows it for --duration")
	}
	if err := checkApp(cmd, app, allowed...); err != nil {
		return err
	}
	if workload.Apps[app].Follow == nil {
		return usage.Errorf("%s cannot run on a graph in the store; choose from %s", app, strings.Join(workload.Followers(), ", "))
	}
	if err := cmp.Or(misplaced, refuseFlags(cmd, fixedOnlyFlags, "does not apply to a graph in the store; leave it out")); err != nil {
		return err
	}
	const mostCacheMiB, mostRate = 1 << 20, 1e6
	switch {
	case !live && !f.lasting():
		return usage.Errorf("stored:NAME needs the store that has the graph; name it with --data or --cluster")
	case f.stored.cacheMiB < 1 || f.stored.cacheMiB > mostCacheMiB:
		return usage.Errorf("--cache must be from 1 to %d, not %d", mostCacheMiB, f.stored.cacheMiB)
	case !(f.stored.rate > 0 && f.stored.rate <= mostRate): // true of NaN
		return usage.Errorf("--rate must be above 0 and at most %.0f, not %v", mostRate, f.stored.rate)
	case f.Duration <= 0:
		return usage.Errorf("--duration must be positive, not %v", f.Duration)
	}
	if cmd.Flags().Changed("clients") {
		cmd.PrintErrln("warning: --clients has no effect on a graph in the store, whose updates run one at a time")
	}
	return nil
}

func (f *runFlags) runStored(cmd *cobra.Command, app, source string, out *outFile) error {
	ctx := cmd.Context()
	kind, operand, _ := strings.Cut(source, ":")
	if err := f.checkStored(cmd, app, kind == "live"); err != nil {
		return err
	}
	f.App = app
	follower, err := workload.Apps[app].Follow(f.Params)
	if err != nil {
		return err
	}
	follower.App = app
	follower.Options = graph.FollowOptions{
		Result: cmp.Or(f.Name, app), Resume: f.Options.Resume, Once: !f.stored.follow, Unweighted: f.unweighted,
		CacheBytes: f.stored.cacheMiB << 20, Processes: f.Options.Processes,
	}

	var generated *graph.Graph
	if kind == "live" {
		generated, err = f.generate(operand)
	} else {
		err = f.checkGraphExists(cmd, operand)
	}
	if err != nil {
		return interrupted(ctx, err)
	}

	var summary workload.FollowSummary
	err = f.telemetry.with(cmd, func(telemetry runtime.Telemetry) error {
		cluster, err := f.open(ctx, telemetry)
		if err != nil {
			return err
		}
		summary, err = f.followOn(cmd, cluster, follower, operand, generated, out)
		return errors.Join(err, cluster.Close())
	})
	if err != nil {
		return err
	}
	if err := summary.Print(f.summaryWriter(cmd), f.json); err != nil {
		return err
	}
	if summary.Outcome != nil && summary.Outcome.Fault != nil {
		return fmt.Errorf("the result is wrong: %w", summary.Outcome.Fault)
	}
	return nil
}

// generate returns the graph of live:VERTICES. Flags that do not suit the graph are refused here, before it is stored,
// or the corrected command would find the graph's name taken.
func (f *runFlags) generate(vertices string) (*graph.Graph, error) {
	const fewest = 10
	n, err := strconv.Atoi(vertices)
	if err != nil || n < fewest || n > graph.MaxPowerLawVertices {
		return nil, usage.Errorf("live:%.40s: the size is not a whole number from %d to %d; try live:10000", vertices, fewest, graph.MaxPowerLawVertices)
	}
	if f.graph.Directed {
		return nil, usage.Errorf("--directed needs a graph that has a direction, and live:VERTICES makes an undirected one")
	}
	g, err := graph.PowerLaw(n, f.Options.Seed)
	if err != nil {
		return nil, err
	}
	_, present := g.Find(f.Source)
	if workload.Apps[f.App].Paths && !present {
		return nil, usage.Errorf("--source %.80q: the graph has no such vertex; its vertices are named from 0 to %d", f.Source, n-1)
	}
	return g, nil
}

// checkGraphExists looks into --data without changing it. To open a mistyped path for the run would make a store there.
func (f *runFlags) checkGraphExists(cmd *cobra.Command, name string) error {
	if f.cluster != "" {
		return nil
	}
	data := source{dir: f.store.Dir}
	return data.inspect(cmd, look, func(ctx context.Context, in inspection) error {
		_, err := graph.Open(ctx, in.cluster, name)
		return err
	})
}

// followOn runs the job and checks its answer. If generated is not nil, it first stores that graph, and then keeps changing it.
func (f *runFlags) followOn(
	cmd *cobra.Command, cluster *runtime.Cluster, follower workload.Follower, name string, generated *graph.Graph, out *outFile,
) (summary workload.FollowSummary, err error) {
	ctx, cancel := f.withTimeout(cmd.Context())
	defer cancel()
	var g *graph.Stored
	if generated != nil {
		g, err = graph.Import(ctx, cluster, liveName, generated, nil)
	} else {
		g, err = graph.Open(ctx, cluster, name)
	}
	if err == nil {
		err = f.checkSuits(ctx, cmd, cluster, g)
	}
	if err != nil {
		return summary, f.explainStored(cmd.Context(), err)
	}

	if generated != nil {
		traffic := workload.Traffic{Graph: generated, Rate: f.stored.rate, Duration: f.Duration, Seed: f.Options.Seed}
		summary, err = follower.RunLive(ctx, cluster, g, traffic, cmd.ErrOrStderr())
	} else {
		summary, err = follower.Run(ctx, g, cmd.ErrOrStderr())
	}
	if f.stored.follow && ctx.Err() != nil { // which is how such a run ends
		ctx, err = context.WithoutCancel(ctx), nil
	}
	if err != nil {
		return summary, f.explainStored(cmd.Context(), err)
	}

	verify, err := f.wantsCheck(ctx, cmd, g)
	if !verify || err != nil {
		return summary, interrupted(ctx, err)
	}
	then, err := follower.Check(ctx, g, &summary)
	if err != nil {
		return summary, interrupted(ctx, err)
	}
	return summary, out.write(then, summary.Outcome.Rows)
}

// checkSuits returns an error if a flag asks for what the graph does not have.
func (f *runFlags) checkSuits(ctx context.Context, cmd *cobra.Command, cluster *runtime.Cluster, g *graph.Stored) error {
	if cmd.Flags().Changed("directed") && f.graph.Directed != g.Directed() {
		return usage.Errorf("--directed=%v: %s follows a stored graph as it was made, and %q was made with --directed=%v", f.graph.Directed, f.App, g.Name(), g.Directed())
	}
	if !workload.Apps[f.App].Paths {
		return nil
	}
	present, err := runtime.Call(ctx, cluster, func(tx *runtime.Tx) (present bool, err error) {
		_, present, err = g.Degree(tx, f.Source)
		return present, err
	})
	switch {
	case present || err != nil:
		return err
	case f.stored.follow:
		cmd.PrintErrf("warning: --source %.80q: the graph has no such vertex, and none will have a distance until it does\n", f.Source)
		return nil
	}
	return usage.Errorf("--source %.80q: the graph has no such vertex", f.Source)
}

// wantsCheck reports whether to read the answer and its graph into memory.
func (f *runFlags) wantsCheck(ctx context.Context, cmd *cobra.Command, g *graph.Stored) (bool, error) {
	if f.out != "" || cmd.Flags().Changed("verify") || f.stored.follow {
		return f.out != "" || f.stored.verify, nil
	}
	now, err := g.Now(ctx)
	if err != nil {
		return false, err
	}
	ends, most := 0, 2*verifiedEdges
	if g.Directed() {
		most = verifiedEdges
	}
	for v, err := range g.Vertices(ctx, now) {
		if err != nil {
			return false, err
		}
		ends += v.Degree
		if ends > most {
			cmd.PrintErrln("warning: the graph has over a million edges, so the result was not checked; --verify checks it, with the whole graph in memory")
			return false, nil
		}
	}
	return true, nil
}

// explainStored adds to an error what to do next.
func (f *runFlags) explainStored(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, graph.ErrGraphExists):
		return fmt.Errorf("%w; follow it as stored:%s, or make room with `mulligan graph delete %[2]s`", err, liveName)
	case errors.Is(err, runtime.ErrOtherJob):
		return fmt.Errorf("%w; give the same flags, or another --name; or, once no process follows it, leave out --resume to replace the result", err)
	case ctx.Err() != nil && f.lasting():
		return errors.New("interrupted; readers still have any earlier answer, and the command carries on if it is repeated with --resume")
	}
	return interrupted(ctx, err)
}
