package kv

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A stamper makes a client's stamps. A write replaces the earlier writes of its own origin without naming them.
//
// A logical clock never goes back, so a stamper whose clock has run too far ahead would stay there after the time is put right.
// The client then takes a new stamper. That has a new origin, so that it cannot repeat a stamp, unless the client is a named
// writer. Its writes name the earlier stampers' instead.
type stamper struct {
	clock  *hlc.Clock
	origin hlc.Origin
	// acknowledged is the latest time of a write that has succeeded, or zero.
	acknowledged atomic.Int64
	earlier      []*stamper
}

// newStamper returns the one that follows old, which is nil for the client's first.
func (c *Client) newStamper(old *stamper) *stamper {
	s := &stamper{clock: hlc.New(hlc.Config{Source: c.session.Link.Now}), origin: wire.NewPlainOrigin()}
	if c.writer != "" {
		s.origin = wire.NamedOrigin(c.writer)
	}
	if old != nil {
		s.earlier = slices.DeleteFunc(slices.Clone(old.earlier), func(e *stamper) bool { return e.acknowledged.Load() == 0 })
		s.earlier = append(s.earlier, old)
	}
	return s
}

// replacing returns the vector clock of a write of key that replaces the versions read, and the client's own earlier writes.
// The stamper's next stamp is above them all.
func (s *stamper) replacing(key string, read Versions) (retrolog.VectorClock, error) {
	replaced := slices.Clip(read)
	for _, e := range s.earlier {
		if last := hlc.Time(e.acknowledged.Load()); last != 0 {
			replaced = append(replaced, retrolog.Version{Stamp: hlc.Stamp{Time: last, Origin: e.origin}})
		}
	}
	seen := replaced.Seen()
	if err := s.clock.Observe(seen.Newest().Time); err != nil {
		return seen, fmt.Errorf("the writer of %q: %w", key, err)
	}
	return seen, nil
}

// noteOutcome takes the outcome of a write that s stamped at the given time.
func (c *Client) noteOutcome(s *stamper, at hlc.Time, err error) {
	if errors.Is(err, hlc.ErrTooFarAhead) {
		c.stamper.CompareAndSwap(s, c.newStamper(s))
	}
	for err == nil {
		last := s.acknowledged.Load()
		if last >= int64(at) || s.acknowledged.CompareAndSwap(last, int64(at)) {
			return
		}
	}
}
