package bench

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Measure runs t once, on a cluster embedded in this process, and verifies the result.
func Measure(ctx context.Context, t Trial) (_ Sample, err error) {
	w, err := t.workload(ctx)
	if err != nil {
		return Sample{}, err
	}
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
	return Sample{
		Tasks: summary.Tasks, Attempts: summary.Attempts, Violations: summary.Violations, Seconds: summary.Elapsed.Seconds(),
		Detection: latencyOf(summary.Detection), Recovery: latencyOf(summary.Recovery),
		PeakRSS: residentMiB("VmHWM"), Usage: usage,
	}, err
}

func (t Trial) options() runtime.Options {
	return runtime.Options{Mode: t.Mode, Rollback: t.Rollback, Clients: t.Clients, R: t.R, W: t.W, Seed: t.Seed}
}

func (w workload) verify(ctx context.Context, cluster *runtime.Cluster, summary runtime.Summary) error {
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
