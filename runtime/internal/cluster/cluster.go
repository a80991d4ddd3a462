// Package cluster puts the roles together: a store, its coordinator and this process's clients, embedded or each in a
// process of its own. A runtime.Cluster wraps a [Cluster].
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"go.opentelemetry.io/otel/metric"
	metricnoop "go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/trace"
	tracenoop "go.opentelemetry.io/otel/trace/noop"

	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/followers"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/jobs"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/restore"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/sessions"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/coordinator"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Cluster is a store, and the coordinator too if that is embedded.
type Cluster struct {
	clients   engine.Host
	service   *sessions.Service
	isSite    bool // it stands for the process in one region
	telemetry coordinator.Telemetry
	journal   journal.Options
	// alive ends, with the reason, when no job can go on.
	alive context.Context
	end   context.CancelCauseFunc
	close func() error

	coordinator *coordinator.Server // nil if it is in another process
}

// ErrClosed is runtime.ErrClosed.
var ErrClosed = errors.New("the cluster was closed")

// Embed starts a cluster in this process, and returns once it shows only what is committed.
func Embed(cfg kv.Config, telemetry Telemetry) (*Cluster, error) {
	nodes, err := kv.Open(cfg)
	if err != nil {
		return nil, err
	}
	c, err := newCluster(nodes, telemetry)
	if err != nil {
		return nil, err
	}
	c.journal = journal.Options{Window: cmp.Or((*store.Cluster)(nodes).Dir().Window.Length, retrolog.DefaultWindow), NoSync: cfg.NoSync, ReadOnly: cfg.ReadOnly}
	(*store.Cluster)(nodes).OnBreakdown(c.end)
	if cfg.ReadOnly {
		c.service.Close(snapshot.ErrReadOnly)
	}
	if err = c.StartCoordinator(); err == nil {
		err = c.coordinator.AwaitRecovery(c.alive)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Dial connects to a cluster that runs in other processes.
func Dial(ctx context.Context, cfg kv.DialConfig, telemetry Telemetry) (*Cluster, error) {
	nodes, err := kv.Dial(ctx, cfg)
	if err != nil {
		return nil, err
	}
	(*store.Cluster)(nodes).Fabric().Net.(*rpc.Net).Speak(protocol.Formats())
	return newCluster(nodes, telemetry)
}

func newCluster(nodes *kv.Cluster, telemetry Telemetry) (_ *Cluster, err error) {
	c := &Cluster{telemetry: telemetry.ready()}
	c.clients = engine.Host{Store: nodes, Fabric: (*store.Cluster)(nodes).Fabric(), Log: c.telemetry.Log}
	if telemetry.TracerProvider != nil {
		c.clients.Tracer = c.telemetry.Tracer
	}
	if c.clients.Metrics, err = tally.NewMetrics(c.telemetry.Meter); err != nil {
		return nil, errors.Join(err, nodes.Close())
	}
	c.alive, c.end = context.WithCancelCause(context.Background())
	c.clients.Sites, c.clients.Home = local.NewSites(c.alive, c.clients.Fabric), c.clients.Fabric.Home()
	c.service = sessions.NewService(c.alive, &c.clients)
	c.close = sync.OnceValue(func() (err error) {
		c.closeClients()
		if c.end(ErrClosed); c.coordinator != nil {
			err = c.coordinator.Close()
		}
		return errors.Join(err, nodes.Close())
	})
	return c, nil
}

// StartCoordinator starts an embedded coordinator from its journal.
func (c *Cluster) StartCoordinator() error {
	nodes := (*store.Cluster)(c.Store())
	j, err := journal.Open(nodes.Dir().Journal(), c.journal)
	if err == nil {
		c.coordinator, err = coordinator.Start(c.clients.Fabric, j, c.telemetry, nodes.BreakDown)
	}
	return err
}

// KillCoordinator stops it as a crash would.
func (c *Cluster) KillCoordinator() error {
	server := c.coordinator
	c.coordinator = nil
	return server.Kill()
}

// As returns the cluster as another process would have it, so that one program can stand for several. Closing
// that ends only its transactions.
func (c *Cluster) As(p quorum.Process) *Cluster {
	other := &Cluster{clients: c.clients, journal: c.journal, alive: c.alive}
	other.clients.Fabric = c.clients.Fabric.As(p)
	other.clients.Sites, other.clients.Home = local.NewSites(c.alive, other.clients.Fabric), other.clients.Fabric.Home()
	other.service = sessions.NewService(c.alive, &other.clients)
	other.close = func() error { other.closeClients(); return nil }
	return other
}

func (c *Cluster) closeClients() {
	c.service.Close(ErrClosed)
	c.clients.Sites.Close(ErrClosed)
}

// Sites returns the cluster as it is used from each region that the process stands in for.
func (c *Cluster) Sites() (sites []*Cluster) {
	if !c.clients.Fabric.Simulated || c.isSite {
		return []*Cluster{c}
	}
	for _, region := range c.clients.Fabric.Homes() {
		site := &Cluster{clients: c.clients, service: c.service, isSite: true, journal: c.journal, alive: c.alive, close: c.close}
		site.clients.Home = region
		sites = append(sites, site)
	}
	return sites
}

// Service returns what runs the process's transactions.
func (c *Cluster) Service() *sessions.Service { return c.service }

// NewSession returns a session in the cluster's region.
func (c *Cluster) NewSession() *sessions.Session { return c.service.NewSession(c.clients.Home) }

// Do runs a transaction in the cluster's region.
func (c *Cluster) Do(ctx context.Context, run func(*txn.Tx) error) error {
	return c.service.Do(ctx, c.clients.Home, run)
}

// Site returns what reads the committed state in the cluster's region.
func (c *Cluster) Site() *local.Site { return c.clients.Sites.In(c.clients.Home) }

// Run runs job until it is done, ctx ends or the cluster does.
func (c *Cluster) Run(ctx context.Context, job jobs.Job) (tally.Summary, error) {
	if err := job.Complete(c.clients.Fabric); err != nil {
		return tally.Summary{}, err
	} else if c.journal.ReadOnly {
		return tally.Summary{}, snapshot.ErrReadOnly
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	defer context.AfterFunc(c.alive, func() { stop(context.Cause(c.alive)) })()
	return jobs.Run(ctx, &c.clients, job)
}

// Follow runs a follower until it is done, ctx ends or the cluster is closed.
func (c *Cluster) Follow(ctx context.Context, f followers.Follower) error {
	if err := f.Check(); err != nil {
		return err
	} else if c.journal.ReadOnly {
		return snapshot.ErrReadOnly
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	open := c.service.Context()
	defer context.AfterFunc(open, func() { stop(context.Cause(open)) })()
	return followers.Run(ctx, &c.clients, c.service, f)
}

// Restore puts the store back as it was in target.
func (c *Cluster) Restore(ctx context.Context, target *kv.Snapshot) (restore.Restoration, error) {
	if target.Moment().AsSeen {
		return restore.Restoration{}, fmt.Errorf("nothing was restored: %w: what one node saw is not a committed state of the store; restore a time or a kept snapshot", kv.ErrInvalid)
	}
	if _, err := target.Verify(ctx); err != nil {
		return restore.Restoration{}, fmt.Errorf("nothing was restored: %w", err)
	} else if c.journal.ReadOnly {
		return restore.Restoration{}, snapshot.ErrReadOnly
	}
	return restore.Restore(ctx, &c.clients, target)
}

// Reader returns a client with the smallest read quorum that sees all that is committed, and nothing else.
func (c *Cluster) Reader(ctx context.Context) (*kv.Client, error) {
	session := c.clients.Fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	r := session.N()/2 + 1
	if standing, err := session.Coordinator(ctx); err == nil {
		r = min(1+quorum.Set(standing.Roster.Unread).Len(), session.N())
	}
	return c.Store().Client(kv.ClientConfig{Region: c.clients.Home, R: r, Committed: true})
}

// Rollbacks visits the coordinator's records, for [journal.Decode], until visit returns false.
func (c *Cluster) Rollbacks(visit func(record []byte) bool) error {
	session := c.clients.Fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	for from, more := uint64(0), true; more; {
		page, err := session.Ask(c.alive, transport.Coordinator, func(id uint64) transport.Message { return &protocol.ListRollbacks{ID: id, From: from} })
		if err != nil {
			return fmt.Errorf("the coordinator: %w", err)
		}
		for _, record := range page.Rollbacks {
			if !visit(record) {
				return nil
			}
		}
		from, more = page.Next, page.More
	}
	return nil
}

// Host returns this process's side of the cluster.
func (c *Cluster) Host() *engine.Host { return &c.clients }

// Store returns the nodes.
func (c *Cluster) Store() *kv.Cluster { return c.clients.Store }

// Close stops whatever is embedded.
func (c *Cluster) Close() error { return c.close() }

// Telemetry is runtime.Telemetry.
type Telemetry struct {
	TracerProvider trace.TracerProvider
	MeterProvider  metric.MeterProvider
	Logger         *slog.Logger
	Readiness      *Readiness
}

func (t Telemetry) ready() coordinator.Telemetry {
	const scope = "github.com/mulligan-kv/mulligan"
	return coordinator.Telemetry{
		Tracer: cmp.Or[trace.TracerProvider](t.TracerProvider, tracenoop.NewTracerProvider()).Tracer(scope),
		Meter:  cmp.Or[metric.MeterProvider](t.MeterProvider, metricnoop.NewMeterProvider()).Meter(scope),
		Log:    cmp.Or(t.Logger, slog.New(slog.DiscardHandler)),
	}
}
