package quorum

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// start sends request, each key to the nodes that choose picks from its replicas.
func (s *Session) start(request wire.Request, need int, onDisk bool, choose func(replicas Set) Set) *Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &Call{session: s, request: &request, choose: choose, need: need, onDisk: onDisk, reads: len(request.Reads) > 0, done: make(chan struct{})}
	request.Epoch = s.epoch
	c.conditional = slices.ContainsFunc(request.Tentative, func(c retrolog.Change) bool { return len(c.Base) > 0 })
	c.unanimous = c.conditional && slices.ContainsFunc(request.Tentative, func(c retrolog.Change) bool { return c.Version.Delta })
	c.bulky = wire.SizeOf(request.Tentative)+wire.SizeOf(request.Final) >= bulkyBytes
	if c.plain() {
		request.Everywhere, s.everywhere = s.everywhere, nil
	}
	s.launch(c)
	return c
}

// plain reports whether c carries a kv client's own writes.
func (c *Call) plain() bool {
	r := c.request
	return r.Relay == wire.Direct && len(r.Final) > 0 && wire.Plain(r.Final[0].Version.Stamp)
}

// launch sends c by the session's ring, and forgets whatever came of it by an earlier one.
func (s *Session) launch(c *Call) {
	if c.id != 0 {
		c.request = new(*c.request) // it has been sent
	}
	s.lastID++
	c.request.ID, c.request.Membership, c.request.Clock = s.lastID, s.ring.Membership.Version, s.vector
	c.flight = flight{id: s.lastID, unread: s.unread, blind: s.unread}
	if c.split(); c.request.Writes() {
		s.writes[c.id], c.sent = c, time.Now()
	} else {
		s.reads[c.id] = c
	}
	if err := s.checkFits(c.request); err != nil {
		c.finish(err)
	} else {
		for i := range c.parts {
			s.sendPart(c, &c.parts[i])
		}
	}
	c.check() // a request for no keys is answered already
	s.forgetIfDone(c)
}

// checkFits returns an error for a request that the net would drop however often it was sent.
func (s *Session) checkFits(r *wire.Request) error {
	limit := s.fabric.MaxMessage
	if limit == 0 || !r.Writes() { // the limit on a read's keys keeps it small
		return nil
	}
	size := wire.SizeOf(r.Tentative) + wire.SizeOf(r.Final)
	for _, key := range r.Reads {
		size += len(key) + 2
	}
	if size > limit {
		return fmt.Errorf("%w: it takes %d bytes to send, counting %d more for each write, and the limit is %d", wire.ErrInvalid, size, wire.ChangeBytes, limit)
	}
	return nil
}

func everyReplica(replicas Set) Set { return replicas }

// pick returns the n nearest of replicas, avoiding the silent if it can.
func (s *Session) pick(replicas Set, n int) (picked Set) {
	for _, pool := range [...]Set{replicas &^ s.unread &^ s.silent, replicas &^ s.unread & s.silent} {
		for _, node := range s.nearest() {
			if pool.Has(node) && picked.Len() < n {
				picked |= Only(node)
			}
		}
	}
	return picked
}

// Read reads the request's keys from r replicas each. It asks the nearest, and after a timeout
// asks all. Keys whose values are too much for one reply are read in several.
func (s *Session) Read(ctx context.Context, request wire.Request, r int) (*Result, error) {
	result, err := s.start(request, r, false, func(replicas Set) Set { return s.pick(replicas, r) }).fetch(ctx, s.round, 1)
	if err != nil && ctx.Err() == nil && !errors.Is(err, wire.ErrTooMuch) {
		rounds := 1
		if s.cfg.Persistent {
			rounds = 32
		}
		result, err = s.start(request, r, false, everyReplica).fetch(ctx, s.lastRound, rounds)
	}
	if errors.Is(err, wire.ErrTooMuch) && len(request.Reads) > 1 {
		return s.readHalves(ctx, request, r)
	}
	return result, err
}

func (s *Session) readHalves(ctx context.Context, request wire.Request, r int) (*Result, error) {
	half, rest := len(request.Reads)/2, request
	request.Reads, rest.Reads = request.Reads[:half], request.Reads[half:]
	first, err := s.Read(ctx, request, r)
	if err != nil {
		return nil, err
	}
	second, err := s.Read(ctx, rest, r)
	if err != nil {
		return nil, err
	}
	return first.extend(second), nil
}

// fetch waits for a call that only reads, and repeats it after each round but the last.
func (c *Call) fetch(ctx context.Context, round func() time.Duration, rounds int) (result *Result, err error) {
	s := c.session
	result, err = c.await(ctx, round())
	for ; rounds > 1 && errors.Is(err, ErrUnavailable); rounds-- {
		s.mu.Lock()
		if c.unread != s.unread {
			rounds = 0 // a new call may count on more nodes
		}
		s.resend(c, c.asked)
		s.mu.Unlock()
		result, err = c.await(ctx, round())
	}
	if err != nil {
		s.mu.Lock()
		delete(s.reads, c.id)
		s.mu.Unlock()
	}
	return result, err
}

// Send sends a request with writes to all their replicas. The call is answered
// once need replicas of each key have applied it or, with onDisk, synced it.
func (s *Session) Send(request wire.Request, need int, onDisk bool) *Call {
	return s.start(request, need, onDisk, everyReplica)
}

// Wait returns the call's answer. After a timeout it asks the missing replicas
// again, and after another it gives up. The writes may then still take effect.
func (c *Call) Wait(ctx context.Context) (*Result, error) {
	s := c.session
	round := s.round
	if c.onDisk {
		round = s.diskRound
	}
	result, err := c.await(ctx, round())
	if errors.Is(err, ErrUnavailable) {
		s.mu.Lock()
		s.resend(c, c.asked)
		s.mu.Unlock()
		result, err = c.await(ctx, max(round(), s.lastRound()))
	}
	if errors.Is(err, ErrUnavailable) && c.reads { // whoever still wants the answer asks afresh
		s.mu.Lock()
		c.finish(err)
		s.forgetIfDone(c)
		s.mu.Unlock()
	}
	return result, err
}

// await waits for one round.
func (c *Call) await(ctx context.Context, timeout time.Duration) (_ *Result, err error) {
	s := c.session
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-c.done:
		return &c.result, c.err
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-s.closed:
		err = ErrClosed
	case <-timer.C:
		err = s.fabric.Banned()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		missing := c.asked &^ c.applied
		s.silent |= missing
		err = fmt.Errorf("%w: %d needed, and nodes %v were silent for %v", ErrUnavailable, c.need, slices.Collect(missing.All()), timeout)
	}
	return nil, err
}
