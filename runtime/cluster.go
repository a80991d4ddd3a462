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
	// RepeatFirstAttempts is for tests. It undoes the first attempt of every task and transaction, and runs the function again,
	// so an effect that does not go through the Tx shows. Package runtimetest sets it.
	RepeatFirstAttempts bool
}

// A Cluster is a store and its coordinator. It runs any number of jobs and transactions, one
// after another or at once.
type Cluster struct{ inner *cluster.Cluster }

// Telemetry says where a process's traces, metrics and logs go. What is nil goes nowhere: the runtime
// neither reads nor sets any global. docs/observability.md lists what is emitted.
type Telemetry struct {
	// TracerProvider gets a trace of each rollback, from the coordinator's process, and a span of each
	// attempt that its sampler chooses, from the job's.
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider
	// Logger hears of what an operator should know: nodes that come and go, and epochs that end.
	Logger *slog.Logger
	// Readiness, if not nil, can be asked about the server that [ServeNode] or [ServeCoordinator] runs.
	Readiness *Readiness
}

func (t Telemetry) lower() cluster.Telemetry {
	return cluster.Telemetry{TracerProvider: t.TracerProvider, MeterProvider: t.MeterProvider, Logger: t.Logger, Readiness: (*cluster.Readiness)(t.Readiness)}
}

// A Readiness tells whether one server is doing its part. The zero value is ready for use, and is safe for concurrent use.
type Readiness cluster.Readiness

// Check returns nil if the server is a node that has every commit and serves, a coordinator that leads and takes clients, or a
// standby. Otherwise it says why not. It is safe to stop another server once this one is ready.
func (r *Readiness) Check(ctx context.Context) error { return (*cluster.Readiness)(r).Check(ctx) }

// Start starts a cluster embedded in this process. If cfg.Store.Dir holds one that was cut short,
// everything that it had not committed is undone; with cfg.Store.ReadOnly, in memory only.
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

// Run runs job, and returns once all its tasks are committed and every replica
// shows their result. It waits for the coordinator however long that is down.
//
// If a task fails or ctx ends, Run starts no more tasks, lets those that have been
// sent commit or be undone, and returns the cause. The summary holds either way.
// Once ctx has ended it waits only briefly to hear their fate; see [ErrInDoubt].
func (c *Cluster) Run(ctx context.Context, job Job) (Summary, error) {
	s, err := c.inner.Run(ctx, job.lower())
	return summarize(s), publish(err, s.InDoubt)
}

// AwaitCoordinator returns once the coordinator answers, or ctx has ended. If that is not soon, it tells onWait, which may be nil.
// A job waits by itself, but a transaction gives up after three leases.
func (c *Cluster) AwaitCoordinator(ctx context.Context, onWait func(Wait)) error {
	return plan.AwaitCoordinator(ctx, c.inner.Host(), lowerWaits(onWait))
}

// A Restoration tells what [Cluster.Restore] did.
type Restoration struct {
	// Keys counts those that changed.
	Keys int
	// Replaced names the snapshot of the state before, which is kept until it is dropped.
	Replaced string
}

// Restore puts the store back as it was in target, and with it the progress of every named
// job. It changes nothing unless target is a committed state that every node can read. Jobs
// that are running fail with [ErrRestored]; clients of kv should be stopped first.
func (c *Cluster) Restore(ctx context.Context, target *kv.Snapshot) (Restoration, error) {
	done, err := c.inner.Restore(ctx, target)
	return Restoration(done), err
}

// Reader returns a client that sees all that has been committed, and no write that may yet be undone. It has the smallest read quorum that
// does: one, unless a node is away. Each key is read by itself; [Cluster.View] reads several from one state.
func (c *Cluster) Reader(ctx context.Context) (*kv.Client, error) {
	return c.inner.Reader(ctx)
}

// Store returns the cluster's store, to load a job's input and read its result.
// Input must be on every replica before the job starts: write it with W=N, or
// close the client that wrote it. An ordinary [kv.Client] can read a write that is later undone.
func (c *Cluster) Store() *kv.Cluster { return c.inner.Store() }

// Close stops the cluster. Its jobs must have returned. Transactions that have been sent are seen through,
// and the others fail with [ErrClosed]. It waits for their effects, so no effect may call it.
func (c *Cluster) Close() error { return c.inner.Close() }
