package client

import (
	"context"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// An intake is what a service's client has beside a job's. The client's lock guards it.
type intake struct {
	busy    map[*Session]struct{} // those with a transaction that has not committed
	written map[string]*attempt   // each key's last writer among the open
	running int                   // attempts handed to goroutines
	size    int                   // of the open attempts' writes
	lost    []hlc.Stamp           // in order, the attempts that are undone, and whose writes may still be fetched
	// When it last heard from the coordinator, and when it last had work.
	heard, active time.Time
}

// The bounds on a client's transactions, beside those of its speculation.
const (
	maxRunning   = 1024
	maxOpenBytes = 64 << 20
)

func (in *intake) hasRoom() bool { return in.running < maxRunning && in.size < maxOpenBytes }

// A client that has had no work for this long leaves, so that nobody's decisions wait for its bound. Joining
// again costs its next transaction a round trip to the coordinator.
const restAfter = 30 * time.Second

// serve runs the transactions that arrive until ctx ends.
func (c *client) serve(ctx context.Context, spawn func(func())) {
	in := c.intake
	c.registered(func() {
		c.await(ctx, func() bool {
			for in.hasRoom() {
				t := c.next()
				if t == nil {
					break
				}
				in.running++
				t.pending.executing, t.pending.session.running = true, true
				spawn(func() { c.transact(ctx, t) })
			}
			return false
		})
		c.mu.Lock()
		defer c.mu.Unlock()
		in.cancel(context.Cause(ctx), false)
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	in.abort(context.Cause(ctx))
}

func (c *client) transact(ctx context.Context, t *task) {
	defer c.transacted(t) // even if the transaction exits its goroutine
	c.attempt(ctx, t)
}

// transacted frees t's place among the running, and lets its session go on.
func (c *client) transacted(t *task) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.intake.running--
	c.backlog.leaveLines(t)
	t.pending.session.running = false
	t.pending.review()
	signal(c.wake)
}

// receive notes that s has work.
func (c *client) receive(s *Session) {
	if now := time.Now(); len(c.intake.busy) == 0 {
		c.intake.heard, c.intake.active = now, now
		c.stir(now)
	}
	c.intake.busy[s] = struct{}{}
}

// tend gives up on a coordinator that has long been silent, and on a registration that has long been idle. It
// reports whether there is work.
func (c *client) tend(now time.Time) (busy bool) {
	in := c.intake
	if len(in.busy) == 0 {
		c.reg.resting = c.reg.resting || now.Sub(in.active) > restAfter && c.idle()
		return false
	}
	if silent := now.Sub(in.heard); silent > 3*c.session.Timing().Lease() {
		in.abort(coordinatorSilent(silent))
		in.heard = now
	}
	in.active = now
	return true
}

func (in *intake) stamped(a *attempt, writes []retrolog.Change) {
	for i := range writes {
		w := &writes[i]
		in.written[w.Key], a.keys, a.size = a, append(a.keys, w.Key), a.size+len(w.Key)+len(w.Version.Value)
	}
	in.size += a.size
	a.task.pending.attempt = a
	a.task.pending.session.next++
}

// lose notes an attempt that is undone, and forgets those up to floor.
func (in *intake) lose(stamp, floor hlc.Stamp) {
	for len(in.lost) > 0 && !in.lost[0].After(floor) {
		in.lost = in.lost[1:]
	}
	i, _ := slices.BinarySearchFunc(in.lost, stamp, hlc.Stamp.Compare)
	in.lost = slices.Insert(in.lost, i, stamp)
}

func (in *intake) hasLost(stamp hlc.Stamp) bool {
	_, found := slices.BinarySearchFunc(in.lost, stamp, hlc.Stamp.Compare)
	return found
}

func (in *intake) closed(a *attempt) {
	for _, key := range a.keys {
		if in.written[key] == a {
			delete(in.written, key)
		}
	}
	in.size -= a.size
}

// abort fails every transaction that has not committed.
func (in *intake) abort(cause error) { in.cancel(cause, true) }

// cancel has no transaction attempted again. The open attempts are still seen through, and unless impatient, waited for.
func (in *intake) cancel(cause error, impatient bool) {
	for s := range in.busy {
		for _, p := range slices.Clone(s.queue) {
			p.impatient = p.impatient || impatient
			p.cancel(cause)
			p.review()
		}
	}
}

// forget fails every transaction, as the fate of the open attempts will never be known.
func (in *intake) forget(open []*attempt, cause error) {
	in.abort(cause)
	for _, a := range open {
		if in.closed(a); !a.doomed {
			a.task.pending.drop(inDoubt{cause})
		}
	}
}
