package runtime

import (
	"context"
	"log/slog"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/cluster"
)

// Config describes an embedded cluster. The zero value is three nodes with no
// delay between them, in a temporary folder.
type Config struct {
	Store     kv.Config
	Telemetry Telemetry
	// RepeatFirstAttempts is for tests. It undoes the first attempt of every task and transaction, and runs the function
	// again. That exposes a function which changes something without going through its Tx. Package runtimetest sets it.
	RepeatFirstAttempts bool
}

// A Cluster is a process's handle on a store and its coordinator. It runs any number of jobs and transactions, and is
// safe for concurrent use.
type Cluster struct{ inner *cluster.Cluster }

// Telemetry says where a process's traces, metrics and logs go. A nil field turns that output off, since the runtime
// neither reads nor sets any global. docs/observability.md lists what is emitted.
type Telemetry struct {
	// TracerProvider receives a trace for each rollback, in the coordinator's process. In a client's process, it receives
	// a span for each attempt that its sampler chooses.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider
	// Logger receives what an operator should know, such as nodes that fail or return.
	Logger *slog.Logger
	// Readiness, if not nil, is connected to the server that [ServeNode] or [ServeCoordinator] runs, so that you can ask
	// whether that server is ready.
	Readiness *Readiness
}

func (t Telemetry) lower() cluster.Telemetry {
	return cluster.Telemetry{TracerProvider: t.TracerProvider, MeterProvider: t.MeterProvider, Logger: t.Logger, Readiness: (*cluster.Readiness)(t.Readiness)}
}

// A Readiness tells whether one server is ready, as a readiness probe needs to know. Only a program that runs a server
// itself has a use for one. The zero value is ready for use, and is safe for concurrent use.
type Readiness cluster.Readiness

// Check returns nil if the server is ready, and otherwise the reason. A node is ready once it has every commit and
// serves reads. A coordinator is ready if it is a standby, or if it is the leader and accepts clients. Once this server
// is ready, it is safe to stop another.
func (r *Readiness) Check(ctx context.Context) error { return (*cluster.Readiness)(r).Check(ctx) }

// Start starts a cluster inside this process. If cfg.Store.Dir holds a cluster that crashed, Start undoes everything
// that had not committed. With cfg.Store.ReadOnly, it does that in memory only.
func Start(cfg Config) (*Cluster, error) {
	c, err := cluster.Embed(cfg.Store, cfg.Telemetry.lower())
	if err == nil {
		c.Host().RepeatFirstAttempts = cfg.RepeatFirstAttempts
	}
	return wrap(c, err)
}

func wrap(c *cluster.Cluster, err error) (*Cluster, error) {
	if err != nil {
		return nil, err
	}
	return &Cluster{c}, nil
}

// Dial connects to a cluster that runs in other processes, as [kv.Dial] does.
func Dial(ctx context.Context, cfg kv.DialConfig, telemetry Telemetry) (*Cluster, error) {
	return wrap(cluster.Dial(ctx, cfg, telemetry.lower()))
}

// ServeNode runs node id of the cluster that file describes. It returns nil once ctx has ended, or
// the cause if the node's disk fails.
func ServeNode(ctx context.Context, file string, id int, telemetry Telemetry) error {
	return cluster.ServeNode(ctx, file, id, telemetry.lower())
}

// ServeCoordinator runs coordinator id of the cluster that file describes. It returns nil once ctx
// has ended, or the cause if its journal fails.
func ServeCoordinator(ctx context.Context, file string, id int, telemetry Telemetry) error {
	return cluster.ServeCoordinator(ctx, file, id, telemetry.lower())
}

// Run runs a job. It returns once all the job's tasks have committed and every replica shows their writes. If the
// coordinator is down, Run waits for it until ctx ends.
//
// If a task fails or ctx ends, Run starts no more tasks. It lets the tasks that have already sent their writes commit
// or be undone, and then returns the cause. Once ctx has ended, it waits only briefly for that; see [ErrInDoubt]. The
// summary is valid even with an error.
func (c *Cluster) Run(ctx context.Context, job Job) (Summary, error) {
	s, err := c.inner.Run(ctx, job.lower())
	return summarize(s), publish(err, s.InDoubt)
}

// AwaitCoordinator returns once the coordinator answers, or ctx has ended. If it has to wait, it calls onWait, which
// may be nil. Call it before the first transaction if your program may start before its cluster, because a transaction
// gives up after about ten seconds. A job waits by itself.
func (c *Cluster) AwaitCoordinator(ctx context.Context, onWait func(Wait)) error {
	return plan.AwaitCoordinator(ctx, c.inner.Host(), lowerWaits(onWait))
}

// A Restoration tells what [Cluster.Restore] did.
type Restoration struct {
	// Keys is the number of keys that the restore changed.
	Keys int
	// Replaced is the name of a snapshot of the state before the restore. That snapshot is kept until you drop it.
	Replaced string
}

// Restore puts the store back as it was in target, including the progress of every named job. The target must be a
// committed state that every node can read, or nothing changes. Jobs that are running fail with [ErrRestored]. Stop any
// clients of package kv first.
func (c *Cluster) Restore(ctx context.Context, target *kv.Snapshot) (Restoration, error) {
	done, err := c.inner.Restore(ctx, target)
	return Restoration(done), err
}

// Reader returns a kv client that sees every commit, and never a write that may still be undone. It reads one replica
// unless a node is away. Each key is read by itself, so use [Cluster.View] to read several keys from one state.
func (c *Cluster) Reader(ctx context.Context) (*kv.Client, error) {
	return c.inner.Reader(ctx)
}

// Store returns the cluster's key-value store, for loading a job's input and reading its result directly. Input must be
// on every replica before the job starts, so write it with W=N, or close the client that wrote it. An ordinary
// [kv.Client] can read a write that is later undone.
func (c *Cluster) Store() *kv.Cluster { return c.inner.Store() }

// Close stops an embedded cluster, or disconnects from one that was dialled. Every call of Run must have returned.
// Close waits for the transactions that have already sent their writes, and the others fail with [ErrClosed]. It also
// waits for their effects, so an effect must not call Close.
func (c *Cluster) Close() error { return c.inner.Close() }
