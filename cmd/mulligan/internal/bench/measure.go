package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Measure runs t once in this process, and verifies the result.
func Measure(ctx context.Context, t Trial) (Sample, error) {
	switch {
	case t.System == Loop:
		return t.loop(ctx)
	case t.Cluster != "":
		return t.measureDialled(ctx)
	}
	return t.measureEmbedded(ctx)
}

func (t Trial) measureEmbedded(ctx context.Context) (_ Sample, err error) {
	network, err := kv.LoadNetwork(t.Network)
	if err != nil {
		return Sample{}, err
	}
	dir, err := os.MkdirTemp("", "mulligan-bench-")
	if err != nil {
		return Sample{}, err
	}
	defer os.RemoveAll(dir)
	cluster, err := runtime.Start(runtime.Config{Store: kv.Config{
		Dir: dir, Nodes: t.Nodes, Replicas: t.Nodes, Network: network, Seed: t.Seed, Window: t.Window,
	}})
	if err != nil {
		return Sample{}, err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	switch t.App {
	case appHotCounter:
		return t.hotCounter(ctx, cluster)
	case appBank:
		return t.bank(ctx, cluster)
	case appLiveWork:
		return t.liveWork(ctx, cluster)
	case appSnapshotScan:
		return t.snapshotScan(ctx, cluster.Store())
	}
	return t.measureJob(ctx, cluster, dir)
}

// measureJob runs t's job on a cluster whose files are in dir.
func (t Trial) measureJob(ctx context.Context, cluster *runtime.Cluster, dir string) (Sample, error) {
	w, err := t.job(ctx)
	if err != nil {
		return Sample{}, err
	}
	stopSampling := func() []Usage { return nil }
	if t.isSoak() {
		stopSampling = sampleUsage(dir, t.Duration)
	}
	w.job.Options = t.options()
	summary, err := cluster.Run(ctx, w.job)
	usage := stopSampling()
	if err == nil && t.Mode != runtime.Unchecked {
		err = w.verify(ctx, cluster, summary)
	}
	s := sampleOf(summary)
	s.Usage = usage
	return s, err
}

func sampleOf(summary runtime.Summary) Sample {
	return Sample{
		Tasks: summary.Tasks, Attempts: summary.Attempts, Violations: summary.Violations, Seconds: summary.Elapsed.Seconds(),
		Detection: latencyOf(summary.Detection), Recovery: latencyOf(summary.Recovery),
		PeakRSS: residentMiB("VmHWM"),
	}
}

func (t Trial) options() runtime.Options {
	return runtime.Options{Mode: t.Mode, Rollback: t.Rollback, Clients: t.Clients, R: t.R, W: t.W, Seed: t.Seed}
}

func (w checkedJob) verify(ctx context.Context, cluster *runtime.Cluster, summary runtime.Summary) error {
	store, err := cluster.Reader(ctx)
	if err != nil {
		return err
	}
	defer store.Close()
	if err := w.check(ctx, store, summary); err != nil {
		return fmt.Errorf("the result was not verified: %w", err)
	}
	return nil
}

const (
	appColoring    = "coloring"
	appWeather     = "weather"
	appConjunctive = "conjunctive"
	appDisjoint    = "disjoint"
	appBank        = "bank"
	appSSSP        = "sssp"
	appCounter     = "counter"
	appCounters    = "counters"
)

// A checkedJob is a job, and the check of what it leaves in the store.
type checkedJob struct {
	job   runtime.Job
	check func(context.Context, *kv.Client, runtime.Summary) error
}

// job builds t's app as `mulligan run` does, but leaves colouring's placement alone, since the peers share it.
func (t Trial) job(ctx context.Context) (_ checkedJob, err error) {
	var g *graph.Graph
	switch t.App {
	case appDisjoint:
		return t.disjoint(), nil
	case appCounter, appCounters:
		return t.counters(), nil
	case appColoring, appWeather:
		if g, err = t.LoadGraph(ctx); err != nil {
			return checkedJob{}, err
		}
	case appConjunctive:
	default:
		return checkedJob{}, fmt.Errorf("%w: there is no app %q", kv.ErrConfig, t.App)
	}
	app, p := workload.Apps[t.App], workload.Params{Options: t.options(), Duration: t.Duration, PutRatio: t.PutRatio, Beta: t.Beta}
	if app.PlacesItself {
		p.Place = graph.NewPartition(g, graph.ByStructure).Place
	}
	w, err := app.Build(g, p)
	return checkedJob{workload.WithIdle(w.Job, t.Idle), func(ctx context.Context, store *kv.Client, _ runtime.Summary) error {
		outcome, err := w.Result(ctx, store)
		return cmp.Or(err, outcome.Fault)
	}}, err
}

// disjoint is a job in which nothing conflicts: each task adds one to a counter of its own.
// The counters must add up to the tasks committed.
func (t Trial) disjoint() checkedJob {
	keys := make([]string, 2048)
	for i := range keys {
		keys[i] = "counter/" + strconv.Itoa(i)
	}
	job := runtime.Job{
		Name: appDisjoint, Tasks: len(keys), Repeat: t.Duration,
		Keys: func(task int) runtime.Keys {
			own := keys[task : task+1 : task+1]
			return runtime.Keys{Reads: own, Writes: own}
		},
		Run: func(tx *runtime.Tx, task int) error {
			value, err := tx.Get(keys[task])
			if err != nil {
				return err
			}
			time.Sleep(t.Idle)
			tx.Put(keys[task], strconv.AppendInt(nil, int64(counter(value)+1), 10))
			return nil
		},
	}
	return checkedJob{job, addsUp(keys)}
}

func addsUp(keys []string) func(context.Context, *kv.Client, runtime.Summary) error {
	return func(ctx context.Context, store *kv.Client, summary runtime.Summary) error {
		items, err := store.GetMany(ctx, keys)
		if err != nil {
			return err
		}
		sum := 0
		for _, item := range items {
			sum += counter(item.Value)
		}
		if sum != summary.Tasks {
			return fmt.Errorf("the counters add up to %d after %d tasks", sum, summary.Tasks)
		}
		return nil
	}
}

// counters is a job in which each task adds one to the same counter, or to one of its own.
func (t Trial) counters() checkedJob {
	keys := []string{"counter"}
	job := runtime.Job{Tasks: 3000, Run: func(tx *runtime.Tx, task int) error {
		key := keys[task%len(keys)]
		value, err := tx.Get(key)
		tx.Put(key, strconv.AppendInt(nil, int64(counter(value)+1), 10))
		return err
	}}
	for t.App == appCounters && len(keys) < job.Tasks {
		keys = append(keys, "counter/"+strconv.Itoa(len(keys)))
	}
	if t.App == appCounters {
		job.Keys = func(task int) runtime.Keys { return runtime.Keys{Reads: keys[task : task+1]} }
	}
	return checkedJob{job, addsUp(keys)}
}

// counter reads anything but a number as 0, which the final sum shows up.
func counter(value []byte) int {
	if value == nil {
		return 0
	}
	n, _ := strconv.Atoi(string(value))
	return n
}
