package quorum

import (
	"cmp"
	"context"
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/distance"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A Fabric is what it takes to reach a cluster, from one process.
type Fabric struct {
	Net  transport.Net
	Map  transport.Map
	Ring *Ring
	// Region is where the process is, if it has been told. Otherwise one whose links are Simulated stands in for
	// clients in every region, and any other finds out.
	Region    *int
	Simulated bool
	// Replicas is the cluster's default N.
	Replicas int
	// R and W are its default quorums. Zero means a majority.
	R, W int
	// Lab is set in an embedded cluster.
	Lab *Lab

	meters *meters
	opened func(transport.Addr)
}

// NewFabric returns a fabric, which must be closed before net is.
func NewFabric(net transport.Net, servers transport.Map, placement []int, replicas int) *Fabric {
	return &Fabric{Net: net, Map: servers, Ring: NewRing(placement), Replicas: replicas, meters: &meters{byRegion: map[int]*distance.Meter{}}}
}

// A Lab lets a test kill the processes of an embedded cluster, and start them again. A killed one
// loses all that it had not synced.
type Lab struct {
	KillNode, StartNode               func(id int) error
	KillCoordinator, StartCoordinator func() error
}

// A Process lets a test treat one call as a process of its own, to place it, cut it off or kill it.
type Process struct {
	// Region, if not nil, is as in Fabric. Opened, if not nil, hears of each address that the process opens.
	Region *int
	Opened func(transport.Addr)
}

type processKey struct{}

// Context returns a context on behalf of which p acts.
func (p Process) Context(ctx context.Context) context.Context {
	return context.WithValue(ctx, processKey{}, p)
}

// For returns the fabric to use on behalf of ctx. See Process.
func (f *Fabric) For(ctx context.Context) *Fabric {
	own := *f
	p, _ := ctx.Value(processKey{}).(Process)
	own.Region, own.opened = cmp.Or(p.Region, f.Region), p.Opened
	return &own
}

// Check returns an error unless the cluster can serve quorums r and w of n.
func (f *Fabric) Check(n, r, w int) error {
	switch {
	case n < 1 || n > f.Ring.nodes:
		return fmt.Errorf("N=%d replicas do not fit on %d nodes", n, f.Ring.nodes) //nolint:staticcheck // N is a name
	case r < 1 || r > n:
		return fmt.Errorf("a read quorum of R=%d is impossible with N=%d replicas; choose R from 1 to %d", r, n, n)
	case w < 1 || w > n:
		return fmt.Errorf("a write quorum of W=%d is impossible with N=%d replicas; choose W from 1 to %d", w, n, n)
	}
	return nil
}
