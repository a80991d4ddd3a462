package runtime

import (
	"cmp"
	"errors"
	"sync"

	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Config describes an embedded cluster. The zero value is three nodes with no
// delay between them, in a temporary folder.
type Config struct {
	Store kv.Config
	// TracerProvider, if not nil, gets a trace of each rollback.
	TracerProvider trace.TracerProvider
}

// A Cluster is a store and its coordinator. It runs any number of jobs, one after
// another or at once.
type Cluster struct {
	store       *kv.Cluster
	coordinator *coordinatorProcess
	readOnly    bool
	claiming    chan struct{} // full while a job takes its name
	close       func() error
}

// Start starts a cluster embedded in this process. If cfg.Store.Dir holds one that
// was cut short, everything that it had not committed is undone; with cfg.Store.ReadOnly,
// in memory only.
func Start(cfg Config) (*Cluster, error) {
	store, err := kv.Open(cfg.Store)
	if err != nil {
		return nil, err
	}
	fabric, dir := store.Internals()
	journal, err := openJournal(dir.Journal(), journalOptions{
		window:   cmp.Or(cfg.Store.Window, retrolog.DefaultWindow),
		noSync:   cfg.Store.NoSync,
		readOnly: cfg.Store.ReadOnly,
	})
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	if cfg.TracerProvider == nil {
		cfg.TracerProvider = noop.NewTracerProvider()
	}
	coordinator, err := startCoordinator(fabric, journal, cfg.TracerProvider.Tracer(instrumentation))
	if err != nil {
		return nil, errors.Join(err, journal.close(), store.Close())
	}
	c := &Cluster{readOnly: cfg.Store.ReadOnly, store: store, coordinator: coordinator, claiming: make(chan struct{}, 1)}
	c.close = sync.OnceValue(func() error { return errors.Join(c.coordinator.close(), store.Close()) })
	if err := coordinator.awaitRecovery(); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Store returns the cluster's store, to load a job's input and read its result.
// Input must be on every replica before the job starts: write it with W=N, or
// close the client that wrote it.
func (c *Cluster) Store() *kv.Cluster { return c.store }

// Close stops the cluster. Its jobs must have returned.
func (c *Cluster) Close() error { return c.close() }
