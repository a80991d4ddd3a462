package quorum

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
)

var (
	// ErrUnavailable reports that too few replicas answered in two rounds.
	ErrUnavailable = errors.New("too few replicas answered")
	// ErrStale ends the calls of an epoch that is over.
	ErrStale = errors.New("the epoch has ended")
	// ErrClosed reports the use of a closed client.
	ErrClosed = errors.New("the client is closed")
)

// A Fabric is what it takes to reach a cluster.
type Fabric struct {
	Net  transport.Net
	Ring *Ring
	// Replicas is the cluster's default N.
	Replicas int
	// R and W are its default quorums. Zero means a majority.
	R, W int
	// Lab is set in an embedded cluster.
	Lab *Lab
}

// A Lab lets a test kill the processes of an embedded cluster, and start them again. A killed one
// loses all that it had not synced.
type Lab struct {
	KillNode, StartNode               func(id int) error
	KillCoordinator, StartCoordinator func() error
}

// Check returns an error unless the cluster can serve quorums r and w of n.
func (f *Fabric) Check(n, r, w int) error {
	switch {
	case n < 1 || n > f.Ring.nodes:
		return fmt.Errorf("N=%d replicas do not fit on %d nodes", n, f.Ring.nodes) //nolint:staticcheck // N is a name
	case r < 1 || r > n:
		return fmt.Errorf("a read quorum of R=%d is impossible with N=%d replicas; choose R from 1 to %d", r, n, n)
	case w < 1 || w > n:
		return fmt.Errorf("a write quorum of W=%d is impossible with N=%d replicas; choose W from 1 to %d", w, n, n)
	}
	return nil
}

// Config describes a session.
type Config struct {
	Region int
	// N is the number of replicas of each key. Zero means the cluster's default.
	N int
	// Timeout is the length of one round. Zero suits the network.
	Timeout time.Duration
}

// A Session is one client's connection to the store. It is safe for concurrent
// use. It sends each write again until every replica has it on disk.
type Session struct {
	// Link is the client's place on the net, and Clock its hybrid logical clock.
	Link  transport.Link
	Clock *hlc.Clock

	ring    *Ring
	n       int
	timeout time.Duration
	// diskTimeout is for calls that wait for an fsync.
	diskTimeout time.Duration
	nearest     []int // all nodes, nearest first
	other       transport.Handler
	closed      chan struct{}
	resends     sync.WaitGroup

	mu             sync.Mutex
	epoch          wire.Epoch
	rosters        uint64 // the version of the next two
	absent, unread Set
	lastID         uint64
	vector         hlc.Vector       // all that the nodes' replies have told
	reads          map[uint64]*Call // unanswered
	writes         map[uint64]*Call // not yet on every replica's disk
	questions      map[uint64]chan<- *wire.Reply
	drained        chan struct{} // if not nil, closed when writes becomes empty
	majority       time.Duration // the recent time for a majority to apply a write
	silent         Set           // nodes that let a round pass, and have not spoken since
}

// Connect opens a session. Messages that are not the session's own business go to
// other, which may be nil.
func (f *Fabric) Connect(cfg Config, other transport.Handler) *Session {
	addr, profile := f.Net.NewClient(cfg.Region), f.Net.Profile()
	s := &Session{
		Link:      f.Net.Listen(addr),
		ring:      f.Ring,
		n:         cmp.Or(cfg.N, f.Replicas),
		timeout:   cmp.Or(cfg.Timeout, profile.Patience()),
		nearest:   slices.Collect(f.Ring.Everyone().All()),
		other:     other,
		majority:  profile.Farthest(),
		closed:    make(chan struct{}),
		reads:     map[uint64]*Call{},
		writes:    map[uint64]*Call{},
		questions: map[uint64]chan<- *wire.Reply{},
	}
	s.diskTimeout = cmp.Or(cfg.Timeout, s.timeout+2*time.Second)
	s.Clock = hlc.New(hlc.Config{Source: s.Link.Now})
	// Where the delays are equal, a client still prefers its own region, and
	// different clients prefer different nodes.
	distance := func(node int) [3]int {
		region := int(transport.Node(node).Region)
		return [3]int{
			int(profile.RoundTrip[cfg.Region][region]),
			(region - cfg.Region + transport.Regions) % transport.Regions,
			(node + int(addr.ID%MaxNodes)) % f.Ring.nodes,
		}
	}
	slices.SortFunc(s.nearest, func(a, b int) int {
		da, db := distance(a), distance(b)
		return slices.Compare(da[:], db[:])
	})
	s.Link.Serve(s.handle)
	s.resends.Go(s.resendLoop)
	return s
}

// N returns the number of replicas of each key.
func (s *Session) N() int { return s.n }

// SetRoster has the session's requests say that they belong to epoch, and do without some nodes. An
// older roster of the same epoch is ignored.
func (s *Session) SetRoster(epoch wire.Epoch, r wire.Roster) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if epoch != 0 && epoch == s.epoch && r.Version <= s.rosters {
		return
	}
	for _, c := range s.writes {
		// An earlier epoch's writes are either on every node that serves, or undone.
		if epoch != s.epoch {
			c.finish(ErrStale)
			c.synced = c.asked
		}
	}
	s.epoch, s.rosters, s.absent, s.unread = epoch, r.Version, Set(r.Absent), Set(r.Unread)
	for _, c := range s.writes {
		if !c.reads { // a node that has caught up has what it acknowledged meanwhile
			c.unread &= s.unread
			c.check()
		}
		s.retire(c)
	}
}

func (s *Session) handle(from transport.Addr, m transport.Message) {
	node := int(from.ID)
	if from.Role != transport.RoleNode || node >= s.ring.nodes {
		node = MaxNodes // in no set
	}
	if !s.receive(node, m) && s.other != nil {
		s.other(from, m)
	}
}

func (s *Session) receive(node int, m transport.Message) (handled bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.silent &^= Only(node)
	switch m := m.(type) {
	case *wire.Reply:
		if m.Refusal != nil {
			s.silent |= Only(node)
		}
		s.vector = s.vector.Merge(m.Clock)
		if c := cmp.Or(s.reads[m.ID], s.writes[m.ID]); c != nil {
			c.onReply(node, m)
			s.retire(c)
		} else if asker := s.questions[m.ID]; len(asker) < cap(asker) {
			asker <- m
		}
	case *wire.Synced:
		for _, id := range m.IDs {
			if c := s.writes[id]; c != nil && c.asked.Has(node) {
				c.synced |= Only(node)
				if len(c.part(node).request.Reads) == 0 {
					c.applied |= Only(node) // even if the reply was lost
				}
				c.check()
				s.retire(c)
			}
		}
	default:
		return false
	}
	return true
}

// retire forgets c if nothing more is to come of it.
func (s *Session) retire(c *Call) {
	if !c.over {
		return
	}
	delete(s.reads, c.id)
	if c.everywhere() || c.err != nil {
		delete(s.writes, c.id)
		if len(s.writes) == 0 && s.drained != nil {
			close(s.drained)
			s.drained = nil
		}
	}
}

// start sends request, each key to the nodes that choose picks from its replicas.
func (s *Session) start(request wire.Request, need int, onDisk bool, choose func(replicas Set) Set) *Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastID++
	request.ID, request.Epoch, request.Clock = s.lastID, s.epoch, s.vector
	c := &Call{session: s, id: s.lastID, need: need, onDisk: onDisk, unread: s.unread, reads: len(request.Reads) > 0, done: make(chan struct{})}
	c.split(&request, s.n == s.ring.nodes, func(key string) Set { return choose(s.ring.Replicas(key, s.n) &^ s.absent) })
	if request.Writes() {
		s.writes[c.id], c.sent = c, time.Now()
	} else {
		s.reads[c.id] = c
	}
	for _, p := range c.parts {
		s.Link.Send(transport.Node(p.node), p.request)
	}
	c.check() // a request for no keys is answered already
	s.retire(c)
	return c
}

func everyReplica(replicas Set) Set { return replicas }

// pick returns the n nearest of replicas, avoiding the silent if it can.
func (s *Session) pick(replicas Set, n int) (picked Set) {
	for _, pool := range [...]Set{replicas &^ s.unread &^ s.silent, replicas &^ s.unread & s.silent} {
		for _, node := range s.nearest {
			if pool.Has(node) && picked.Len() < n {
				picked |= Only(node)
			}
		}
	}
	return picked
}

// Read reads keys from r replicas each. It asks the nearest, and after a timeout
// asks all. For reader, see wire.Request.
func (s *Session) Read(ctx context.Context, keys []string, r int, reader hlc.Origin) (*Result, error) {
	request := wire.Request{Reads: keys, Reader: reader}
	result, err := s.start(request, r, false, func(replicas Set) Set { return s.pick(replicas, r) }).await(ctx, s.timeout)
	if err != nil && ctx.Err() == nil {
		result, err = s.start(request, r, false, everyReplica).await(ctx, s.timeout)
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
	round := s.timeout
	if c.onDisk {
		round = s.diskTimeout
	}
	result, err := c.await(ctx, round)
	if errors.Is(err, ErrUnavailable) {
		s.mu.Lock()
		s.resend(c, c.asked)
		s.mu.Unlock()
		result, err = c.await(ctx, round)
	}
	if errors.Is(err, ErrUnavailable) && c.reads { // whoever still wants the answer asks afresh
		s.mu.Lock()
		c.finish(err)
		s.retire(c)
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
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.reads, c.id)
	if err == nil {
		missing := c.asked &^ c.applied
		s.silent |= missing
		err = fmt.Errorf("%w: %d needed, and nodes %v were silent for %v", ErrUnavailable, c.need, slices.Collect(missing.All()), timeout)
	}
	return nil, err
}

// resend repeats c to those among nodes that have not finished with it, and says which they were.
func (s *Session) resend(c *Call, nodes Set) (asked Set) {
	asked = nodes & c.asked &^ (c.synced & c.applied) &^ s.absent
	for node := range asked.All() {
		c.sent = time.Now()
		s.Link.Send(transport.Node(node), c.part(node).request)
	}
	return asked
}

// resendLoop hands writes to the replicas that missed them, as soon as those are back.
func (s *Session) resendLoop() {
	ticker := time.NewTicker(max(s.timeout/2, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-s.closed:
			return
		case <-ticker.C:
		}
		s.mu.Lock()
		var overdue, probed Set
		for _, c := range s.writes {
			if time.Since(c.sent) >= s.timeout {
				asked := s.resend(c, ^probed)
				overdue, probed = overdue|asked, probed|asked&s.silent // one is enough to find out
			}
		}
		s.silent |= overdue
		s.mu.Unlock()
	}
}

// MajorityTime returns how long a majority has lately taken to apply a write.
func (s *Session) MajorityTime() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.majority
}

// Backlog returns the number of writes that some replica has yet to sync.
func (s *Session) Backlog() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.writes)
}

// Shed stops resending the writes that have been acknowledged. A replica that lacks them gets them
// by repair instead.
func (s *Session) Shed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.writes, func(_ uint64, c *Call) bool { return c.over })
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
	select {
	case <-drained:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(2 * s.timeout):
		return fmt.Errorf("%w: %d writes have not reached every replica", ErrUnavailable, s.Backlog())
	}
}

// Broadcast sends m to every node, once.
func (s *Session) Broadcast(m transport.Message) {
	for _, node := range s.nearest {
		s.Link.Send(transport.Node(node), m)
	}
}

// Close ends the session at once. It is called once.
func (s *Session) Close() {
	close(s.closed)
	s.resends.Wait()
	s.Link.Close()
}
