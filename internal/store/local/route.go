package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A route says which node answers for each key: the first of nodes that has kept it since a stamp.
type route struct {
	session *quorum.Session
	ring    *quorum.Ring
	since   hlc.Stamp
	nodes   []uint8
}

// errUnrouted says that some key has no keeper among a route's nodes.
var errUnrouted = fmt.Errorf("%w: every replica of some key has got it since then, with no history", retrolog.ErrOutsideWindow)

// A failure is one node's, and another may do better.
type failure struct {
	node int
	err  error
}

func (f *failure) Error() string { return fmt.Sprintf("node %d: %v", f.node, f.err) }
func (f *failure) Unwrap() error { return f.err }

func (r route) owner(key string) int { return r.ring.Owner(key, r.session.N(), r.since, r.nodes) }

// cover returns a share that has just the nodes which own some key. The error is errUnrouted if some key has no owner.
func (r route) cover() (wire.Share, error) {
	owners, complete := r.ring.Owners(r.session.N(), r.since, r.nodes)
	share := wire.Share{Membership: r.ring.Membership.Version, Nodes: owners}
	if !complete {
		return share, errUnrouted
	}
	return share, nil
}

func (r route) look(ctx context.Context, node uint8, l wire.Look) (*wire.Reply, error) {
	l.Share.Membership = r.ring.Membership.Version
	return r.ask(ctx, node, func(id uint64) transport.Message {
		l.ID = id
		return new(l)
	})
}

func (r route) ask(ctx context.Context, node uint8, question func(id uint64) transport.Message) (*wire.Reply, error) {
	reply, err := r.session.AskBriefly(ctx, int(node), question)
	if err != nil {
		return nil, &failure{int(node), err}
	}
	return reply, nil
}

// each calls do for all the nodes at once, and returns the first error.
func each(nodes []uint8, do func(i int, node uint8) error) error {
	if len(nodes) == 1 {
		return do(0, nodes[0])
	}
	errs := make([]error, len(nodes))
	var asking sync.WaitGroup
	for i, node := range nodes {
		asking.Go(func() { errs[i] = do(i, node) })
	}
	asking.Wait()
	return cmp.Or(errs...)
}

// try calls read with one route after another, until it succeeds or cannot. After a lease it gives up with quorum.ErrUnavailable.
func (s *Site) try(ctx context.Context, since hlc.Stamp, read func(route) error) error {
	session, err := s.connect()
	if err != nil {
		return err
	}
	for began := time.Now(); ; {
		final, err := s.tryEachNode(ctx, session, since, read)
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil || s.ctx.Err() != nil:
			return cmp.Or(context.Cause(ctx), context.Cause(s.ctx))
		case final:
			return err
		case time.Since(began) > session.Timing().Lease():
			return fmt.Errorf("%w: %v", quorum.ErrUnavailable, err) //nolint:errorlint // it is only one node's word
		}
		s.pause(ctx, session.Timing().RetryTimeout()/8)
	}
}

func (s *Site) pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-s.ctx.Done():
	case <-time.After(d):
	}
}

// tryEachNode leaves out each node that fails, until too few are left. It reports whether waiting would be of no use.
func (s *Site) tryEachNode(ctx context.Context, session *quorum.Session, since hlc.Stamp, read func(route) error) (final bool, _ error) {
	var out quorum.Set
	var failures []*failure
	for {
		r, silent := s.route(session, since, out)
		err := read(r)
		f, oneNodes := errors.AsType[*failure](err)
		switch {
		case err == nil || ctx.Err() != nil || s.ctx.Err() != nil:
			return true, err
		case session.Ring() != r.ring:
			out, failures = 0, nil
		case oneNodes:
			s.avoid(f, session)
			out, failures = out|quorum.Only(f.node)|silent, append(failures, f)
		case len(failures) == 0:
			return true, err
		default:
			return s.conclude(failures, out, session.N())
		}
	}
}

// route returns one that does without some nodes, and those of the ring that are silent.
func (s *Site) route(session *quorum.Session, since hlc.Stamp, without quorum.Set) (_ route, silent quorum.Set) {
	ring, nearest, silent := session.ByDistance()
	r := route{session: session, ring: ring, since: since, nodes: make([]uint8, 0, len(nearest))}
	var last []uint8
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, node := range nearest {
		switch {
		case without.Has(node):
		case now.Before(s.avoided[node]) || silent.Has(node):
			last = append(last, uint8(node))
		default:
			r.nodes = append(r.nodes, uint8(node))
		}
	}
	r.nodes = append(r.nodes, last...)
	return r, silent
}

func (s *Site) avoid(f *failure, session *quorum.Session) {
	if errors.Is(f, retrolog.ErrOutsideWindow) || errors.Is(f, wire.ErrMoving) { // it may do for the next read
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.avoided[f.node] = time.Now().Add(session.Timing().Lease())
}

// conclude returns what the failures of all the nodes that are out amount to.
func (s *Site) conclude(failures []*failure, out quorum.Set, replicas int) (final bool, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var stale, outside []*failure
	for _, f := range failures {
		s.avoided[f.node] = time.Time{} // none is better than the nearest
		if errors.Is(f, wire.ErrStale) {
			stale = append(stale, f)
		} else if errors.Is(f, retrolog.ErrOutsideWindow) {
			outside = append(outside, f)
		}
	}
	switch {
	case len(outside) == out.Len() || len(outside) > replicas/2 && len(outside) == len(failures):
		return true, outside[0]
	case len(stale) > 0:
		return true, stale[0]
	}
	return false, failures[0]
}
