package main

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
)

type benchFlags struct {
	config        bench.Config
	out           string
	against       []string
	json, measure bool
}

func newBenchCommand() *cobra.Command {
	var f benchFlags
	cmd := &cobra.Command{
		Use:   "bench [SUITE...]",
		Short: "Compare the modes with each other, and with other stores",
		Long: "Compare the modes with each other, and with etcd, Redis and PostgreSQL.\n\nSUITE is one of " + strings.Join(bench.Suites(), ", ") + ".\n" +
			"Without one it runs quick, which takes under two minutes.",
		Example: `  mulligan bench
  mulligan bench global peers --graph facebook_combined.txt --overlap --out figures
  mulligan bench wan --graph facebook_combined.txt --overlap
  mulligan bench hot overload --runs 1 --duration 2s
  mulligan bench large --app large-store --shrink 20
  mulligan bench paper --duration 2s --json`,
		ValidArgs: bench.Suites(),
		RunE:      f.run,
	}
	flags, c := cmd.Flags(), &f.config
	flags.SortFlags = false
	flags.StringArrayVar(&c.Graphs, "graph", nil, "a `GRAPH` for global, clients, crowd, slow, regional, worst, peers and wan; may be repeated")
	flags.StringArrayVar(&c.Apps, "app", nil, "peers, paper, monitoring, hot, overload, large and live: only this `APP`; may be repeated")
	flags.StringArrayVar(&f.against, "against", nil, "peers: only this `CONTENDER`, such as redis-lua; may be repeated")
	flags.DurationVar(&c.Limit, "limit", time.Minute, "peers, slow, hot and overload: stop a run that takes this long, beyond any --duration, and count it as not done; large gets 30m more, and live an hour")
	flags.IntVar(&c.Runs, "runs", 3, "runs of each contender; large loads each store once, and times each command this often")
	flags.BoolVar(&c.Overlap, "overlap", false, "run the contenders that only wait side by side (default true with quick alone)")
	flags.IntVar(&c.OverlapClients, "overlap-clients", 24, "the most clients that an overlapped run may have")
	flags.IntSliceVar(&c.ClientCounts, "client-counts", nil, "clients, crowd, slow, peers and processes: the numbers of clients to try (default by suite and contender)")
	flags.StringVar(&c.Grid, "grid", "grid:100", "processes: the grid to colour")
	flags.DurationVar(&c.Duration, "duration", time.Second, "paper, monitoring, hot, reads, live and overload: the length of each run; monitoring takes at least 10s, and the last four 10s unless this is given; large: how long callers go on after a node has stopped")
	flags.DurationVar(&c.Soak, "soak", 10*time.Minute, "soak: how long to run")
	flags.IntVar(&c.Shrink, "shrink", 1, "large and live: divide their numbers of keys and vertices by `N`, to try it out")
	flags.StringVar(&c.Peers, "peers", "", "the `PATH` of the program in cmd/mulligan/internal/bench/peers (default built, in a checkout)")
	flags.Uint64Var(&c.Seed, "seed", 1, "seed of generated graphs, random draws and backoff")
	flags.StringVar(&f.out, "out", "", "write each suite's tables, JSON and plot into this `DIR`")
	flags.BoolVar(&f.json, "json", false, "print an array of the suites' reports")
	flags.BoolVar(&f.measure, "measure", false, "take one run of the trial on standard input")
	flags.Lookup("measure").Hidden = true
	return cmd
}

func (f *benchFlags) run(cmd *cobra.Command, suites []string) (err error) {
	ctx, stdout, c := cmd.Context(), cmd.OutOrStdout(), f.config
	if f.measure {
		return bench.Serve(ctx, cmd.InOrStdin(), stdout, bench.Measure)
	}
	if c.Suites = suites; len(suites) == 0 {
		c.Suites = []string{bench.Quick}
	}
	if !cmd.Flags().Changed("overlap") {
		c.Overlap = slices.Equal(c.Suites, []string{bench.Quick})
	}
	for _, name := range f.against {
		c.Against = append(c.Against, bench.System(name))
	}
	c.DurationGiven = cmd.Flags().Changed("duration")
	c.Progress = cmd.ErrOrStderr()
	if c.Mulligan, err = os.Executable(); err != nil {
		return err
	}
	if f.out == render.Stdout {
		f.out = "" // the tables go there anyway
	} else if f.out != "" {
		if err := os.MkdirAll(f.out, 0o755); err != nil {
			return usage.Errorf("--out: %w", err)
		}
	}
	var reports []bench.Report
	err = bench.Run(ctx, c, func(r bench.Report) (err error) {
		if reports = append(reports, r); !f.json {
			_, err = io.WriteString(stdout, r.Markdown())
		}
		if f.out != "" {
			err = errors.Join(err, r.Save(f.out))
		}
		return err
	})
	if f.json && len(reports) > 0 { // a later suite's failure does not spoil them
		err = errors.Join(err, render.NewJSON(stdout).Encode(reports))
	}
	return interrupted(ctx, err)
}
