package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	goruntime "runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// The apps of the suite live.
const (
	appLiveLag    = "live-lag"
	appLiveWork   = "live-work"
	appLiveMemory = "live-memory"
)

var liveApps = []string{appLiveLag, appLiveWork, appLiveMemory}

// liveGraph is the name of the stored graph in every trial.
const liveGraph = "bench"

// More names in Readings.
const (
	workPercent = "work_percent"
	loadSeconds = "load_seconds"
)

// live asks whether a job keeps up with a changing graph, whether its work follows the change, and whether its memory is bounded.
func (c Config) live() (plan []comparison) {
	const allowance = time.Hour // loading ten million edges takes longer than the usual limit
	trial := func(app, follows, network string, vertices int) Trial {
		t := c.timed(app, network, 1)
		t.Graph, t.Follows, t.Limit = fmt.Sprint("powerlaw:", vertices/c.Shrink), follows, t.Limit+allowance
		if app != appLiveLag {
			t.Duration = 0
		}
		return t
	}
	if c.wants(appLiveLag) {
		t := trial(appLiveLag, "components", global, 100_000).on(Processes)
		t.Processes, t.Clients = kv.Regions, kv.Regions
		plan = slices.Concat(lagFindings(t, 1000, 1500), lagFindings(t, 5000, 1000))
	}
	for _, app := range GraphApps() {
		goal := target{atMost: 5}
		if app == "communities" || app == "pagerank" {
			goal = target{}
		}
		if c.wants(appLiveWork) {
			work := quantity{trial(appLiveWork, app, none, 100_000), workPercent}
			plan = append(plan, work.report("tasks for one edge in a thousand, against a fresh run", "%", goal))
		}
	}
	if c.wants(appLiveMemory) {
		small := trial(appLiveMemory, "components", none, 200_000).on(Processes)
		large := trial(appLiveMemory, "components", none, 2_000_000).on(Processes)
		plan = append(plan, memoryFindings(small, large)...)
	}
	return plan
}

func lagFindings(t Trial, rate, mostLagMS float64) []comparison {
	t.Rate = rate
	// The time runs until the last change has committed, so even a store that keeps up falls a little short of the rate.
	return []comparison{
		reading(t, "changes committed", " a second", Sample.rate, target{atLeast: 0.95 * rate}),
		reading(t, "lag in the slowest region, p50", " ms", func(s Sample) float64 { return s.Latency.P50 }, target{}),
		reading(t, "lag in the slowest region, p99", " ms", func(s Sample) float64 { return s.Latency.P99 }, target{atMost: mostLagMS}),
	}
}

func memoryFindings(small, large Trial) (plan []comparison) {
	peak := func(s Sample) float64 { return s.PeakRSS }
	for _, t := range []Trial{small, large} {
		plan = append(plan,
			quantity{t, loadSeconds}.report("graph load", " s", target{}),
			reading(t, "a fresh run", " s", func(s Sample) float64 { return s.Seconds }, target{}),
			reading(t, "most memory of the job's process", " MiB", peak, target{}))
	}
	growth := func(r results) *Spread { return new(r.spread(large, peak).over(r.spread(small, peak))) }
	return append(plan, finished([]Trial{large, small}, "that memory against "+small.Graph, "×", target{atMost: 2}, growth))
}

// liveWork compares the tasks of a fresh run with those of carrying on after some changes. Both results are checked.
func (t Trial) liveWork(ctx context.Context, cluster *runtime.Cluster) (Sample, error) {
	fixed, err := t.LoadGraph(ctx)
	if err != nil {
		return Sample{}, err
	}
	g, err := graph.Import(ctx, cluster, liveGraph, fixed, nil)
	if err != nil {
		return Sample{}, err
	}
	fresh, err := t.followOnce(ctx, g)
	if err != nil {
		return Sample{}, err
	}
	churn := stream.NewChurn(fixed, t.Seed, 0, 1)
	changes := make([]graph.Change, max(1, fixed.Edges()/1000))
	for i := range changes {
		changes[i] = churn.Next()
	}
	if err := cluster.Do(ctx, func(tx *runtime.Tx) error { return g.Apply(tx, changes...) }); err != nil {
		return Sample{}, err
	}
	repair, err := t.followOnce(ctx, g)
	share := Readings{workPercent: {100 * float64(repair.Tasks) / float64(fresh.Tasks)}}
	return Sample{Tasks: fresh.Tasks, Attempts: fresh.Tasks, Seconds: fresh.Elapsed.Seconds(), Readings: share}, err
}

// followOnce brings the result of t.Follows up to date, and checks it.
func (t Trial) followOnce(ctx context.Context, g *graph.Stored) (summary workload.FollowSummary, _ error) {
	follower, err := workload.Apps[t.Follows].Follow(workload.Params{Source: "0", PageRank: PageRank})
	if err != nil {
		return summary, err
	}
	follower.Options = graph.FollowOptions{Result: t.Follows, Resume: true, Once: true}
	summary, err = follower.Run(ctx, g, io.Discard)
	if err == nil {
		_, err = follower.Check(ctx, g, &summary)
	}
	if err == nil && summary.Outcome.Fault != nil {
		err = fmt.Errorf("the result is wrong: %w", summary.Outcome.Fault)
	}
	return summary, err
}

// measureLive starts servers for t, loads its graph, runs the job as a user would, and checks the last answer.
func (c Config) measureLive(ctx context.Context, t Trial) (_ Sample, err error) {
	network, err := kv.LoadNetwork(t.Network)
	if err != nil {
		return Sample{}, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, t.Limit, errTooLong)
	defer cancel()
	d, err := Deploy(ctx, c.Mulligan, network, t.Nodes)
	if err != nil {
		return Sample{}, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()

	readings := Readings{}
	err = readings.repeat(loadSeconds, time.Second, 1, func() error {
		_, err := d.command(d.ctx, "graph", "load", liveGraph, t.Graph, "--seed", fmt.Sprint(t.Seed))
		return err
	})
	if err != nil {
		return Sample{}, err
	}
	run := []string{"run", t.Follows, "stored:" + liveGraph, "--json"}
	measure := c.measureMemory
	if t.App == appLiveLag {
		measure = c.measureLag
	}
	s, err := measure(d, t, run)
	if err != nil {
		return Sample{}, err
	}
	s.Attempts, s.Readings = s.Tasks, readings
	_, err = d.command(d.ctx, append(run, "--resume", "--verify")...)
	return s, err
}

// measureMemory takes the peak of the process that computes the result from nothing.
func (c Config) measureMemory(d *Deployment, _ Trial, run []string) (Sample, error) {
	job := Command(d.ctx, c.Mulligan, append(run, "--verify=false", "--cluster", d.File(0))...) // the check would hold the graph
	s, err := sampleFrom(job)
	if err != nil {
		return Sample{}, err
	}
	s.PeakRSS = float64(job.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) / 1024
	if goruntime.GOOS == "darwin" { // which counts in bytes
		s.PeakRSS /= 1024
	}
	return s, nil
}

// measureLag has a process in each region send its share of the changes, while another process follows. That one is in the
// second region, away from the coordinator.
func (c Config) measureLag(d *Deployment, t Trial, run []string) (sum Sample, _ error) {
	if _, err := d.command(d.ctx, append(run, "--verify=false")...); err != nil {
		return Sample{}, err
	}
	var said bytes.Buffer
	job := Command(d.ctx, c.Mulligan, append(run, "--resume", "--follow", "--cluster", d.File(1))...)
	job.Stdout, job.Stderr = &said, &said
	if err := job.Start(); err != nil {
		return Sample{}, err
	}
	sending, abandon := context.WithCancel(d.ctx)
	defer abandon()
	ended := make(chan error, 1)
	go func() {
		ended <- job.Wait()
		abandon()
	}()

	const gettingReady = 4 * time.Second
	t.Start = time.Now().Add(gettingReady)
	samples, errs := make([]Sample, t.Processes), make([]error, t.Processes)
	var running sync.WaitGroup
	for region := range t.Processes {
		own := t
		own.Cluster, own.Region = d.File(region), region
		running.Go(func() { samples[region], errs[region] = c.inChild(sending, own) })
	}
	running.Wait()
	_ = job.Process.Signal(syscall.SIGTERM) // if it has ended already, Wait says how
	if err := <-ended; err != nil {
		return Sample{}, fmt.Errorf("the following job: %w: %s", err, bytes.TrimSpace(said.Bytes()))
	}
	for _, s := range samples {
		sum.Tasks, sum.Seconds = sum.Tasks+s.Tasks, max(sum.Seconds, s.Seconds)
		sum.Latency.P50, sum.Latency.P99 = max(sum.Latency.P50, s.Latency.P50), max(sum.Latency.P99, s.Latency.P99)
	}
	return sum, errors.Join(errs...)
}

// sendTraffic is the child's side of live-lag. In its sample, a task is a change.
func (t Trial) sendTraffic(ctx context.Context, cluster *runtime.Cluster) (Sample, error) {
	fixed, err := t.LoadGraph(ctx)
	if err != nil {
		return Sample{}, err
	}
	traffic := workload.Traffic{Graph: fixed, Rate: t.Rate, Start: t.Start, Duration: t.Duration, Seed: t.Seed}
	sent, err := traffic.Send(ctx, cluster, liveGraph, t.Follows, t.Region, t.Processes)
	return Sample{Tasks: sent.Changes, Seconds: sent.Elapsed.Seconds(), Latency: latencyOf(sent.Lag)}, err
}
