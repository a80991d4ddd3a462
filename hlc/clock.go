package hlc

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

// DefaultMaxOffset is the [Config.MaxOffset] used when none is given.
const DefaultMaxOffset = 10 * time.Second

// ErrTooFarAhead is wrapped by the error with which a clock refuses a time.
var ErrTooFarAhead = errors.New("clock is too far ahead")

// Config describes a clock. The zero value follows the system's time.
type Config struct {
	// Source gives physical time, and may jump either way. Nil means time.Now.
	Source func() time.Time
	// MaxOffset is how far ahead of Source an observed time may be.
	MaxOffset time.Duration
	// Floor is below every reading. It carries a clock across a restart.
	Floor Time
}

// A Clock is a hybrid logical clock. It is safe for concurrent use.
type Clock struct {
	source    func() time.Time
	maxOffset time.Duration
	last      atomic.Int64 // the highest Time read or observed
}

// New returns a clock.
func New(cfg Config) *Clock {
	c := &Clock{source: cfg.Source, maxOffset: cmp.Or(cfg.MaxOffset, DefaultMaxOffset)}
	if c.source == nil {
		c.source = time.Now
	}
	c.last.Store(int64(cfg.Floor))
	return c
}

// Now returns a time above every earlier reading and observation.
func (c *Clock) Now() Time {
	physical := int64(FromWall(c.source()) &^ counterMask)
	for {
		last := c.last.Load()
		if next := max(last+1, physical); c.last.CompareAndSwap(last, next) {
			return Time(next)
		}
	}
}

// Observe makes every later reading exceed t, a time from another clock. If t
// is new and more than MaxOffset ahead of the source, the clock stays as it was
// and the error wraps [ErrTooFarAhead].
func (c *Clock) Observe(t Time) error {
	last := c.last.Load()
	if int64(t) <= last {
		return nil
	}
	// The limit hangs on the source, not on the last reading, which a chain of
	// peers could push forward one offset at a time.
	if physical := FromWall(c.source()); t > physical.Add(c.maxOffset) {
		return fmt.Errorf("%w: %v is %v past the time here, and the limit is %v",
			ErrTooFarAhead, t, t.Sub(physical).Round(time.Millisecond), c.maxOffset)
	}
	for int64(t) > last && !c.last.CompareAndSwap(last, int64(t)) {
		last = c.last.Load()
	}
	return nil
}
