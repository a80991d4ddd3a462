package quorum

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

var (
	// ErrUnavailable reports that too few replicas answered in two rounds.
	ErrUnavailable = errors.New("too few replicas answered")
	// ErrStale ends the calls of an epoch that is over.
	ErrStale = errors.New("the epoch has ended")
	// ErrClosed reports the use of a closed client.
	ErrClosed = errors.New("the client is closed")
)

// Config describes a session.
type Config struct {
	// Region is where the client is. Zero means where its process is.
	Region int
	// N is the number of replicas of each key. Zero means the cluster's default.
	N int
	// Timeout is the length of one round. Zero suits the network.
	Timeout time.Duration
	// Patient is for callers that will not try again. With the default timeout, it makes
	// every second round long enough to outlast a stall.
	Patient bool
	// Persistent is for callers that would try again for ever. A read then has many second rounds, so
	// that an answer counts however long it takes to arrive.
	Persistent bool
	// Detours is for callers that others wait for. See wire.Detour.
	Detours bool
}

// stall is how long a busy disk or machine may hold up a node that is well.
const stall = 2 * time.Second

// A Session is one client's connection to the store. It is safe for concurrent
// use. It sends each write again until every replica has it on disk.
type Session struct {
	// Link is the client's place on the net, and Clock its hybrid logical clock.
	Link  transport.Link
	Clock *hlc.Clock

	addr             transport.Addr
	contact          *contact
	cfg              Config
	fabric           *Fabric
	meter            *distance.Meter
	n                int
	region, rotation int
	other            transport.Handler
	closed           chan struct{}
	resends          sync.WaitGroup

	mu             sync.Mutex
	ring           *Ring
	surveyed       *distance.Survey
	order          []int // of the nodes, by that survey; see nearest
	epoch          wire.Epoch
	rosters        uint64 // the version of the next two
	absent, unread Set
	lastID         uint64
	vector         hlc.Vector       // all that the nodes' replies have told
	reads          map[uint64]*Call // unanswered
	writes         map[uint64]*Call // not yet on every replica's disk
	questions      map[uint64]chan<- *wire.Reply
	drained        chan struct{}     // if not nil, closed when writes becomes empty
	silent         Set               // nodes that let a round pass, and have not spoken since
	everywhere     []hlc.Stamp       // for the next plain write; see wire.Request
	probed         map[int]time.Time // when each node was last sent a probe
}

// Connect opens a session. Messages that are not the session's own business go to
// other, which may be nil.
func (f *Fabric) Connect(cfg Config, other transport.Handler) *Session {
	region := cmp.Or(cfg.Region, f.Home())
	addr := f.Net.NewClient(region)
	if f.opened != nil {
		f.opened(addr)
	}
	s := &Session{
		Link:      f.Net.Listen(addr),
		cfg:       cfg,
		addr:      addr,
		fabric:    f,
		ring:      f.Ring(),
		meter:     f.Meter(region),
		n:         cmp.Or(cfg.N, f.Replicas),
		region:    region,
		rotation:  int(addr.ID % MaxNodes),
		other:     other,
		closed:    make(chan struct{}),
		reads:     map[uint64]*Call{},
		writes:    map[uint64]*Call{},
		questions: map[uint64]chan<- *wire.Reply{},
		probed:    map[int]time.Time{},
		contact:   f.contacts.in(region),
	}
	s.Clock = hlc.New(hlc.Config{Source: s.Link.Now})
	s.Link.Serve(s.handle)
	s.resends.Go(s.resendLoop)
	return s
}

// round returns how long to wait for an answer just now.
func (s *Session) round() time.Duration { return cmp.Or(s.cfg.Timeout, s.Timing().RetryTimeout()) }

// diskRound is the round of a call that waits for an fsync.
func (s *Session) diskRound() time.Duration { return cmp.Or(s.cfg.Timeout, s.round()+stall) }

// lastRound is the second round of any other.
func (s *Session) lastRound() time.Duration {
	if s.cfg.Patient {
		return s.diskRound()
	}
	return s.round()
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
			c.applied, c.synced = c.asked, c.asked
		}
	}
	s.epoch, s.rosters, s.absent, s.unread = epoch, r.Version, Set(r.Absent), Set(r.Unread)
	for _, c := range s.writes {
		if !c.reads { // a node that has caught up has what it acknowledged meanwhile
			c.unread &= s.unread
			c.check()
		}
		s.forgetIfDone(c)
	}
}

func (s *Session) handle(from transport.Addr, m transport.Message) {
	node := MaxNodes // in no set
	inOrder := true  // false for an answer that took a detour, and so may have overtaken others on a link that works
	if d, ok := m.(*wire.Detour); ok && from == transport.Coordinator {
		node, from, m = d.Node, transport.Node(d.Node), d.Message
		inOrder = s.seemsCut(node)
		s.contact[node].detoured.Store(inOrder)
	} else if from.Role == transport.RoleNode {
		node = int(from.ID)
		s.noteContact(node, m)
	}
	if !s.receive(node, m, inOrder) && s.other != nil {
		s.other(from, m)
	}
}

func (s *Session) receive(node int, m transport.Message, inOrder bool) (handled bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.silent &^= Only(node)
	switch m := m.(type) {
	case *wire.Reply:
		if m.ID == 0 {
			return false // it answers what was sent on the link directly
		}
		if m.Refusal != nil {
			s.silent |= Only(node)
		}
		if s.vector = s.vector.Merge(m.Clock); m.Standing != nil {
			s.learn(m.Standing.Membership)
		}
		if isProbe(m.ID) && inOrder {
			s.onProbeReply(node, m)
		} else if c := cmp.Or(s.reads[m.ID], s.writes[m.ID]); c != nil {
			c.onReply(node, m)
			s.forgetIfDone(c)
		} else if asker := s.questions[m.ID]; len(asker) < cap(asker) {
			asker <- m
		}
	case *wire.Synced:
		for _, id := range m.IDs {
			if isProbe(id) && inOrder {
				s.onProbeSynced(node, id)
			} else if c := s.writes[id]; c != nil && c.asked.Has(node) {
				c.synced |= Only(node)
				if len(c.part(node).request.Reads) == 0 && !c.conditional {
					c.applied |= Only(node) // even if the reply was lost
				}
				c.check()
				s.forgetIfDone(c)
			}
		}
	case *wire.Membership:
		s.learn(m)
	default:
		return false
	}
	return true
}

// Ring returns the one that the session goes by just now.
func (s *Session) Ring() *Ring { return s.Learn(nil) }

// Learn has the session and its process go by m, unless they know better, and returns the ring.
func (s *Session) Learn(m *wire.Membership) *Ring {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.learn(m)
	return s.ring
}

func (s *Session) learn(m *wire.Membership) {
	s.fabric.Learn(m)
	ring := s.fabric.Ring()
	if ring == s.ring {
		return
	}
	s.ring, s.surveyed = ring, nil
	for _, c := range slices.AppendSeq(slices.Collect(maps.Values(s.reads)), maps.Values(s.writes)) {
		if c.request.Epoch != 0 {
			continue // its epoch has ended
		}
		delete(s.reads, c.id)
		delete(s.writes, c.id)
		if !c.over { // or else the nodes pass its writes on themselves
			s.launch(c)
		}
	}
	s.noteDrained()
}

func (s *Session) noteDrained() {
	if len(s.writes) == 0 && s.drained != nil {
		close(s.drained)
		s.drained = nil
	}
}

// forgetIfDone forgets c if nothing more is to come of it.
func (s *Session) forgetIfDone(c *Call) {
	if !c.over {
		return
	}
	delete(s.reads, c.id)
	if c.everywhere() || c.err != nil {
		s.noteEverywhere(c)
		delete(s.writes, c.id)
		s.noteDrained()
	}
}

// noteEverywhere has the session's next plain write tell the nodes if every replica has c's.
func (s *Session) noteEverywhere(c *Call) {
	const mostStamps = 1024
	if s.writes[c.id] != c || !c.plain() || c.err != nil || c.refused != 0 || c.asked != c.synced || s.n != s.fabric.Replicas {
		return
	}
	stamp := c.request.Final[0].Version.Stamp // the others are only those of an import's concurrent versions
	if len(s.everywhere) < mostStamps {
		s.everywhere = append(s.everywhere, stamp)
	}
}

// CatchingUp reports whether some node takes writes, and lacks earlier ones.
func (s *Session) CatchingUp() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unread&^s.absent != 0 || s.ring.Membership.Copying
}

// Broadcast sends m to every node, once.
func (s *Session) Broadcast(m transport.Message) {
	for node := range s.Ring().Written().All() {
		s.Link.Send(transport.Node(node), m)
	}
}

// Close ends the session at once. It is called once.
func (s *Session) Close() {
	close(s.closed)
	s.resends.Wait()
	s.Link.Close()
}
