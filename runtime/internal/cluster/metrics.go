package cluster

import (
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.opentelemetry.io/otel/metric"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// gaugeDisk reports the room that is left for the server's data.
func (s *server) gaugeDisk() (metric.Registration, error) {
	free, err := s.Meter.Int64ObservableGauge("mulligan.disk.free", metric.WithUnit("By"),
		metric.WithDescription("The room left on the file system of the server's data directory."))
	if err != nil {
		return nil, err
	}
	return s.Meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		usage, err := vfs.Default.GetDiskUsage(s.dir.Path)
		if err == nil {
			o.ObserveInt64(free, int64(usage.AvailBytes))
		}
		return err
	}, free)
}

// gaugeNode reports how the server's node stands. It asks as any client would.
func (s *server) gaugeNode() (metric.Registration, error) {
	up, upErr := s.Meter.Int64ObservableGauge("mulligan.node.up", metric.WithDescription("1 if the node's store is open and sound, or else 0."))
	size, sizeErr := s.Meter.Int64ObservableGauge("mulligan.node.log.size", metric.WithUnit("By"),
		metric.WithDescription("The size of the node's retrolog."))
	entries, entriesErr := s.Meter.Int64ObservableCounter("mulligan.node.log.entries",
		metric.WithDescription("Writes, undos and moves of the horizon that the node has logged."))
	if err := errors.Join(upErr, sizeErr, entriesErr); err != nil {
		return nil, err
	}
	return s.Meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		session := s.net.Fabric().Connect(quorum.Config{}, nil)
		defer session.Close()
		reply, err := session.Ask(ctx, transport.Node(s.self.ID), func(id uint64) transport.Message { return &wire.Status{ID: id} })
		if err != nil {
			o.ObserveInt64(up, 0)
			return nil
		}
		o.ObserveInt64(up, 1)
		o.ObserveInt64(size, reply.Standing.Extent.Bytes)
		o.ObserveInt64(entries, int64(reply.Standing.Extent.Last))
		return nil
	}, up, size, entries)
}
