package client

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// work runs the client's tasks until ctx ends, as it does when the job is done.
func (c *client) work(ctx context.Context) {
	c.registered(func() {
		for !returns(func() { c.runTasks(ctx) }) {
			if !c.taskExited.Swap(false) {
				c.run.fail(fmt.Errorf("the job's Keys or TaskName failed: %w", errExited))
			}
		}
	})
	c.takeEffect()
}

func (c *client) runTasks(ctx context.Context) {
	var next *task
	for c.await(ctx, func() bool {
		next = c.next()
		c.attempting = next != nil
		return next != nil || len(c.effects)+len(c.ahead.unsent)+len(c.ahead.unheard) > 0
	}) {
		if next == nil {
			c.settle(ctx)
		}
		c.takeEffect()
		if next != nil {
			c.attempt(ctx, next)
		}
	}
}

func (c *client) takeEffect() {
	c.mu.Lock()
	effects := c.effects
	c.effects, c.effecting = nil, len(effects) > 0
	c.mu.Unlock()
	if len(effects) == 0 {
		return
	}
	callEffects(effects)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.effecting = false
}

// needsTurn reports whether the client has a starved task, and could run it. What it is waiting for otherwise may be up to its rivals.
func (c *client) needsTurn() bool {
	return c.starved != nil && !c.effecting && c.unsettled() < maxOpen && (c.intake == nil || c.intake.hasRoom())
}

// registered calls do while the client stays registered, and then leaves for good.
func (c *client) registered(do func()) {
	stop := make(chan struct{})
	var beating sync.WaitGroup
	beating.Go(func() { c.heartbeat(stop) })
	if c.run.undoes() {
		beating.Go(func() { c.watchdog(stop) })
	}
	defer func() {
		close(stop)
		beating.Wait()
		c.session.Close()
	}()
	do()

	// What has been sent gets a while to end as it would have. Failing that, the
	// coordinator expels the client: on hearing that we leave, or when the lease runs out.
	grace := func(condition func() bool) {
		ctx, cancel := context.WithTimeout(context.Background(), 4*c.session.Timing().Patience())
		defer cancel()
		c.await(ctx, condition)
	}
	grace(func() bool {
		c.stopping = true
		return c.idle() || c.reg.leaving || c.run.service && c.reg.origin == 0 && c.reg.asked.IsZero()
	})
	untidy := true
	for tries := 4; untidy && tries > 0; tries-- {
		untidy = c.session.Drain(context.Background()) != nil
	}
	left := func() bool {
		c.reg.leaving, c.reg.untidy = true, c.reg.untidy || c.reg.frozen || untidy
		return c.reg.origin == 0
	}
	// Only the dismissal tells which of the open attempts committed, and their effects are owed.
	c.await(c.run.caller, func() bool { return left() || len(c.open) == 0 })
	grace(left)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.doubt()
}

// doubt counts the attempts whose fate the client will never hear.
func (c *client) doubt() {
	for _, a := range c.open {
		if !a.doomed && a.handed == nil {
			c.run.inDoubt.Add(1)
		}
	}
}

// await waits until condition holds, which it tests under the lock. It is false if
// ctx ends first.
func (c *client) await(ctx context.Context, condition func() bool) bool {
	for ctx.Err() == nil {
		c.mu.Lock()
		holds := condition()
		c.mu.Unlock()
		if holds {
			return true
		}
		select {
		case <-c.wake:
		case <-ctx.Done():
		}
	}
	return false
}

// idle reports whether every replica shows the outcome of the client's attempts.
func (c *client) idle() bool {
	return len(c.open)+len(c.reg.findings.Unacked()) == 0 && !c.marks.Settled.Before(c.lastStamp) && c.reg.origin != 0
}

// next returns the task to attempt now, or nil.
func (c *client) next() *task {
	s := &c.reg
	switch {
	case s.origin == 0, s.leaving, s.resting, s.untidy, c.paused, s.turn == protocol.TurnWait:
		return nil
	case c.unsettled() >= maxOpen, float64(c.undecided()) >= c.reach, c.outrunsMonitors(), c.role.retirements > 0 && c.retired(time.Now()):
		return nil
	case s.turn == protocol.TurnYours && c.starved != nil:
		if c.backlog.take(c.starved) {
			return c.starved
		}
		return nil
	}
	return c.backlog.pop()
}

// unsettled counts the attempts that the client should not pile up without bound. Where
// the strategy holds commits back, those that wait only for that are not among them.
func (c *client) unsettled() int {
	if c.run.Rollback == protocol.Checkpoint || c.run.Rollback == protocol.Restart {
		return len(c.open) - min(c.decided, c.synced)
	}
	return len(c.open)
}

// signal wakes whoever waits on c, now or next.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
