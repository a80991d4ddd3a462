// Package backstage lets this module's packages at the parts of a kv.Cluster, without those
// becoming a part of its API.
package backstage

import (
	"context"
	"time"

	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/internal/quorum"
)

// A Door is embedded in a kv.Cluster. It has no exported field or method, so only this
// package can open it.
type Door struct {
	fabric *quorum.Fabric
	dir    *datadir.Dir
}

// NewDoor returns the door to a cluster's parts.
func NewDoor(fabric *quorum.Fabric, dir *datadir.Dir) Door { return Door{fabric, dir} }

func (d Door) open() Door { return d }

type cluster interface{ open() Door }

// Fabric returns what it takes to reach c's nodes.
func Fabric(c cluster) *quorum.Fabric { return c.open().fabric }

// Dir returns c's data directory, or nil if c runs elsewhere.
func Dir(c cluster) *datadir.Dir { return c.open().dir }

// ServeNode runs one node until ctx ends or its disk fails. Package kv sets it as a program starts.
var ServeNode func(ctx context.Context, fabric *quorum.Fabric, id int, dir *datadir.Dir, window time.Duration) error
