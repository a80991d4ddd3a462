package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/runtime/report"
)

type runFlags struct {
	workload.Params
	store      kv.Config
	graph      graph.Options
	unweighted bool
	network    string
	cluster    string
	tlsDir     string
	region     string
	adaptive   bool
	predicates []string
	timeout    time.Duration
	stored     storedFlags

	telemetry   telemetryFlags
	out, report string
	json        bool
}

func newRunCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run APP [GRAPH]",
		Short: "Run a job and check its result",
		Long: "Run a job and check its result.\n\nAPP is one of " + strings.Join(workload.Names(), ", ") + ".\n" +
			"GRAPH is a file, - for standard input, grid:SIDE or powerlaw:VERTICES.\n" +
			"It may also be stored:NAME, a graph in the store, or live:VERTICES, a generated graph that keeps changing.\n" +
			"Without one, weather runs on " + workload.Apps["weather"].DefaultGraph + "; bank and conjunctive take none.",
		Example: `  mulligan run coloring powerlaw:5000 --network global --out colours.jsonl
  mulligan run coloring powerlaw:5000 --data run1 --resume
  mulligan run coloring powerlaw:5000 --cluster demo/cluster.toml
  mulligan run coloring powerlaw:5000 --cluster prod/cluster.toml --processes 3 --clients 2
  mulligan run coloring roads.gr --name roads --cluster demo/cluster.toml
  mulligan run sssp roads.gr --source 1 --directed --out distances.csv
  mulligan run components live:10000 --network global
  mulligan run components stored:friends --cluster demo/cluster.toml --resume --follow
  mulligan run weather --network regional --mode sequential --put-ratio 0.25
  mulligan run conjunctive --beta 0.5 --rollback off
  mulligan run bank --network global --skew 0.9 --clients 48`,
		Args:      cobra.RangeArgs(1, 2),
		ValidArgs: workload.Names(),
		RunE:      f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar((*string)(&f.Options.Mode), "mode", string(runtime.Optimistic), "optimistic, locked, sequential or unchecked")
	flags.StringVar((*string)(&f.Options.Rollback), "rollback", string(runtime.Selective), "selective, global, checkpoint, restart, or off to report only")
	flags.DurationVar(&f.Options.CheckpointEvery, "checkpoint-every", time.Second, "with --rollback checkpoint: the time between snapshots")
	flags.StringVar(&f.network, "network", "none", "delay between processes: none, regional, global, or a file")
	flags.IntVar(&f.store.Nodes, "nodes", 0, "store nodes (default 3)")
	flags.IntVarP(&f.store.Replicas, "replicas", "n", 0, "replicas of each key (default 3)")
	flags.IntVarP(&f.Options.R, "read-quorum", "r", 0, "replicas that a read waits for (default by mode)")
	flags.IntVarP(&f.Options.W, "write-quorum", "w", 0, "replicas that a write waits for (default by mode)")
	flags.IntVar(&f.Options.Clients, "clients", 0, "clients, each with one task at a time (default 2 a node)")
	flags.DurationVar(&f.Idle, "idle", 0, "have each task wait this long between its reads and its writes, as if it did slow work")
	flags.BoolVar(&f.adaptive, "adaptive", true, "plan from the tasks' keys so that regions do not conflict; false runs each task where it is placed, and rolls conflicts back")
	flags.StringArrayVar(&f.predicates, "predicate", nil, "also monitor the predicate in this XML `FILE`; may be repeated")
	flags.StringVar((*string)(&f.Partition), "partition", string(graph.ByStructure), "how vertices are shared among clients: structure, range or hash")
	flags.StringVar(&f.Source, "source", "", "sssp: the `VERTEX` to measure from")
	flags.BoolVar(&f.graph.Directed, "directed", false, "sssp and pagerank: follow each edge only from its first vertex to its second")
	flags.BoolVar(&f.unweighted, "unweighted", false, "sssp and pagerank: count edges, whatever their weights")
	flags.BoolVar(&f.PageRank.Weighted, "weighted", false, "pagerank: share each rank out by the edges' weights; loops and repeated edges count too")
	flags.Float64Var(&f.PageRank.Damping, "damping", 0.85, "pagerank: the share of a rank that follows the edges")
	flags.Float64Var(&f.PageRank.Tolerance, "tolerance", 1e-6, "pagerank: the share of its rank by which a vertex may still be out")
	flags.DurationVar(&f.Duration, "duration", 5*time.Second, "bank, weather, conjunctive and live:VERTICES: how long to run")
	flags.IntVar(&f.Accounts, "accounts", 100_000, "bank: customers, each with a savings and a checking account")
	flags.Float64Var(&f.Skew, "skew", 0, "bank: the exponent of the Zipf distribution of customers; 0 is even")
	flags.Float64Var(&f.PutRatio, "put-ratio", 0.5, "weather and conjunctive: the share of requests that are writes")
	flags.Float64Var(&f.Beta, "beta", 0.01, "conjunctive: the probability that a write makes its local predicate true")
	flags.StringVar(&f.store.Dir, "data", "", "keep the cluster's files in this `DIR` (default a temporary one)")
	flags.StringVar(&f.cluster, "cluster", "", clusterHelp+" (default an embedded one)")
	bindTLSDir(cmd, &f.tlsDir)
	flags.StringVar(&f.region, "region", "", "with --cluster: the `REGION` that this process is in (default that of its nearest node)")
	flags.IntVar(&f.Options.Processes, "processes", 1, "with --cluster: start the job once this many processes have joined it")
	flags.StringVar(&f.Name, "name", "", "call the job `NAME`, and keep its keys under NAME/ (default the app's name, and no such prefix)")
	flags.BoolVar(&f.Options.Resume, "resume", false, "carry on the interrupted or restored job in --data or --cluster")
	flags.DurationVar(&f.store.Window, "window", 0, "how much history each node keeps (default what --data was last given, or 10m)")
	flags.StringVar(&f.out, "out", "", "write the result to this `FILE`: .jsonl, .csv, .graphml or .gexf, or - for lines of JSON on standard output")
	flags.StringVar(&f.report, "report", "", "write the run's timeline to this `FILE`, as one HTML page")
	f.telemetry.bind(cmd)
	flags.Uint64Var(&f.Options.Seed, "seed", 1, "seed of generated graphs, random draws, jitter and backoff")
	flags.DurationVar(&f.timeout, "timeout", 0, "stop the job after this long")
	bindGraph(cmd, &f.graph)
	f.stored.bind(cmd)
	flags.BoolVar(&f.json, "json", false, "print the summary as JSON")
	for flag, choices := range map[string][]string{
		"mode":      {"optimistic", "locked", "sequential", "unchecked"},
		"rollback":  {"selective", "global", "checkpoint", "restart", "off"},
		"network":   {"none", "regional", "global"},
		"partition": {"structure", "range", "hash"},
	} {
		_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveDefault)) // fails only for an unknown flag
	}
	return cmd
}

// A jobName has no slash, so that no job's keys are among another's.
var jobName = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN._-]{0,49}$`)

// check refuses what can be refused before a graph is read.
func (f *runFlags) check(cmd *cobra.Command) (err error) {
	for _, name := range []string{"nodes", "replicas", "read-quorum", "write-quorum", "clients", "processes"} {
		if n, _ := cmd.Flags().GetInt(name); n < 1 && cmd.Flags().Changed(name) {
			return usage.Errorf("--%s must be at least 1, not %d", name, n)
		}
	}
	if err := f.checkCluster(cmd); err != nil {
		return err
	}
	switch {
	case !slices.Contains([]graph.Method{graph.ByStructure, graph.ByRange, graph.ByHash}, f.Partition):
		return usage.Errorf("there is no --partition %q; choose from structure, range, hash", f.Partition)
	case cmd.Flags().Changed("name") && !jobName.MatchString(f.Name):
		return usage.Errorf("--name %s: a name is a letter or digit, and up to 49 more letters, digits, dots, hyphens and underscores", text.Quote(f.Name))
	case f.toStdout() > 1:
		return usage.Errorf("only one of --out, --report and --trace can be standard output")
	case f.PageRank.Weighted && f.unweighted:
		return usage.Errorf("give either --weighted or --unweighted")
	case f.timeout < 0:
		return usage.Errorf("--timeout cannot be negative")
	case f.Idle < 0:
		return usage.Errorf("--idle cannot be negative")
	case f.Options.Resume && !f.lasting():
		return usage.Errorf("--resume needs the job's data directory; name it with --data, or its cluster with --cluster")
	case f.Options.CheckpointEvery <= 0:
		return usage.Errorf("--checkpoint-every must be positive, not %v", f.Options.CheckpointEvery)
	case cmd.Flags().Changed("checkpoint-every") && f.Options.Rollback != runtime.Checkpoint:
		return usage.Errorf("--checkpoint-every needs --rollback checkpoint")
	}
	f.store.Seed, f.Options.NoAdapt = f.Options.Seed, !f.adaptive
	f.store.Network, err = kv.LoadNetwork(f.network)
	return err
}

func (f *runFlags) run(cmd *cobra.Command, args []string) (err error) {
	ctx := cmd.Context()
	if err := f.check(cmd); err != nil {
		return err
	}
	out, err := f.createOut(cmd, args[0])
	if err != nil {
		return err
	}
	defer out.discard()
	if len(args) > 1 && isStored(args[1]) {
		return f.runStored(cmd, args[0], args[1], out)
	}
	var page *render.File
	if f.report != "" {
		if page, err = render.CreateFile("report", f.report, cmd.OutOrStdout()); err != nil {
			return err
		}
		defer page.Discard()
	}
	w, err := f.load(cmd, args)
	if err != nil {
		return interrupted(ctx, err)
	}

	var summary workload.Summary
	var result workload.Outcome
	err = f.telemetry.with(cmd, func(telemetry runtime.Telemetry) error {
		cluster, err := f.open(ctx, telemetry)
		if err != nil {
			return err
		}
		recorder := report.NewRecorder()
		if page != nil {
			w.Job.OnEvent = recorder.Observe
		}
		if summary, err = f.runJob(cmd, cluster, w); err == nil {
			result, err = w.Read(ctx, cluster)
			err = interrupted(ctx, err)
		}
		if page != nil && summary.Attempts+summary.Earlier > 0 { // if any task ran, however the job ended
			ending := result.Headline + ", verified"
			if failure := cmp.Or(err, result.Fault); failure != nil {
				ending = text.Printable(failure.Error())
			}
			run := report.Run{
				Title:   strings.Join(args, " "),
				Outcome: fmt.Sprintf("Mode %s, rollback %s, network %s: %s.", f.Options.Mode, f.Options.Rollback, f.network, ending),
				Setup:   report.Setup{Strategy: f.Options.Rollback, Transactions: workload.Apps[f.App].Jobless},
				Summary: summary.Summary, Rollbacks: cluster.Rollbacks(),
			}
			if cut := summary.Cut; cut != nil {
				run.Cut = &report.Cut{Partition: string(f.Partition), Clients: cut.Clients, Regions: cut.Regions}
			}
			if pageErr := errors.Join(recorder.Write(page, run), page.Keep()); pageErr != nil {
				err = errors.Join(err, fmt.Errorf("--report: %w", pageErr))
			}
		}
		return errors.Join(err, cluster.Close())
	})
	if err != nil {
		return err
	}
	if err := out.write(w.Graph, result.Rows); err != nil {
		return err
	}
	if err := summary.Print(f.summaryWriter(cmd), f.json, result); err != nil {
		return err
	}
	if result.Fault != nil {
		return fmt.Errorf("the result is wrong: %w", result.Fault)
	}
	return nil
}

// withTimeout returns ctx, limited by any --timeout.
func (f *runFlags) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	if f.timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, f.timeout, fmt.Errorf("--timeout %v ran out", f.timeout))
}

func (f *runFlags) runJob(cmd *cobra.Command, cluster *runtime.Cluster, w workload.Workload) (workload.Summary, error) {
	ctx, cancel := f.withTimeout(cmd.Context())
	defer cancel()
	summary, err := w.Run(ctx, cluster, cmd.ErrOrStderr())
	return summary, f.explain(cmd.Context(), w.Job, summary.Summary, err)
}

// explain adds to a job's error how far it got, and what to do next.
func (f *runFlags) explain(ctx context.Context, job runtime.Job, totals runtime.Summary, err error) error {
	const another = "give this one another --name, or make room with `mulligan job delete`"
	_, broken := errors.AsType[*runtime.PredicateError](err)
	switch {
	case errors.Is(err, runtime.ErrJobExists) && f.cluster != "":
		return usage.Errorf("the cluster already holds a %s job; carry it on, or join it, with --resume, %s", job.Name, another)
	case errors.Is(err, runtime.ErrOtherJob) && f.cluster != "":
		return fmt.Errorf("%w; resume with the same graph and flags, %s", err, another)
	case errors.Is(err, runtime.ErrJobExists):
		return usage.Errorf("%s already holds a %s job; carry it on with --resume, name a new directory with --data, %s", f.store.Dir, job.Name, another)
	case errors.Is(err, runtime.ErrOtherJob) && f.Source != "":
		return fmt.Errorf("%w; resume with the same graph, --source, --directed and --unweighted, name a new directory with --data, %s", err, another)
	case errors.Is(err, runtime.ErrOtherJob):
		return fmt.Errorf("%w; resume with the same graph and --seed, name a new directory with --data, %s", err, another)
	case errors.Is(err, runtime.ErrRestored): // what this process saw committed may have been taken back
		return fmt.Errorf("%w; `mulligan job list` shows how many of its tasks that has left committed; carry on by repeating the command with --resume", err)
	case err == nil || broken || usage.Is(err) || errors.Is(err, kv.ErrDenied):
		return err
	}
	got := fmt.Sprintf("%d of %d tasks are committed", totals.Earlier+totals.Tasks, job.Tasks)
	if job.First != nil || totals.Earlier+totals.Tasks >= job.Tasks { // tasks schedule others, so the total is unknown
		got = fmt.Sprintf("%d tasks are committed", totals.Earlier+totals.Tasks)
	}
	if job.Repeat > 0 {
		got = fmt.Sprintf("%d tasks are committed, in %v of the %v planned", totals.Tasks, render.Brief(totals.Elapsed), job.Repeat)
	}
	// A task that failed would only fail again.
	if _, failed := errors.AsType[*runtime.TaskError](err); f.lasting() && !failed && job.Run != nil {
		got += "; carry on by repeating the command with --resume"
	}
	return fmt.Errorf("%w; %s", interrupted(ctx, err), got)
}

// checkCluster refuses the flags of run that only an embedded cluster can obey.
func (f *runFlags) checkCluster(cmd *cobra.Command) error {
	const inFile = "the cluster's file sets it"
	for _, flag := range [][2]string{{"data", "give one of them"}, {"nodes", inFile}, {"replicas", inFile}, {"window", inFile}} {
		if f.cluster != "" && cmd.Flags().Changed(flag[0]) {
			return usage.Errorf("--%s does not go with --cluster; %s", flag[0], flag[1])
		}
	}
	if f.cluster == "" && f.tlsDir != "" {
		return errTLSDirAlone
	}
	if f.cluster == "" && (f.region != "" || f.Options.Processes > 1) {
		return usage.Errorf("--region and --processes need a cluster of separate processes; name its file with --cluster")
	}
	if f.cluster != "" && f.telemetry.trace != "" {
		cmd.PrintErrln("warning: with --cluster, --trace gets only attempts; rollbacks are traced by `mulligan coordinator`")
	}
	return nil
}

// toStdout counts the files that go to standard output, which then has nothing else.
func (f *runFlags) toStdout() int {
	return len(slices.DeleteFunc([]string{f.out, f.report, f.telemetry.trace}, func(path string) bool { return path != render.Stdout }))
}

// lasting reports whether the job's store outlives this process.
func (f *runFlags) lasting() bool { return f.store.Dir != "" || f.cluster != "" }

func (f *runFlags) open(ctx context.Context, telemetry runtime.Telemetry) (*runtime.Cluster, error) {
	if f.cluster != "" {
		return runtime.Dial(ctx, kv.DialConfig{File: f.cluster, TLSDir: f.tlsDir, Region: f.region, Network: f.store.Network}, telemetry)
	}
	return runtime.Start(runtime.Config{Store: f.store, Telemetry: telemetry})
}
