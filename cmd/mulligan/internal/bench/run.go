package bench

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Config describes a benchmark. docs/cli.md explains the flags behind its fields.
type Config struct {
	Suites, Graphs, Apps  []string
	Grid                  string
	Runs                  int
	Against               []System
	ClientCounts          []int
	Duration, Soak, Limit time.Duration
	Seed                  uint64
	// Shrink divides the numbers of keys in the suite large, and of vertices in the suite live.
	Shrink int
	// DurationGiven says that Duration also replaces the length of the runs of hot and overload.
	DurationGiven bool
	// Overlap lets the contenders that only wait run side by side, if they have no more
	// clients than OverlapClients.
	Overlap        bool
	OverlapClients int
	// Mulligan and Peers are the executables that take the runs. An empty Peers is built if needed.
	Mulligan, Peers string
	Progress        io.Writer
}

// validate refuses now what would otherwise fail after minutes of measuring.
func (c Config) validate(ctx context.Context) error {
	apps := slices.Concat(GraphApps(), []string{appBank, appWeather, appConjunctive, appDisjoint, appHotCounter}, overloadApps, largeApps, liveApps)
	switch {
	case c.Runs < 1:
		return fmt.Errorf("%w: --runs must be at least 1, not %d", kv.ErrConfig, c.Runs)
	case c.Duration <= 0 || c.Soak < time.Second:
		return fmt.Errorf("%w: --duration must be positive, and --soak at least 1s", kv.ErrConfig)
	case slices.ContainsFunc(c.ClientCounts, func(n int) bool { return n < 1 || n > runtime.MaxClients }):
		return fmt.Errorf("%w: --client-counts must be from 1 to %d", kv.ErrConfig, runtime.MaxClients)
	case c.Shrink < 1 || c.Shrink > mostShrink:
		return fmt.Errorf("%w: --shrink must be from 1 to %d, not %d", kv.ErrConfig, mostShrink, c.Shrink)
	case c.Limit <= 0:
		return fmt.Errorf("%w: --limit must be positive, not %v", kv.ErrConfig, c.Limit)
	case slices.ContainsFunc(c.Apps, func(app string) bool { return !slices.Contains(apps, app) }):
		return fmt.Errorf("%w: --app is one of %s", kv.ErrConfig, strings.Join(apps, ", "))
	case slices.ContainsFunc(c.Against, func(s System) bool { return !slices.Contains(rivals, s) }):
		return fmt.Errorf("%w: --against is one of %v", kv.ErrConfig, rivals)
	case slices.Contains(c.Graphs, "-") || !strings.HasPrefix(c.Grid, "grid:"):
		return fmt.Errorf("%w: every run reads its graph afresh, so --graph cannot be -, and --grid is grid:SIDE", kv.ErrConfig)
	}
	for _, name := range c.Suites {
		if s, ok := suites[name]; !ok {
			return fmt.Errorf("%w: there is no suite %q; choose from %s", kv.ErrConfig, name, strings.Join(Suites(), ", "))
		} else if s.needsGraph && len(c.Graphs) == 0 {
			return fmt.Errorf("%w: the suite %s needs a graph; name one with --graph", kv.ErrConfig, name)
		}
	}
	for _, source := range append([]string{c.Grid}, c.Graphs...) {
		if _, err := (Trial{Graph: source, Seed: c.Seed}).LoadGraph(ctx); err != nil {
			return err
		}
	}
	return nil
}

// overlaps reports whether t spends its time waiting, and so may share the machine.
func (c Config) overlaps(t Trial) bool {
	return c.Overlap && t.Network == global && t.Clients <= c.OverlapClients && (t.Mode == runtime.Sequential || t.System.isPeer())
}

// Run measures the suites in order, and hands over each one's report as soon as it ends.
func Run(ctx context.Context, c Config, ended func(Report) error) error {
	if err := c.validate(ctx); err != nil {
		return err
	}
	var plans [][]comparison
	for _, name := range c.Suites {
		plans = append(plans, suites[name].plan(c))
	}
	all := trialsOf(slices.Concat(plans...))
	for _, t := range all {
		if err := t.System.Installed(); err != nil {
			return err
		}
	}
	scratch, err := os.MkdirTemp("", "mulligan-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	if slices.ContainsFunc(all, func(t Trial) bool { return t.System.isPeer() }) {
		if c.Peers, err = c.findPeers(ctx, scratch); err != nil {
			return err
		}
	}
	r := newRunner(c, c.launch)
	for i, plan := range plans {
		trials := trialsOf(plan)
		if err := r.take(ctx, trials, all); err != nil {
			return err
		}
		report := c.report(c.Suites[i], plan, r.results)
		if report.RoundTrips, err = r.roundTrips(ctx, trials); err != nil {
			return err
		}
		if err := ended(report); err != nil {
			return err
		}
	}
	return nil
}

// trialsOf lists each trial once, in order of first use.
func trialsOf(plan []comparison) (trials []Trial) {
	for _, c := range plan {
		for _, t := range c.trials {
			if !slices.Contains(trials, t) {
				trials = append(trials, t)
			}
		}
	}
	return trials
}

// A runner decides when each run is taken, and keeps the results.
type runner struct {
	cfg     Config
	measure func(context.Context, Trial) (Sample, error)
	probed  map[string]RoundTrips

	mu      sync.Mutex // guards results and cfg.Progress while runs overlap
	results results
}

func newRunner(c Config, measure func(context.Context, Trial) (Sample, error)) *runner {
	return &runner{cfg: c, measure: measure, probed: map[string]RoundTrips{}, results: results{}}
}

// take completes the runs of trials. If any overlap, so do those of all the other suites.
func (r *runner) take(ctx context.Context, trials, all []Trial) error {
	for _, t := range r.missing(trials) {
		if !r.cfg.overlaps(t) {
			if err := r.once(ctx, t); err != nil {
				return err
			}
		}
	}
	if len(r.missing(trials)) == 0 {
		return nil
	}
	return r.together(ctx, slices.DeleteFunc(r.missing(all), func(t Trial) bool { return !r.cfg.overlaps(t) }))
}

// missing lists the runs still to take, round by round, so that a slow spell of the machine
// falls on all contenders alike.
func (r *runner) missing(trials []Trial) (runs []Trial) {
	for round := range r.cfg.Runs {
		for _, t := range trials {
			if round >= len(r.results[t]) && (round == 0 || !t.runsOnce()) {
				runs = append(runs, t)
			}
		}
	}
	return runs
}

func (r *runner) together(ctx context.Context, runs []Trial) error {
	// Starting a run does use the processor, so the starts are set apart.
	const most, apart = 64, 500 * time.Millisecond
	fmt.Fprintf(r.cfg.Progress, "starting %d runs side by side\n", len(runs))
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var running sync.WaitGroup
	slots := make(chan struct{}, most)
	for _, t := range runs {
		if slots <- struct{}{}; ctx.Err() != nil {
			break
		}
		running.Go(func() {
			if err := r.once(ctx, t); err != nil {
				fail(err)
			}
			<-slots
		})
		time.Sleep(apart)
	}
	running.Wait()
	return context.Cause(ctx)
}

func (r *runner) once(ctx context.Context, t Trial) error {
	s, err := r.measure(ctx, t)
	if err != nil {
		return fmt.Errorf("%v: %w", t, err)
	}
	if s.Tasks == 0 && !s.Unfinished && s.Calls == nil || s.Seconds <= 0 {
		return fmt.Errorf("%v: no task was committed; give it a larger graph or a longer --duration", t)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.results[t] = append(r.results[t], s)
	if s.Unfinished {
		fmt.Fprintf(r.cfg.Progress, "%v, run %d: not done after %v\n", t, len(r.results[t]), render.Brief(time.Duration(s.Seconds*float64(time.Second))))
		return nil
	}
	fmt.Fprintf(r.cfg.Progress, "%v, run %d: %s tasks a second for %s s\n", t, len(r.results[t]), figure(s.rate()), figure(s.Seconds))
	return nil
}

func (r *runner) roundTrips(ctx context.Context, trials []Trial) (all []RoundTrips, err error) {
	for _, network := range []string{none, regional, global} {
		if !slices.ContainsFunc(trials, func(t Trial) bool { return t.Network == network && t.System == Embedded }) {
			continue
		}
		if _, ok := r.probed[network]; !ok {
			if r.probed[network], err = probe(ctx, network); err != nil {
				return nil, err
			}
		}
		all = append(all, r.probed[network])
	}
	return all, nil
}
