package distance

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Unknown is the round trip to a server that has never answered.
const Unknown time.Duration = -1

// A Survey is what a meter knows at one moment. It is never changed.
type Survey struct {
	Timing
	// Nodes has each node's least round trip of late, or the last known if it has fallen Silent. One that has only just joined may be missing.
	Nodes  []time.Duration
	Silent []bool
}

// A Meter pings every node and the coordinator, for as long as it is open.
type Meter struct {
	link    transport.Link
	members Members
	began   time.Time
	survey  atomic.Pointer[Survey]
	changed chan struct{}
	stop    context.CancelFunc
	pinging sync.WaitGroup

	mu      sync.Mutex
	servers [coordinator + 1]server // the nodes by id, then the coordinator
}

const coordinator = wire.MaxNodes

// Members tell a meter whom to ping, and hear from it when the nodes know better.
type Members interface {
	Membership() *wire.Membership
	Learn(*wire.Membership)
}

// A server has its latest round trips, oldest first.
type server struct {
	trips []time.Duration
	heard time.Time
}

// A busy machine only ever adds to a round trip, so the least of several tells which server is nearer. Timeouts must
// follow what is usual, and soon, so they take the median of fewer.
const (
	remembered = 8
	recent     = 5
)

// Start measures from link, which the meter takes over.
func Start(link transport.Link, members Members) *Meter {
	m := &Meter{link: link, members: members, began: time.Now(), changed: make(chan struct{}, 1)}
	m.publish()
	link.Serve(m.handle)
	var ctx context.Context
	ctx, m.stop = context.WithCancel(context.Background())
	m.pinging.Go(func() { m.ping(ctx) })
	return m
}

// Survey returns the latest measurements.
func (m *Meter) Survey() *Survey { return m.survey.Load() }

// Await returns once so many nodes have answered, or after limit. It is for one caller at a time.
func (m *Meter) Await(ctx context.Context, nodes int, limit time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for ctx.Err() == nil && len(slices.DeleteFunc(slices.Clone(m.Survey().Nodes), func(d time.Duration) bool { return d == Unknown })) < nodes {
		select {
		case <-m.changed:
		case <-ctx.Done():
		}
	}
}

// Close stops the meter, and closes its link.
func (m *Meter) Close() {
	m.stop()
	m.pinging.Wait()
	m.link.Close()
}

// interval is the time between two pings of one server.
func (m *Meter) interval() time.Duration {
	return max(250*time.Millisecond, time.Duration(len(m.members.Membership().Nodes)+1)*20*time.Millisecond)
}

func (m *Meter) ping(ctx context.Context) {
	// The first few come quickly, as a process that is starting is a busy one.
	for wait := m.interval() / 16; ; wait = min(2*wait, m.interval()) {
		members := m.members.Membership()
		for node := range members.Nodes {
			if members.Has(node) {
				m.send(transport.Node(node), members)
			}
		}
		m.send(transport.Coordinator, members)
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		m.mu.Lock()
		m.publish()
		m.mu.Unlock()
	}
}

// server needs m.mu.
func (m *Meter) server(a transport.Addr) *server {
	if a.Role == transport.RoleNode {
		return &m.servers[a.ID]
	}
	return &m.servers[coordinator]
}

func (m *Meter) send(to transport.Addr, members *wire.Membership) {
	m.mu.Lock()
	least := m.server(to).least()
	m.mu.Unlock()
	m.link.Send(to, &wire.Ping{Sent: time.Since(m.began), Least: least, Membership: members.Version})
}

func (m *Meter) handle(from transport.Addr, message transport.Message) {
	if members, ok := message.(*wire.Membership); ok {
		m.members.Learn(members)
	}
	pong, ok := message.(*wire.Pong)
	if !ok {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.server(from)
	s.trips = append(s.trips[max(0, len(s.trips)+1-remembered):], min(max(time.Since(m.began)-pong.Sent, 0), Longest))
	s.heard = time.Now()
	m.publish()
}

// publish needs m.mu.
func (m *Meter) publish() {
	survey, members := &Survey{Timing: Timing{Farthest: m.servers[coordinator].usual()}}, m.members.Membership()
	nodes, nearest := m.servers[:len(members.Nodes)], Longest
	for node := range nodes {
		if !members.Has(node) {
			nodes[node] = server{}
		}
		survey.Farthest = max(survey.Farthest, nodes[node].usual())
	}
	for _, s := range nodes {
		silent := time.Since(s.heard) > survey.RetryTimeout()+2*m.interval()
		if survey.Nodes, survey.Silent = append(survey.Nodes, s.least()), append(survey.Silent, silent); !silent {
			nearest = min(nearest, s.usual())
		}
	}
	survey.Nearest, survey.Coordinator = min(nearest, survey.Farthest), max(0, m.servers[coordinator].least())
	m.survey.Store(survey)
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

func (s server) least() time.Duration {
	if len(s.trips) == 0 {
		return Unknown
	}
	return slices.Min(s.trips)
}

func (s server) usual() time.Duration {
	if len(s.trips) == 0 {
		return 0
	}
	latest := slices.Sorted(slices.Values(s.trips[max(0, len(s.trips)-recent):]))
	return latest[(len(latest)-1)/2]
}
