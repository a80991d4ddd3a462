package quorum

import (
	"cmp"
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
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

	meters *meters
	opened func(transport.Addr)
}

// NewFabric returns a fabric, which must be closed before net is.
func NewFabric(net transport.Net, servers transport.Map, placement []int, replicas int) *Fabric {
	return &Fabric{Net: net, Map: servers, Ring: NewRing(placement), Replicas: replicas, meters: &meters{byRegion: map[int]*distance.Meter{}}}
}

// A Process is one of several that a single program stands for.
type Process struct {
	// Region, if not nil, is as in Fabric. Opened, if not nil, hears of each address that the process opens.
	Region *int
	Opened func(transport.Addr)
}

// As returns the fabric as p would have it.
func (f *Fabric) As(p Process) *Fabric {
	own := *f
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
