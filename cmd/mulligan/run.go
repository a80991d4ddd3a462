package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/internal/report"
	"github.com/mulligan-kv/mulligan/internal/text"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

type runFlags struct {
	store      kv.Config
	options    runtime.Options
	graph      graphFlags
	network    string
	cluster    string
	region     string
	adaptive   bool
	predicates []string
	timeout    time.Duration

	partition graph.Method
	placement placement

	source               string
	directed, unweighted bool

	duration       time.Duration
	putRatio, beta float64

	telemetry   telemetryFlags
	out, report string
	json        bool
}

func appNames() []string { return slices.Sorted(maps.Keys(apps)) }

func newRunCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run APP [GRAPH]",
		Short: "Run a job and check its result",
		Long: "Run a job and check its result.\n\nAPP is one of " + strings.Join(appNames(), ", ") + ".\n" +
			"GRAPH is a file, - for standard input, grid:SIDE or powerlaw:VERTICES.\n" +
			"Without one, weather runs on " + apps["weather"].defaultGraph + "; conjunctive takes none.",
		Example: `  mulligan run coloring powerlaw:5000 --network global --out colours.jsonl
  mulligan run coloring powerlaw:5000 --data run1 --resume
  mulligan run coloring powerlaw:5000 --cluster demo/cluster.toml
  mulligan run coloring powerlaw:5000 --cluster prod/cluster.toml --processes 3 --clients 2
  mulligan run sssp roads.gr --source 1 --directed --out distances.csv
  mulligan run weather --network regional --mode sequential --put-ratio 0.25
  mulligan run conjunctive --beta 0.5 --rollback off`,
		Args:      cobra.RangeArgs(1, 2),
		ValidArgs: appNames(),
		RunE:      f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar((*string)(&f.options.Mode), "mode", string(runtime.Optimistic), "optimistic, locked, sequential or unchecked")
	flags.StringVar((*string)(&f.options.Rollback), "rollback", string(runtime.Selective), "selective, global, checkpoint, restart, or off to report only")
	flags.DurationVar(&f.options.CheckpointEvery, "checkpoint-every", time.Second, "with --rollback checkpoint: the time between snapshots")
	flags.StringVar(&f.network, "network", "none", "delay between processes: none, regional, global, or a file")
	flags.IntVar(&f.store.Nodes, "nodes", 0, "store nodes (default 3)")
	flags.IntVarP(&f.store.Replicas, "replicas", "n", 0, "replicas of each key (default 3)")
	flags.IntVarP(&f.options.R, "read-quorum", "r", 0, "replicas that a read waits for (default by mode)")
	flags.IntVarP(&f.options.W, "write-quorum", "w", 0, "replicas that a write waits for (default by mode)")
	flags.IntVar(&f.options.Clients, "clients", 0, "clients, each with one task at a time (default 2 a node)")
	flags.BoolVar(&f.adaptive, "adaptive", true, "let a client that is often rolled back raise its quorums and take locks")
	flags.StringArrayVar(&f.predicates, "predicate", nil, "also monitor the predicate in this XML `FILE`; may be repeated")
	flags.StringVar((*string)(&f.partition), "partition", string(graph.ByStructure), "how vertices are shared among clients: structure, range or hash")
	flags.StringVar(&f.source, "source", "", "sssp: the `VERTEX` to measure from")
	flags.BoolVar(&f.directed, "directed", false, "sssp: follow each edge only from its first vertex to its second")
	flags.BoolVar(&f.unweighted, "unweighted", false, "sssp: count edges, whatever their weights")
	flags.DurationVar(&f.duration, "duration", 5*time.Second, "weather and conjunctive: how long to run")
	flags.Float64Var(&f.putRatio, "put-ratio", 0.5, "weather and conjunctive: the share of requests that are writes")
	flags.Float64Var(&f.beta, "beta", 0.01, "conjunctive: the probability that a write makes its local predicate true")
	flags.StringVar(&f.store.Dir, "data", "", "keep the cluster's files in this `DIR` (default a temporary one)")
	flags.StringVar(&f.cluster, "cluster", "", clusterHelp+" (default an embedded one)")
	flags.StringVar(&f.region, "region", "", "with --cluster: the `REGION` that this process is in (default that of its nearest node)")
	flags.IntVar(&f.options.Processes, "processes", 1, "with --cluster: start the job once this many processes have joined it")
	flags.BoolVar(&f.options.Resume, "resume", false, "carry on the interrupted or restored job in --data or --cluster")
	flags.DurationVar(&f.store.Window, "window", 0, "how much history each node keeps (default 10m)")
	flags.StringVar(&f.out, "out", "", "write the result to this `FILE`, .jsonl or .csv")
	flags.StringVar(&f.report, "report", "", "write the run's timeline to this `FILE`, as one HTML page")
	f.telemetry.bind(cmd)
	flags.Uint64Var(&f.options.Seed, "seed", 1, "seed of generated graphs, random draws, jitter and backoff")
	flags.DurationVar(&f.timeout, "timeout", 0, "stop the job after this long")
	f.graph.bind(cmd)
	flags.BoolVar(&f.json, "json", false, "print the summary as JSON")
	offer(cmd, map[string][]string{
		"mode":      {"optimistic", "locked", "sequential", "unchecked"},
		"rollback":  {"selective", "global", "checkpoint", "restart", "off"},
		"network":   {"none", "regional", "global"},
		"partition": {"structure", "range", "hash"},
	})
	return cmd
}

// check refuses what can be refused before a graph is read.
func (f *runFlags) check(cmd *cobra.Command) (err error) {
	for _, name := range []string{"nodes", "replicas", "read-quorum", "write-quorum", "clients", "processes"} {
		if n, _ := cmd.Flags().GetInt(name); n < 1 && cmd.Flags().Changed(name) {
			return usagef("--%s must be at least 1, not %d", name, n)
		}
	}
	if err := f.checkCluster(cmd); err != nil {
		return err
	}
	switch {
	case !slices.Contains([]graph.Method{graph.ByStructure, graph.ByRange, graph.ByHash}, f.partition):
		return usagef("there is no --partition %q; choose from structure, range, hash", f.partition)
	case f.timeout < 0:
		return usagef("--timeout cannot be negative")
	case f.options.Resume && !f.lasting():
		return usagef("--resume needs the job's data directory; name it with --data, or its cluster with --cluster")
	case f.options.CheckpointEvery <= 0:
		return usagef("--checkpoint-every must be positive, not %v", f.options.CheckpointEvery)
	case cmd.Flags().Changed("checkpoint-every") && f.options.Rollback != runtime.Checkpoint:
		return usagef("--checkpoint-every needs --rollback checkpoint")
	}
	f.store.Seed, f.options.NoAdapt = f.options.Seed, !f.adaptive
	f.store.Network, err = kv.LoadNetwork(f.network)
	return err
}

func (f *runFlags) run(cmd *cobra.Command, args []string) (err error) {
	ctx := cmd.Context()
	if err := f.check(cmd); err != nil {
		return err
	}
	var out *outFile
	var writeRows rowWriter
	if f.out != "" {
		if writeRows, err = rowWriterFor(f.out); err != nil {
			return err
		}
		if out, err = createOutFile("out", f.out); err != nil {
			return err
		}
		defer out.discard()
	}
	page, err := newReporter(f.report)
	if err != nil {
		return err
	}
	defer page.discard()
	w, err := f.load(cmd, args)
	if err != nil {
		return interrupted(ctx, err)
	}

	var summary jobSummary
	var result outcome
	err = f.telemetry.with(cmd, func(telemetry runtime.Telemetry) error {
		cluster, err := f.open(ctx, telemetry)
		if err != nil {
			return err
		}
		if summary, err = f.runJob(cmd, cluster, w.job, page); err == nil {
			if result, err = readResult(ctx, cluster, w); err != nil {
				err = interrupted(ctx, err)
			}
		}
		ending := result.headline + ", verified"
		if failure := cmp.Or(err, result.fault); failure != nil {
			ending = text.Printable(failure.Error())
		}
		pageErr := page.finish(report.Run{
			Title:   strings.Join(args, " "),
			Outcome: fmt.Sprintf("Mode %s, rollback %s, network %s: %s.", f.options.Mode, f.options.Rollback, f.network, ending),
			Summary: summary.Summary, Rollbacks: cluster.Rollbacks(),
		})
		return errors.Join(err, pageErr, cluster.Close())
	})
	if err != nil {
		return err
	}
	if out != nil {
		if err := errors.Join(writeRows(out, result.rows), out.keep()); err != nil {
			return fmt.Errorf("--out %s: %w", f.out, err)
		}
	}
	if err := printSummary(cmd.OutOrStdout(), f.json, w.job.Name, summary, result); err != nil {
		return err
	}
	if result.fault != nil {
		return fmt.Errorf("the result is wrong: %w", result.fault)
	}
	return nil
}

func (f *runFlags) runJob(cmd *cobra.Command, cluster *runtime.Cluster, job runtime.Job, page *reporter) (jobSummary, error) {
	ctx := cmd.Context()
	if f.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, f.timeout, fmt.Errorf("--timeout %v ran out", f.timeout))
		defer cancel()
	}
	bar := startProgress(cmd.ErrOrStderr(), job)
	violations := violationLog{byPredicate: map[string]int{}}
	if job.Rollback == runtime.Off { // there will be no rollback to look them up in
		violations.tell = bar.println
	}
	job.OnEvent, job.OnViolation = page.follow(bar.observe), violations.observe
	job.OnWait = func(w runtime.Wait) { bar.println(describeWait(w)) }
	if job.Mode != runtime.Unchecked { // which has had one warning for all its predicates
		// The app's own predicates come first, and are not the user's to mend.
		job.OnWarning = tellWarnings(job.Predicates[len(job.Predicates)-len(f.predicates):], bar.println)
	}
	totals, err := cluster.Run(ctx, job)
	bar.stop()

	if totals.Gaps > 0 {
		cmd.PrintErrf("warning: a monitor lost touch with a node %s, and may have missed violations then\n", count(totals.Gaps, "time"))
	}
	if err == nil && job.Resume && job.Repeat == 0 && job.Processes == 1 && totals.Earlier == 0 {
		cmd.PrintErrln("warning: --resume found no committed task, so the job ran from its start")
	}
	return jobSummary{totals, violations.byPredicate, f.placement.cut()}, f.explain(cmd.Context(), job, totals, err)
}

// explain adds to a job's error how far it got, and what to do next.
func (f *runFlags) explain(ctx context.Context, job runtime.Job, totals runtime.Summary, err error) error {
	_, broken := errors.AsType[*runtime.PredicateError](err)
	switch {
	case errors.Is(err, runtime.ErrJobExists) && f.cluster != "":
		return usagef("the cluster already holds a %s job; carry it on, or join it, with --resume", job.Name)
	case errors.Is(err, runtime.ErrOtherJob) && f.cluster != "":
		return fmt.Errorf("%w; resume with the same graph and flags, or use another cluster", err)
	case errors.Is(err, runtime.ErrJobExists):
		return usagef("%s already holds a %s job; carry it on with --resume, or name a new directory with --data", f.store.Dir, job.Name)
	case errors.Is(err, runtime.ErrOtherJob) && f.source != "":
		return fmt.Errorf("%w; resume with the same graph, --source, --directed and --unweighted, or name a new directory with --data", err)
	case errors.Is(err, runtime.ErrOtherJob):
		return fmt.Errorf("%w; resume with the same graph and --seed, or name a new directory with --data", err)
	case err == nil || broken || isUsage(err):
		return err
	}
	got := fmt.Sprintf("%d of %d tasks are committed", totals.Earlier+totals.Tasks, job.Tasks)
	if job.First != nil || totals.Earlier+totals.Tasks >= job.Tasks { // tasks schedule others, so the total is unknown
		got = fmt.Sprintf("%d tasks are committed", totals.Earlier+totals.Tasks)
	}
	if job.Repeat > 0 {
		got = fmt.Sprintf("%d tasks are committed, in %v of the %v planned", totals.Tasks, brief(totals.Elapsed), job.Repeat)
	}
	// A task that failed would only fail again.
	if _, failed := errors.AsType[*runtime.TaskError](err); f.lasting() && !failed {
		got += "; carry on by repeating the command with --resume"
	}
	return fmt.Errorf("%w; %s", interrupted(ctx, err), got)
}

// interrupted replaces err if it is only the echo of a Ctrl-C.
func interrupted(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return errors.New("interrupted")
	}
	return err
}

func readResult(ctx context.Context, cluster *runtime.Cluster, w workload) (outcome, error) {
	store, err := cluster.Reader(ctx)
	if err != nil {
		return outcome{}, err
	}
	defer store.Close()
	return w.result(ctx, store)
}
