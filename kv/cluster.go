package kv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/internal/distance"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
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
	// Dir holds the cluster's files. If empty, they are removed at Close.
	Dir string
	// Nodes is the number of store nodes, and Replicas the N of a client that
	// names none. Both default to what Dir was made with, or else to 3.
	Nodes, Replicas int
	Network         Network
	// Seed decides the network's jitter and skew.
	Seed uint64
	// Window is how much history each node keeps, and WindowBytes the most that
	// it may take. The defaults are 10 minutes and 1 GiB.
	Window      time.Duration
	WindowBytes int64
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
	if c.ReadOnly {
		return datadir.OpenReadOnly(c.Dir)
	}
	return datadir.Open(c.Dir, datadir.Shape{Nodes: c.Nodes, Replicas: c.Replicas}, c.Network.Regions())
}

// A Cluster is a set of store nodes embedded in this process. Each has its own
// Pebble directory and retrolog, and hears of the world only through messages.
// One from [Dial] stands for nodes that run elsewhere.
type Cluster struct {
	door
	dir     *datadir.Dir
	fabric  *quorum.Fabric
	regions int // that a client may name
	nodes   []*node
	opts    snapshot.Options
	close   func() error
}

type door = backstage.Door

// Open starts an embedded cluster, on the data in cfg.Dir if there is any.
func Open(cfg Config) (*Cluster, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	dir, err := cfg.openDir()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	servers := transport.NewMap(make([]string, dir.Nodes), []string{""}, cfg.Network.Regions())
	net := transport.NewMemory(cfg.Network.delays(), servers, cfg.Seed)
	c := &Cluster{dir: dir, regions: cfg.Network.Regions(), fabric: quorum.NewFabric(net, servers, dir.Placement, dir.Replicas)}
	c.fabric.Simulated = true
	c.door = backstage.NewDoor(c.fabric, dir)
	c.fabric.Lab = &quorum.Lab{KillNode: c.killNode, StartNode: func(id int) error { return c.startNode(id, false) }}
	c.close = sync.OnceValue(c.shutDown)
	c.nodes = make([]*node, dir.Nodes)
	c.opts = snapshot.Options{
		Log:          retrolog.Options{Window: cfg.Window, MaxBytes: cfg.WindowBytes, NoSync: cfg.NoSync, ReadOnly: cfg.ReadOnly},
		KeepPeriodic: cfg.KeepPeriodic,
	}
	for id := range dir.Nodes {
		if err := c.startNode(id, dir.Created); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	c.fabric.Measure(context.Background(), dir.Nodes, 4*distance.Longest)
	return c, nil
}

func (c *Cluster) startNode(id int, founding bool) (err error) {
	if c.nodes[id], err = startNode(c.fabric, id, c.dir.Node(id), c.opts, founding); err != nil {
		return fmt.Errorf("node %d: %w", id, err)
	}
	return nil
}

func (c *Cluster) killNode(id int) error {
	n := c.nodes[id]
	c.nodes[id] = nil
	return n.halt().Abandon()
}

// Nodes returns the number of nodes.
func (c *Cluster) Nodes() int { return c.fabric.Ring.Nodes() }

// Regions returns the names of the regions that have a server. An embedded cluster's are numbers.
func (c *Cluster) Regions() []string { return slices.Clone(c.fabric.Map.Regions) }

// Replicas returns the N of a client that names none.
func (c *Cluster) Replicas() int { return c.fabric.Replicas }

// Close stops the nodes. Close the clients first.
func (c *Cluster) Close() error { return c.close() }

func (c *Cluster) shutDown() error {
	errs := make([]error, len(c.nodes))
	var closing sync.WaitGroup
	for id, n := range c.nodes {
		if n != nil {
			closing.Go(func() { errs[id] = n.halt().Close() })
		}
	}
	closing.Wait()
	c.fabric.Close()
	return errors.Join(append(errs, c.dir.Close())...)
}
