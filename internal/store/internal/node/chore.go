package node

import (
	"context"
	"time"

	"github.com/cenkalti/backoff/v4"
)

// A chore is work in the background, of which there is one at a time. Its methods are the handler's.
type chore struct{ end func() }

func (c *chore) start(work func(context.Context)) {
	c.stop()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	c.end = func() { cancel(); <-done }
	go func() {
		defer close(done)
		work(ctx)
	}()
}

func (c *chore) stop() {
	if c.end != nil {
		c.end()
	}
}

// persist repeats try until it succeeds or ctx ends.
func (n *Node) persist(ctx context.Context, try func() error) error {
	retryTimeout := n.meter.Survey().RetryTimeout()
	waits := backoff.NewExponentialBackOff(backoff.WithInitialInterval(retryTimeout/4), backoff.WithMaxInterval(4*retryTimeout), backoff.WithMaxElapsedTime(0))
	return backoff.Retry(try, backoff.WithContext(waits, ctx))
}

// pause is false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
