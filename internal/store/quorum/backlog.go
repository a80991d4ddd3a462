package quorum

import (
	"context"
	"fmt"
	"maps"
	"time"
)

// The backlog is the writes that some replica has yet to sync. It is the store's hinted handoff.

// resend repeats c to those among nodes that have not finished with it, and says which they were. If c is bulky it
// probes them instead.
func (s *Session) resend(c *Call, nodes Set) (asked Set) {
	asked = nodes & c.asked &^ (c.synced & c.applied) &^ s.absent
	for node := range asked.All() {
		c.sent = time.Now()
		if c.bulky {
			s.probe(node)
		} else {
			s.sendPart(c, c.part(node))
		}
	}
	return asked
}

// resendLoop hands writes to the replicas that missed them, as soon as those are back.
func (s *Session) resendLoop() {
	for {
		select {
		case <-s.closed:
			return
		case <-time.After(max(s.round()/2, time.Millisecond)):
		}
		s.mu.Lock()
		s.learn(nil)
		var overdue, probed Set
		for _, c := range s.writes {
			if time.Since(c.sent) >= s.round() {
				asked := s.resend(c, ^probed)
				overdue, probed = overdue|asked, probed|asked&s.silent // one is enough to find out
			}
		}
		s.silent |= overdue
		s.mu.Unlock()
	}
}

// Backlog returns the number of writes that some replica has yet to sync.
func (s *Session) Backlog() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.writes)
}

// Shed stops resending the writes that have been acknowledged, and counts them. A replica that lacks
// them gets them by repair instead.
func (s *Session) Shed() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := len(s.writes)
	maps.DeleteFunc(s.writes, func(_ uint64, c *Call) bool { return c.over })
	return before - len(s.writes)
}

// Drain waits, for two rounds at most, until the backlog is empty.
func (s *Session) Drain(ctx context.Context) error {
	s.mu.Lock()
	if len(s.writes) > 0 && s.drained == nil {
		s.drained = make(chan struct{})
	}
	drained := s.drained
	s.mu.Unlock()
	if drained == nil {
		return nil
	}
	if err := s.fabric.Banned(); err != nil {
		return err
	}
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(s.round() + s.lastRound()):
		return fmt.Errorf("%w: %d writes have not reached every replica", ErrUnavailable, s.Backlog())
	}
}
