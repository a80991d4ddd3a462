package kv

import (
	"cmp"
	"context"
	"time"

	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

func init() { backstage.ServeNode = serveNode }

func serveNode(ctx context.Context, fabric *quorum.Fabric, id int, dir *datadir.Dir, window time.Duration) error {
	// An empty directory may be a lost disk. Only the coordinator knows whether the cluster is new.
	n, err := startNode(fabric, id, dir.Node(id), snapshot.Options{Log: retrolog.Options{Window: window}}, false)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
	case <-n.sound.Done():
	}
	err = n.halt().Close()
	return cmp.Or(n.failure(), err)
}
