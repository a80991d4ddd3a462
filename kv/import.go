package kv

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// An Import is one key's part in [Client.Import].
type Import struct {
	Key string
	// Values become the key's concurrent versions, newest first. Nil is a deletion.
	Values [][]byte
	// Replaces is as in [Write].
	Replaces Versions
}

// maxImports bounds the calls of Import whose writes a client holds for slow replicas.
const maxImports = 64

// Import is [Client.Write] for bulk data, which may have concurrent versions. It slows down to the pace of the slowest
// replica, but does not wait for a replica that is away.
func (c *Client) Import(ctx context.Context, imports ...Import) error {
	if c.session.Backlog() >= maxImports && c.session.Drain(ctx) != nil { // before the stamps are taken, or they could be too old
		c.shed.Add(int64(c.session.Shed()))
	}
	stamper, deepest := c.stamper.Load(), 0
	seen := make([]retrolog.VectorClock, len(imports))
	for i, in := range imports {
		var err error
		seen[i], err = stamper.replacing(in.Key, in.Replaces)
		if err != nil {
			return err
		}
		deepest = max(deepest, len(in.Values))
	}
	// A write replaces the earlier ones of its origin, so each older version needs an origin of its own.
	stamps := make([]hlc.Stamp, deepest)
	for rank := range slices.Backward(stamps) {
		if stamps[rank] = (hlc.Stamp{Time: stamper.clock.Now(), Origin: stamper.origin}); rank > 0 {
			stamps[rank].Origin = wire.NewPlainOrigin()
		}
	}
	var changes []retrolog.Change
	keys := make(map[string]bool, len(imports))
	for i, in := range imports {
		if keys[in.Key] {
			return fmt.Errorf("%w: key %.40q is written twice", ErrInvalid, in.Key)
		}
		keys[in.Key] = true
		for rank, value := range in.Values {
			if err := wire.CheckWrite(in.Key, value); err != nil {
				return err
			}
			changes = append(changes, retrolog.Change{Key: in.Key, Version: retrolog.Version{Stamp: stamps[rank], Clock: seen[i], Value: bytes.Clone(value)}})
		}
	}
	if err := wire.CheckSize(nil, changes); err != nil || len(changes) == 0 {
		return err
	}
	err := c.send(ctx, wire.Request{Final: changes}, c.w)
	c.noteOutcome(stamper, stamps[0].Time, err)
	return err
}
