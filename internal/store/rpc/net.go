package rpc

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/detector"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Config describes one process's end of a cluster.
type Config struct {
	Layout
	Self Peer
	// TLS is nil for plain text.
	TLS *Credentials
	// Revocations, if set, is the file in which a server keeps the revocations that it has learnt.
	Revocations string
	// Listen is where a server listens, if not at its address.
	Listen string
	// ClientNetwork has the delays that a process of clients adds to its links, in both directions. If it has no
	// regions, the process adds none.
	ClientNetwork transport.Delays
	// Formats are those of the protocols that it speaks beside the store's.
	Formats wire.Formats
	Logger  *slog.Logger
}

// A Net is one process's end of a cluster.
type Net struct {
	cfg Config
	// added has the delays that this process applies. A server delays only what it gets from others.
	added   transport.Delays
	where   transport.Map
	fabric  *quorum.Fabric
	woven   atomic.Bool     // fabric is set
	outbox  transport.Inbox // of parcels
	formats atomic.Pointer[wire.Formats]

	server *grpc.Server // nil in a process of clients
	health *health.Server

	closing   context.Context
	cancel    context.CancelFunc
	dialers   sync.WaitGroup
	placement atomic.Pointer[datadir.Placement] // of the first server that answered a call
	book      addressBook

	sharing sync.Mutex  // guards shared and unsaved; taken before mu
	shared  revocations // those that have been logged and passed on
	unsaved bool        // the last write of their file failed

	mu      sync.RWMutex
	boxes   map[transport.Addr]transport.Inbox
	streams map[*stream]struct{} // all that are attached, to clients too
	servers map[Peer]*stream
	dialled quorum.Set // the nodes that only the membership has told of
	// Nobody says when a client has gone, so its route is dropped after two generations of silence.
	routes, oldRoutes map[transport.Addr]*stream
}

const routesPerGeneration = 1 << 18

func newNet(cfg Config) *Net {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	n := &Net{
		cfg: cfg, added: cfg.Network, where: cfg.Map(cfg.ClientNetwork), outbox: transport.NewInbox(),
		boxes: map[transport.Addr]transport.Inbox{}, servers: map[Peer]*stream{}, routes: map[transport.Addr]*stream{},
		streams: map[*stream]struct{}{},
	}
	if cfg.Self == Client {
		n.added = cfg.ClientNetwork
	}
	n.Speak(cfg.Formats)
	n.closing, n.cancel = context.WithCancel(context.Background())
	n.outbox.Serve(func(_ transport.Addr, m transport.Message) { n.route(m.(*parcel).envelope) })
	return n
}

// Speak replaces Config.Formats.
func (n *Net) Speak(formats wire.Formats) {
	n.formats.Store(new(wire.Join(wire.NodeFormats(), detector.Formats(), formats)))
}

// Fabric returns what it takes to reach the cluster through n.
func (n *Net) Fabric() *quorum.Fabric { return n.fabric }

// weave makes the fabric, once the placement is known.
func (n *Net) weave(placement datadir.Placement) {
	f := quorum.NewFabric(n, n.where, placement.Or(n.cfg.Founders()), n.cfg.Replicas)
	f.MaxMessage = maxMessage
	if n.cfg.Self != Client {
		f.Host = hostOf(n.cfg.Address(n.cfg.Self))
	}
	switch f.R, f.W = n.cfg.R, n.cfg.W; n.cfg.Self.Role {
	case transport.RoleNode:
		id := n.cfg.Self.ID
		f.Region = &n.where.Nodes[id]
		f.Self = wire.Member{Zone: *f.Region, Added: id >= n.cfg.Founders(), Address: n.cfg.Nodes[id], Region: n.where.Regions[*f.Region]}
	case transport.RoleCoordinator:
		f.Region = &n.where.Coordinators[n.cfg.Self.ID]
	default:
		f.Simulated, f.OnMembership = n.added.RoundTrip != nil, n.dialAdded
	}
	n.fabric = f
	n.woven.Store(true)
}

// NewClient implements transport.Net.
func (n *Net) NewClient(region int) transport.Addr {
	return transport.Addr{Role: transport.RoleClient, Region: uint8(region), ID: rand.Uint64() >> 1}
}

// Listen implements transport.Net. A server is healthy while its own mailbox is open.
func (n *Net) Listen(addr transport.Addr) transport.Link {
	l := &link{Inbox: transport.NewInbox(), net: n, addr: addr, skew: upTo(n.added.Skew) - n.added.Skew/2}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.boxes[addr] = l.Inbox; addr.Role != transport.RoleClient {
		n.setServing(true)
	}
	return l
}

// Close ends the streams, after a short wait for what has been sent to leave.
func (n *Net) Close() {
	if n.fabric != nil {
		n.fabric.Close()
	}
	for room := n.outbox.Over(0); room != nil; room = n.outbox.Over(0) {
		<-room
	}
	n.outbox.Close()
	n.mu.Lock() // so that no dialer starts now
	n.cancel()
	n.mu.Unlock()
	n.dialers.Wait()
	if n.server != nil {
		n.server.Stop()
	}
}

func upTo(limit time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	return rand.N(limit)
}

func (n *Net) delay(e envelope) time.Duration {
	return n.added.OneWay(n.where.RegionOf(e.from), n.where.RegionOf(e.to)) + upTo(n.added.Jitter)
}

// route hands e to a mailbox here, or to the streams that lead to it.
func (n *Net) route(e envelope) {
	var room [4]*stream
	streams := room[:0]
	n.mu.RLock()
	box, here := n.boxes[e.to]
	switch e.to.Role {
	case transport.RoleNode:
		streams = append(streams, n.servers[Peer{e.to.Role, int(e.to.ID)}])
	case transport.RoleCoordinator: // only the leader has a mailbox
		for id := range n.cfg.Coordinators {
			streams = append(streams, n.servers[Peer{e.to.Role, id}])
		}
	default:
		streams = append(streams, cmp.Or(n.routes[e.to], n.oldRoutes[e.to]))
	}
	n.mu.RUnlock()
	if here {
		box.Post(e.from, e.msg, 0, 0)
		return
	}
	for _, s := range streams {
		if s != nil && !s.enqueue(*n.formats.Load(), e) {
			n.cfg.Logger.Warn("a message is too large to send", "to", e.to, "kind", e.msg.Kind())
		}
	}
}

// deliver posts what came on s, and waits while that leaves the mailbox too full.
func (n *Net) deliver(ctx context.Context, s *stream, e envelope, size int) {
	n.mu.RLock()
	box, here := n.boxes[e.to]
	routed := e.from.Role != transport.RoleClient || n.routes[e.from] == s
	n.mu.RUnlock()
	if !here {
		return
	}
	if !routed {
		n.learnRoute(e.from, s)
	}
	var delay time.Duration
	if s.peer != Client {
		delay = n.delay(e)
	}
	const maxWaiting, overhead = 32 << 20, 256
	box.Post(e.from, e.msg, size+overhead, delay)
	for room := box.Over(maxWaiting); room != nil; room = box.Over(maxWaiting) {
		select {
		case <-room:
		case <-ctx.Done():
			return
		}
	}
}

func (n *Net) learnRoute(client transport.Addr, s *stream) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.routes) >= routesPerGeneration {
		n.routes, n.oldRoutes = map[transport.Addr]*stream{}, n.routes
	}
	n.routes[client] = s
}

// attach starts routing to s.
func (n *Net) attach(s *stream) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.streams[s] = struct{}{}
	if s.peer != Client {
		n.servers[s.peer] = s
	}
	n.shareDirectory(s)
}

func (n *Net) detach(s *stream) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.streams, s)
	if n.servers[s.peer] == s {
		delete(n.servers, s.peer)
	}
	coordinator, leads := n.boxes[transport.Coordinator]
	through := func(client transport.Addr, other *stream) bool {
		if other == s && leads {
			coordinator.Post(client, &wire.Hangup{}, 0, 0)
		}
		return other == s
	}
	maps.DeleteFunc(n.routes, through)
	maps.DeleteFunc(n.oldRoutes, through)
}
