package runtime

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Config describes an embedded cluster. The zero value is three nodes with no
// delay between them, in a temporary folder.
type Config struct {
	Store     kv.Config
	Telemetry Telemetry
}

// A Cluster is a store and its coordinator. It runs any number of jobs, one after
// another or at once.
type Cluster struct {
	store       *kv.Cluster
	cfg         Config
	readOnly    bool
	instruments *instruments
	// alive ends, with the reason, when no job can go on.
	alive context.Context
	end   context.CancelCauseFunc
	close func() error

	coordinator *coordinatorProcess // nil if it is in another process
}

var errClosed = errors.New("the cluster was closed")

// Start starts a cluster embedded in this process. If cfg.Store.Dir holds one that was cut short,
// everything that it had not committed is undone; with cfg.Store.ReadOnly, in memory only.
func Start(cfg Config) (*Cluster, error) {
	store, err := kv.Open(cfg.Store)
	if err != nil {
		return nil, err
	}
	c, err := newCluster(store, cfg)
	if err != nil {
		return nil, err
	}
	fabric := backstage.Fabric(store)
	fabric.Lab.StartCoordinator = c.startCoordinator
	fabric.Lab.KillCoordinator = func() error {
		p := c.coordinator
		c.coordinator = nil
		return p.halt().close()
	}
	if err = c.startCoordinator(); err == nil {
		err = c.coordinator.awaitRecovery(c.alive)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func newCluster(store *kv.Cluster, cfg Config) (*Cluster, error) {
	instruments, err := cfg.Telemetry.instruments()
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	c := &Cluster{instruments: instruments, store: store, cfg: cfg, readOnly: cfg.Store.ReadOnly}
	c.alive, c.end = context.WithCancelCause(context.Background())
	c.close = sync.OnceValue(func() (err error) {
		if c.end(errClosed); c.coordinator != nil {
			err = c.coordinator.close()
		}
		return errors.Join(err, store.Close())
	})
	return c, nil
}

func (c *Cluster) startCoordinator() error {
	fabric, dir := backstage.Fabric(c.store), backstage.Dir(c.store)
	journal, err := openJournal(dir.Journal(), journalOptions{
		window:   cmp.Or(c.cfg.Store.Window, retrolog.DefaultWindow),
		noSync:   c.cfg.Store.NoSync,
		readOnly: c.readOnly,
	})
	if err != nil {
		return err
	}
	if c.coordinator, err = startCoordinator(fabric, journal, c.instruments, c.end); err != nil {
		return errors.Join(err, journal.close())
	}
	return nil
}

// Reader returns a client that sees all that has been committed, with the smallest read quorum that
// does: one, unless a node is away.
func (c *Cluster) Reader(ctx context.Context) (*kv.Client, error) {
	fabric := backstage.Fabric(c.store)
	session := fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	r := c.store.Replicas()/2 + 1
	if standing, err := session.Coordinator(ctx); err == nil {
		r = 1 + quorum.Set(standing.Roster.Unread).Len()
	}
	return c.store.Client(kv.ClientConfig{R: r})
}

// Store returns the cluster's store, to load a job's input and read its result.
// Input must be on every replica before the job starts: write it with W=N, or
// close the client that wrote it.
func (c *Cluster) Store() *kv.Cluster { return c.store }

// Close stops the cluster. Its jobs must have returned.
func (c *Cluster) Close() error { return c.close() }
