package transport

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// Memory is a Net within one operating-system process.
type Memory struct {
	delays  Delays
	servers Map
	seed    uint64
	clients atomic.Uint64
	fault   atomic.Pointer[Fault]
	wrong   atomic.Pointer[func(Addr) time.Duration]

	mu    sync.RWMutex
	boxes map[Addr]*mailbox
}

// A Fault decides the fate of a message, for tests: it returns an extra delay
// for each copy to deliver, so none drops it. Delayed copies can be overtaken.
type Fault func(from, to Addr, m Message) []time.Duration

// NewMemory returns a net whose jitter and skew follow from seed.
func NewMemory(delays Delays, servers Map, seed uint64) *Memory {
	return &Memory{delays: delays, servers: servers, seed: seed, boxes: map[Addr]*mailbox{}}
}

// SetFault puts every later message through f.
func (n *Memory) SetFault(f Fault) { n.fault.Store(&f) }

// SetClocks adds what wrong returns to each reading of a process's clock, for tests.
func (n *Memory) SetClocks(wrong func(Addr) time.Duration) { n.wrong.Store(&wrong) }

// NewClient implements Net.
func (n *Memory) NewClient(region int) Addr {
	return Addr{RoleClient, uint8(region), n.clients.Add(1)}
}

// Listen implements Net.
func (n *Memory) Listen(addr Addr) Link {
	l := &memoryLink{net: n, addr: addr, box: newMailbox(), rand: rand.New(rand.NewPCG(n.seed, addr.ID<<8|uint64(addr.Role)))}
	l.skew = l.upTo(n.delays.Skew) - n.delays.Skew/2
	n.mu.Lock()
	defer n.mu.Unlock()
	n.boxes[addr] = l.box
	return l
}

type memoryLink struct {
	net  *Memory
	addr Addr
	box  *mailbox
	skew time.Duration

	mu   sync.Mutex
	rand *rand.Rand
}

func (l *memoryLink) upTo(limit time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Duration(l.rand.Int64N(int64(limit)))
}

func (l *memoryLink) Serve(h Handler) { l.box.serve(h) }

func (l *memoryLink) Holds(sender Addr) bool { return l.box.holds(sender) }

func (l *memoryLink) Now() time.Time {
	if wrong := l.net.wrong.Load(); wrong != nil {
		return time.Now().Add(l.skew + (*wrong)(l.addr))
	}
	return time.Now().Add(l.skew)
}

func (l *memoryLink) Send(to Addr, m Message) {
	n := l.net
	n.mu.RLock()
	box := n.boxes[to]
	n.mu.RUnlock()
	if box == nil {
		return
	}
	extras := []time.Duration{0}
	if fault := n.fault.Load(); fault != nil && *fault != nil {
		extras = (*fault)(l.addr, to, m)
	}
	for _, extra := range extras {
		post := letter{from: l.addr, msg: m, stray: extra > 0}
		if delay := n.delays.OneWay(n.servers.RegionOf(l.addr), n.servers.RegionOf(to)) + l.upTo(n.delays.Jitter) + extra; delay > 0 {
			post.due = time.Now().Add(delay)
		}
		box.post(post)
	}
}

func (l *memoryLink) Close() {
	l.net.mu.Lock()
	if l.net.boxes[l.addr] == l.box {
		delete(l.net.boxes, l.addr)
	}
	l.net.mu.Unlock()
	l.box.close()
}
