// Package store is what kv, monitor and runtime all stand on: a cluster's nodes, embedded or far away, and the fabric that
// reaches them. A kv.Cluster is a [Cluster] with the public methods in place of these.
package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/internal/node"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A Cluster is a set of nodes, and this process's way to them.
type Cluster struct {
	fabric  *quorum.Fabric
	regions int
	close   func() error

	// These are set if it is embedded.
	dir   *datadir.Dir
	opts  snapshot.Options
	nodes []*node.Node

	breakdowns breakdowns
}

// Embed starts the nodes of dir in this process, on a simulated network. The cluster takes dir over.
func Embed(dir *datadir.Dir, delays transport.Delays, seed uint64, opts snapshot.Options) (*Cluster, error) {
	c := &Cluster{dir: dir, opts: opts, regions: len(delays.RoundTrip), nodes: make([]*node.Node, quorum.MaxNodes)}
	c.OnBreakdown(func(error) {})
	where := func(nodes int) transport.Map { return transport.NewMap(make([]string, nodes), []string{""}, c.regions) }
	c.fabric = quorum.NewFabric(transport.NewMemory(delays, where(quorum.MaxNodes), seed), where(dir.Nodes), dir.Placement, dir.Replicas)
	c.fabric.Simulated, c.close = true, sync.OnceValue(c.stopNodes)
	for _, id := range dir.NodeIDs() {
		if err := c.startNode(node.Config{ID: id, Founding: dir.Created, Together: true}); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	c.fabric.Measure(context.Background(), min(len(dir.NodeIDs()), c.fabric.Ring().Nodes()), 4*distance.Longest)
	return c, nil
}

// Remote returns the cluster that net reaches, in which a client may name so many regions. It takes net over.
func Remote(net *rpc.Net, regions int) *Cluster {
	return &Cluster{fabric: net.Fabric(), regions: regions, close: sync.OnceValue(func() error { net.Close(); return nil })}
}

// Fabric returns what it takes to reach the nodes.
func (c *Cluster) Fabric() *quorum.Fabric { return c.fabric }

// Regions returns the number of regions that a client may be in.
func (c *Cluster) Regions() int { return c.regions }

// Dir returns an embedded cluster's directory.
func (c *Cluster) Dir() *datadir.Dir { return c.dir }

// KillNode stops an embedded node as a crash would. It loses all that it had not synced.
func (c *Cluster) KillNode(id int) error {
	n := c.nodes[id]
	c.nodes[id] = nil
	return n.Stop().Abandon()
}

// StopNode stops an embedded node as SIGTERM stops a server.
func (c *Cluster) StopNode(id int) error {
	n := c.nodes[id]
	n.Leave()
	c.nodes[id] = nil
	return n.Stop().Close()
}

// OnStep is as in snapshot.Options, for the nodes that are started from now on.
func (c *Cluster) OnStep(f func(step string)) { c.opts.OnStep = f }

// StartNode starts a node that was killed, or else a new one, which joins.
func (c *Cluster) StartNode(id int) error { return c.startNode(node.Config{ID: id}) }

func (c *Cluster) startNode(cfg node.Config) (err error) {
	id := cfg.ID
	cfg.Self, cfg.Dir, cfg.Store = wire.Member{Zone: id % c.regions, Added: id >= c.dir.Nodes}, c.dir.Node(id), c.opts
	if c.nodes[id], err = node.Start(c.fabric, cfg); err != nil {
		return fmt.Errorf("node %d: %w", id, err)
	}
	c.breakdowns.watch(id, c.nodes[id], c.dir.Replicas)
	return nil
}

// Close stops the nodes, or hangs up on them.
func (c *Cluster) Close() error { return c.close() }

func (c *Cluster) stopNodes() error {
	errs := make([]error, len(c.nodes))
	var closing sync.WaitGroup
	for id, n := range c.nodes {
		if n != nil {
			closing.Go(func() { errs[id] = n.Stop().Close() })
		}
	}
	closing.Wait()
	c.fabric.Close()
	return errors.Join(append(errs, c.dir.Close())...)
}

// ServeNode runs one node until ctx ends, its disk fails or it has been removed.
func ServeNode(ctx context.Context, fabric *quorum.Fabric, id int, dir *datadir.Dir, window time.Duration) error {
	// An empty directory may be a lost disk. Only the coordinator knows whether the cluster is new.
	n, err := node.Start(fabric, node.Config{ID: id, Self: fabric.Self, Dir: dir.Node(id), Store: snapshot.Options{Log: retrolog.Options{Window: window}}})
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		n.Leave()
	case <-n.Failed():
	case <-n.Left():
	}
	err = n.Stop().Close()
	return cmp.Or(n.Failure(), err)
}
