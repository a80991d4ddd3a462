// Package runtimetest starts a cluster for one test, and uses it to expose functions that are not safe to repeat.
//
// A task or a transaction may be undone and run again, so it must change nothing except through its Tx. On a quiet
// cluster that hardly ever happens, so a function that appends to a slice or sends a mail would pass every test. This
// package's cluster undoes and repeats every first attempt, unless you turn that off.
//
// The test runs in virtual time, under [testing/synctest]. So a network between continents costs no waiting, and
// [time.Sleep] returns as soon as everything else is idle. The rules of that package apply: the test's goroutines must
// have ended when it returns, and time stands still while one of them waits for a real socket.
package runtimetest

import (
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Options describe a test's cluster. The zero value is three nodes with no delay between them, on which every first attempt is repeated.
type Options struct {
	// Network has the delays between regions, such as those of [kv.Global]. [runtime.Cluster.Sites] gives the cluster as each region has it.
	Network kv.Network
	// Nodes, Replicas and Seed are as in [kv.Config].
	Nodes, Replicas int
	Seed            uint64
	// NoRepeats lets first attempts commit, as they do in production. Use it to count attempts or to measure virtual time.
	NoRepeats bool
	Telemetry runtime.Telemetry
}

// Run starts an empty cluster, and calls test with it in virtual time. The cluster is closed, and its files are removed,
// after the test and the cleanups that it has registered. The test must use the t that it is given.
func Run(t *testing.T, o Options, test func(t *testing.T, cluster *runtime.Cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		cluster, err := runtime.Start(runtime.Config{
			Store:               kv.Config{Dir: t.TempDir(), Network: o.Network, Nodes: o.Nodes, Replicas: o.Replicas, Seed: o.Seed, NoSync: true},
			Telemetry:           o.Telemetry,
			RepeatFirstAttempts: !o.NoRepeats,
		})
		if err != nil {
			t.Fatalf("starting the cluster: %v", err)
		}
		t.Cleanup(func() {
			if err := cluster.Close(); err != nil {
				t.Errorf("closing the cluster: %v", err)
			}
		})
		test(t, cluster)
	})
}
