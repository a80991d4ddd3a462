package kv

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// MaxNodes is the size of the largest cluster.
const MaxNodes = quorum.MaxNodes

// ErrConfig is wrapped by the error for a setting that cannot work.
var ErrConfig = errors.New("bad configuration")

// Config describes an embedded cluster. The zero value is three nodes that each
// hold every key, in a temporary folder.
type Config struct {
	// Dir is the folder for the cluster's files. If it is empty, a temporary folder is used and removed at Close. Dir may
	// also be the folder of a stopped cluster of separate processes, if it has the cluster.toml and every server's data,
	// and the cluster does not use etcd.
	Dir string
	// Nodes is the number of nodes. Replicas is N, the number of copies of each key, unless a client sets its own. Both
	// default to what Dir was created with, or else to 3.
	Nodes, Replicas int
	Network         Network
	// Seed decides the network's jitter and skew.
	Seed uint64
	// Window is how much history each node keeps, and WindowBytes is the most space that the history may take. Dir
	// remembers both. If they have never been set, they are 10 minutes and 1 GiB.
	Window      time.Duration
	WindowBytes int64
	// KeepHistory stops the history from being trimmed by age until Close. The window counts back from the last write, so
	// otherwise one small write to a store that has long been idle would cost it all its history.
	KeepHistory bool
	// KeepPeriodic is how many periodic snapshots each node keeps. The default is 3.
	KeepPeriodic int
	// ReadOnly opens an existing Dir without changing a byte of it. Writes are refused.
	ReadOnly bool
	// NoSync skips every fsync. The data then survives the death of the process,
	// but not of the machine.
	NoSync bool
}

func (c Config) validate() error {
	switch nodes := cmp.Or(c.Nodes, datadir.DefaultNodes); {
	case nodes < 1 || nodes > MaxNodes:
		return fmt.Errorf("%w: a cluster has from 1 to %d nodes, not %d", ErrConfig, MaxNodes, nodes)
	case c.Replicas < 0 || c.Nodes > 0 && c.Replicas > c.Nodes:
		return fmt.Errorf("%w: N=%d replicas do not fit on %d nodes", ErrConfig, c.Replicas, nodes)
	case c.Window < 0 || c.WindowBytes < 0 || c.KeepPeriodic < 0:
		return fmt.Errorf("%w: the number of snapshots to keep and the window cannot be negative", ErrConfig)
	}
	return c.Network.validate()
}

func (c Config) openDir() (*datadir.Dir, error) {
	shape, window := datadir.Shape{Nodes: c.Nodes, Replicas: c.Replicas}, datadir.Window{Length: c.Window, Bytes: c.WindowBytes}
	switch file, found := clusterfile.In(c.Dir); {
	case found && !c.ReadOnly && (shape != datadir.Shape{} || window != datadir.Window{}):
		return nil, fmt.Errorf("%s sets the nodes, N and the window of this cluster; ask for none of them", file)
	case found:
		return clusterfile.OpenStopped(file, c.ReadOnly)
	case c.ReadOnly:
		return datadir.OpenReadOnly(c.Dir)
	}
	dir, err := datadir.Open(c.Dir, shape, c.Network.Regions())
	if err != nil {
		return nil, err
	}
	if err := dir.SetWindow(window); err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return dir, nil
}

// A Cluster is a set of store nodes. [Open] starts them inside this process, and [Dial] connects to nodes that run
// elsewhere.
type Cluster store.Cluster

// Open starts an embedded cluster, on the data in cfg.Dir if there is any.
func Open(cfg Config) (*Cluster, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	dir, err := cfg.openDir()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	if cfg.KeepHistory {
		dir.Window.Length = 50 * 365 * 24 * time.Hour
	}
	c, err := store.Embed(dir, cfg.Network.delays(), cfg.Seed, snapshot.Options{
		Log:          retrolog.Options{Window: dir.Window.Length, MaxBytes: dir.Window.Bytes, NoSync: cfg.NoSync, ReadOnly: cfg.ReadOnly},
		KeepPeriodic: cfg.KeepPeriodic,
	})
	return (*Cluster)(c), err
}

func (c *Cluster) fabric() *quorum.Fabric { return (*store.Cluster)(c).Fabric() }

// Nodes returns the number of nodes.
func (c *Cluster) Nodes() int { return c.fabric().Ring().Nodes() }

// Regions returns the names of the regions that have a server. An embedded cluster's are numbers.
func (c *Cluster) Regions() []string { return slices.Clone(c.fabric().Map.Regions) }

// Replicas returns N, the number of copies of each key, for a client that does not set its own.
func (c *Cluster) Replicas() int { return c.fabric().Replicas }

// Close stops the nodes. Close the clients first.
func (c *Cluster) Close() error { return (*store.Cluster)(c).Close() }
