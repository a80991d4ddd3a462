package quorum

import (
	"context"
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A Fabric is what it takes to reach a cluster.
type Fabric struct {
	Net  transport.Net
	Ring *Ring
	// Replicas is the cluster's default N.
	Replicas int
	// R and W are its default quorums. Zero means a majority.
	R, W int
	// Lab is set in an embedded cluster.
	Lab *Lab

	opened func(transport.Addr)
}

// A Lab lets a test kill the processes of an embedded cluster, and start them again. A killed one
// loses all that it had not synced.
type Lab struct {
	KillNode, StartNode               func(id int) error
	KillCoordinator, StartCoordinator func() error
}

type processKey struct{}

// AsProcess lets a test treat one call as a process of its own, to cut it off or kill it: opened hears of each
// address that is opened on behalf of the context returned.
func AsProcess(ctx context.Context, opened func(transport.Addr)) context.Context {
	return context.WithValue(ctx, processKey{}, opened)
}

// For returns the fabric to use on behalf of ctx. See AsProcess.
func (f *Fabric) For(ctx context.Context) *Fabric {
	own := *f
	own.opened, _ = ctx.Value(processKey{}).(func(transport.Addr))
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
