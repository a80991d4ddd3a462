package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// The apps of the suite large.
const (
	appLargeStore   = "large-store"
	appQueue        = "queue"
	appSnapshotScan = "snapshot-scan"
	appPlannedStop  = "planned-stop"
)

var largeApps = []string{appLargeStore, appQueue, appSnapshotScan, appPlannedStop}

// mostShrink leaves every app more than a hundred keys.
const mostShrink = 1000

func (t Trial) isLarge() bool { return slices.Contains(largeApps, t.App) }

// Readings are the figures of one run, by name. A name ends with its unit.
type Readings map[string][]float64

// The names in Readings.
const (
	restartSeconds = "restart_seconds"
	showMS         = "show_ms"
	historyMS      = "history_ms"
	findSeconds    = "find_seconds"
	findRiseMiB    = "find_rise_mib"
	firstScanMS    = "first_scan_ms"
	deletedScanMS  = "deleted_scan_ms"
	expiredScanMS  = "expired_scan_ms"
	writeSeconds   = "write_seconds"
	readSeconds    = "read_seconds"
)

// repeat calls work so many times, and adds how long each call took, in the given unit.
func (r Readings) repeat(name string, unit time.Duration, times int, work func() error) error {
	for range times {
		began := time.Now()
		err := work()
		if err != nil {
			return err
		}
		r[name] = append(r[name], float64(time.Since(began))/float64(unit))
	}
	return nil
}

// large asks whether costs follow what was changed or asked for, and not the size of the store.
func (c Config) large() (plan []comparison) {
	const allowance = 30 * time.Minute // loading alone takes longer than the usual limit
	trial := func(app string, clients, keys int) Trial {
		t := c.trial(app, "", none).on(Processes)
		t.Clients, t.Keys, t.Limit = clients, keys/c.Shrink, allowance+c.Limit
		return t
	}
	if c.wants(appLargeStore) {
		plan = append(plan, storeFindings(trial(appLargeStore, 1, 200_000), trial(appLargeStore, 1, 2_000_000))...)
	}
	if c.wants(appQueue) {
		t := trial(appQueue, 1, 500_000)
		first, expired := quantity{t, firstScanMS}, quantity{t, expiredScanMS}
		plan = append(plan,
			first.report("scan of the empty queue, at first", " ms", target{}),
			quantity{t, deletedScanMS}.report("scan just after the deletions", " ms", target{}),
			expired.report("scan once the deletions have left the window", " ms", target{}),
			expired.against(first, "that scan against the first", target{atMost: 3}))
	}
	if c.wants(appSnapshotScan) {
		t := trial(appSnapshotScan, 8, 183_000).on(Embedded)
		t.Network = global
		write, read := quantity{t, writeSeconds}, quantity{t, readSeconds}
		plan = append(plan,
			write.report("writing", " s", target{}),
			read.report("reading with a snapshot scan", " s", target{}),
			read.against(write, "time to read against time to write", target{atMost: 1}))
	}
	if c.wants(appPlannedStop) {
		t := trial(appPlannedStop, fewCallers, 0)
		t.Duration = c.Duration
		longest := func(s Sample) float64 { return s.Latency.Max }
		// A node that just vanishes costs 2 s. The target leaves room for a few round trips, each with a sync to disk.
		plan = append(plan, reading(t, "longest call of Do while a node gets SIGTERM", " ms", longest, target{atMost: 250}), failedCalls(t))
	}
	return plan
}

// storeFindings compares two stores, of which one has ten times the keys.
func storeFindings(small, large Trial) (plan []comparison) {
	for _, row := range []struct{ name, measure, unit string }{
		{restartSeconds, "SIGTERM and restart of a node", " s"},
		{showMS, "snapshot show of one old key", " ms"},
		{historyMS, "history of one key", " ms"},
	} {
		few, many := quantity{small, row.name}, quantity{large, row.name}
		plan = append(plan,
			few.report(row.measure, row.unit, target{}),
			many.report(row.measure, row.unit, target{}),
			many.against(few, fmt.Sprintf("%s, against %d keys", row.measure, small.Keys), target{atMost: 3}))
	}
	const rise = "snapshot find: most memory added on a node"
	few, many := quantity{small, findRiseMiB}, quantity{large, findRiseMiB}
	return append(plan,
		few.report(rise, " MiB", target{atMost: 256}),
		many.report(rise, " MiB", target{atMost: 256}),
		many.against(few, fmt.Sprintf("%s, against %d keys", rise, small.Keys), target{}),
		quantity{small, findSeconds}.report("snapshot find over all keys", " s", target{}),
		quantity{large, findSeconds}.report("snapshot find over all keys", " s", target{}))
}

// A quantity names one of a trial's Readings.
type quantity struct {
	trial Trial
	name  string
}

// spread returns nil if the figure was not measured, so that it meets no target.
func (q quantity) spread(r results) *Spread {
	var values []float64
	for _, s := range r[q.trial] {
		values = append(values, s.Readings[q.name]...)
	}
	if len(values) == 0 {
		return nil
	}
	return new(spreadOf(values))
}

func (q quantity) report(measure, unit string, goal target) comparison {
	return finished([]Trial{q.trial}, measure, unit, goal, q.spread)
}

// against divides q by base.
func (q quantity) against(base quantity, measure string, goal target) comparison {
	return finished([]Trial{q.trial, base.trial}, measure, "×", goal, func(r results) *Spread {
		above, below := q.spread(r), base.spread(r)
		if above == nil || below == nil || below.Min == 0 {
			return nil
		}
		return new(above.over(*below))
	})
}

// measureLarge starts servers for t, and drives them from this process, which can then stop and restart them. A run that hangs
// or grows without bound is ended, and counts as unfinished.
func (c Config) measureLarge(ctx context.Context, t Trial) (_ Sample, err error) {
	window, measure := storeWindow, c.largeStore
	switch t.App {
	case appQueue:
		window, measure = queueWindow, c.queue
	case appPlannedStop:
		measure = plannedStop
	}
	d, err := deployWithWindow(ctx, c.Mulligan, kv.Network{}, t.Nodes, window)
	if err != nil {
		return Sample{}, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	t.Cluster = d.File(0)

	bounded, cancel := context.WithTimeoutCause(d.ctx, t.Limit, errTooLong)
	defer cancel()
	run, stop := context.WithCancelCause(bounded)
	var watching sync.WaitGroup
	watching.Go(func() { stop(limitMemory(run)) })
	began := time.Now()
	s, err := measure(run, d, t)
	stop(nil)
	watching.Wait()
	cause := context.Cause(run)
	if errors.Is(cause, errTooLong) || errors.Is(cause, errTooLarge) {
		return Sample{Seconds: time.Since(began).Seconds(), Unfinished: true, Stopped: cause.Error()}, nil
	}
	return s, err
}

// awaitQuietNodes waits until the nodes have done with t's writes, and warns if they do not. More keys need a longer spell of quiet to be sure.
func (c Config) awaitQuietNodes(ctx context.Context, d *Deployment, t Trial) error {
	spell := min(max(time.Duration(t.Keys)*15*time.Microsecond, 50*time.Millisecond), 3*time.Second)
	quiet, err := d.awaitQuiet(ctx, spell)
	if err == nil && !quiet {
		fmt.Fprintf(c.Progress, "%v: the nodes are still busy; measuring anyway\n", t)
	}
	return err
}

// withClient lends use a connection to t.Cluster. Its client writes to every replica, so that no node falls behind a load,
// and is patient with a node that is compacting.
func (t Trial) withClient(ctx context.Context, use func(*kv.Cluster, *kv.Client) error) (err error) {
	cluster, err := kv.Dial(ctx, kv.DialConfig{File: t.Cluster})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	client, err := cluster.Client(kv.ClientConfig{W: t.replicas(), Timeout: time.Minute})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, client.Close()) }()
	return use(cluster, client)
}

// loaded returns the sample of a run that wrote t.Keys keys in the given time.
func (t Trial) loaded(took time.Duration, readings Readings) Sample {
	return Sample{Tasks: t.Keys, Attempts: t.Keys, Seconds: took.Seconds(), Readings: readings}
}
