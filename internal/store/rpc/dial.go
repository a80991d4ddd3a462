package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

const (
	firstRetry, slowestRetry = 20 * time.Millisecond, 250 * time.Millisecond
	// TCP, TLS, HTTP/2 and the hellos take four round trips, each of which may be a second.
	helloTimeout = 6 * time.Second
	// A client starts without a server that is this much slower to answer than the first, and catches
	// up with it later. Only for a majority and a coordinator does it wait as long as they may take.
	stragglerTimeout = 500 * time.Millisecond
	flushTimeout     = 500 * time.Millisecond
)

// Dial connects a process of clients. It fails if no server answers, and otherwise keeps trying the rest.
func Dial(ctx context.Context, cfg Config) (*Net, error) {
	cfg.Self = Client
	n, servers := newNet(cfg), cfg.Servers()
	type try struct {
		server Peer
		answer hello
		err    error
	}
	tried := make(chan try, len(servers))
	for _, server := range servers {
		var first sync.Once
		n.dialers.Go(func() {
			n.keepDialing(server, cfg.Address(server), func(answer hello, err error) { first.Do(func() { tried <- try{server, answer, err} }) })
		})
	}
	n.dialers.Go(n.keepSearching)
	var (
		placements []datadir.Placement
		members    []*wire.Membership
		failure    error
		answered   = map[transport.Role]int{}
		enough     <-chan time.Time // nil until enough have answered
	)
	for waiting := len(servers); waiting > 0; waiting-- {
		select {
		case t := <-tried:
			if t.answer.Layout != nil {
				placements = append(placements, t.answer.Layout.Placement)
			}
			if t.err == nil {
				answered[t.server.Role]++
				members = append(members, t.answer.Membership)
			} else if t.server == servers[0] {
				failure = t.err
			}
			if enough == nil && answered[transport.RoleCoordinator] > 0 && answered[transport.RoleNode] > (len(cfg.Nodes)-cfg.Removed.Len())/2 {
				enough = time.After(stragglerTimeout)
			}
		case <-enough:
			waiting = 0
		case <-ctx.Done():
			n.Close()
			return nil, context.Cause(ctx)
		}
	}
	if len(answered) == 0 {
		n.Close()
		return nil, fmt.Errorf("no server of cluster %q answers; %v at %w", cfg.Name, servers[0], failure)
	}
	if cfg.Placement = commonest(placements); !slices.Equal(cfg.Placement, *n.placement.Load()) {
		n.Close() // the first to answer was the odd one out
		return Dial(ctx, cfg)
	}
	n.weave(cfg.Placement)
	for _, m := range members {
		n.fabric.Learn(m)
	}
	return n, nil
}

func commonest(placements []datadir.Placement) datadir.Placement {
	votes := map[string]int{}
	for _, p := range placements {
		votes[fmt.Sprint(p)]++
	}
	return slices.MaxFunc(placements, func(a, b datadir.Placement) int { return votes[fmt.Sprint(a)] - votes[fmt.Sprint(b)] })
}

// join calls server, and hangs up unless it places keys as the first to answer did. The servers refuse each other in
// that case, but not a client that came to learn the placement.
func (n *Net) join(ctx context.Context, server Peer, address string) (*call, hello, error) {
	c, err := n.cfg.call(ctx, server, address)
	if err != nil {
		return nil, hello{}, err
	}
	layout := n.cfg.Layout
	n.placement.CompareAndSwap(nil, &c.answer.Layout.Placement)
	layout.Placement = *n.placement.Load()
	if err := c.answer.agrees(&layout); err != nil {
		c.hangUp()
		return nil, c.answer, plain(address, err)
	}
	return c, c.answer, nil
}

// PlacementOfOthers returns the placement that some running server of the cluster has, or nil.
func (cfg Config) PlacementOfOthers(ctx context.Context) (placement datadir.Placement) {
	ctx, found := context.WithCancel(ctx)
	defer found()
	self := cfg.Self
	cfg.Self, cfg.Placement = Client, nil
	var asking sync.WaitGroup
	var first sync.Once
	for _, server := range slices.DeleteFunc(cfg.Servers(), func(p Peer) bool { return p == self }) {
		asking.Go(func() {
			if c, err := cfg.call(ctx, server, cfg.Address(server)); err == nil {
				c.hangUp()
				first.Do(func() { placement = c.answer.Layout.Placement })
				found()
			}
		})
	}
	asking.Wait()
	return placement
}

// dialAdded has a process of clients reach the nodes that were added after its file was copied, or after it started.
func (n *Net) dialAdded(ring *quorum.Ring) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for node := range (ring.Written() &^ n.dialled).All() {
		server, address := Peer{transport.RoleNode, node}, ring.Membership.Nodes[node].Address
		if n.dialled |= quorum.Only(node); n.cfg.Has(server) || n.closing.Err() != nil {
			continue
		}
		if err := n.cfg.checkLearnt(address); err != nil {
			n.cfg.Logger.Warn("not connected", "peer", server.String(), "error", err)
			continue
		}
		n.dialers.Go(func() { n.keepDialing(server, address, func(hello, error) {}) })
	}
}

func (n *Net) hasLeft(server Peer) bool {
	return server.Role == transport.RoleNode && n.woven.Load() && n.fabric.Membership().Left(server.ID)
}

// keepDialing keeps a stream open to server for as long as that is a member, and tells how each try went.
// It dials the original address until the server is found at another.
func (n *Net) keepDialing(server Peer, original string, tried func(hello, error)) {
	log, complaint := n.cfg.Logger.With("peer", server.String()), ""
	for wait := firstRetry; !n.hasLeft(server); wait = min(2*wait, slowestRetry) {
		ctx, interrupt := context.WithCancelCause(n.closing)
		address := n.book.beginCall(server, original, interrupt)
		c, answer, err := n.join(ctx, server, address)
		if err == nil {
			s := newStream(c, server)
			s.address = answer.address()
			if n.attach(s); n.woven.Load() {
				n.fabric.Learn(answer.Membership)
			}
			n.shareRevocations()
			tried(answer, nil)
			log.Info("connected")
			err, complaint, wait = plain(address, n.converse(ctx, c, s)), "", firstRetry
			n.detach(s)
		}
		interrupt(nil)
		if errors.Is(err, wire.ErrDenied) && n.woven.Load() {
			n.fabric.Ban(err)
		}
		if errors.Is(context.Cause(ctx), errMoved) {
			continue
		}
		if tried(answer, err); err.Error() != complaint && n.closing.Err() == nil {
			complaint = err.Error()
			log.Warn("not connected", "error", complaint)
		}
		select {
		case <-n.closing.Done():
			return
		case <-time.After(wait):
		}
	}
}

// converse runs a stream until it fails, and says why. When ctx ends, the server is given
// a moment to read to the end, so that a client's last words are not lost.
func (n *Net) converse(ctx context.Context, c *call, s *stream) error {
	ctx, stop := context.WithCancel(ctx)
	var writing sync.WaitGroup
	writing.Go(func() {
		if s.write(ctx) == nil {
			_ = c.CloseSend() // it never fails
		}
	})
	spare := context.AfterFunc(ctx, func() { time.AfterFunc(flushTimeout, c.hangUp) })
	err := n.read(s)
	spare()
	stop()
	c.hangUp()
	writing.Wait()
	return err
}

// A call is a stream on a connection of its own, so that gRPC's pace of reconnecting plays no part.
type call struct {
	grpc.ClientStream
	conn   *grpc.ClientConn
	answer hello
}

func (c *call) hangUp() { _ = c.conn.Close() } // it fails only if repeated

// greet opens a stream and exchanges hellos, which is all that ctx limits.
func greet(ctx context.Context, address string, tls *Credentials, h hello) (*call, error) {
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(tls.transport()), grpc.WithNoProxy(), grpc.WithDisableRetry(),
		grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingEvery, Timeout: pingTimeout}))
	if err != nil {
		return nil, plain(address, err)
	}
	c := &call{conn: conn}
	ctx, cancel := context.WithTimeoutCause(ctx, helloTimeout, fmt.Errorf("no answer in %v", helloTimeout))
	defer cancel()
	spare := context.AfterFunc(ctx, c.hangUp)
	c.ClientStream, err = conn.NewStream(context.Background(), &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, "/"+service+"/"+method,
		grpc.CallContentSubtype(frameCodec{}.Name()), grpc.MaxCallRecvMsgSize(maxFrame))
	if err == nil {
		if err = h.send(c); err == nil || errors.Is(err, io.EOF) { // the reason comes with the answer
			c.answer, err = receiveHello(c)
		}
	}
	if !spare() {
		err = context.Cause(ctx)
	}
	if err == nil {
		tls.learn(c.answer.Revoked)
		return c, nil
	}
	c.hangUp()
	if err = plain(address, err); tls == nil && strings.Contains(err.Error(), "error reading server preface") {
		return nil, fmt.Errorf("%s hung up on plain text; if the cluster uses TLS, name its certificates (TLSDir, or tls = true in its file)", address)
	}
	return nil, err
}

// call opens a stream to server, and makes sure of who answers.
func (cfg *Config) call(ctx context.Context, server Peer, address string) (*call, error) {
	return cfg.exchangeHellos(ctx, server, address, &server)
}

// exchangeHellos makes sure that server is at address. See hello.StreamTo for streamTo.
func (cfg *Config) exchangeHellos(ctx context.Context, server Peer, address string, streamTo *Peer) (*call, error) {
	c, err := greet(ctx, address, cfg.TLS, hello{Version: Version, From: cfg.Self, StreamTo: streamTo, Layout: &cfg.Layout, Revoked: cfg.TLS.revoked().list()})
	if err != nil {
		return nil, err
	}
	if c.answer.From != server {
		err = fmt.Errorf("it is %v, not %v", c.answer.From, server)
	}
	if err := cmp.Or(c.answer.agrees(&cfg.Layout), err); err != nil {
		c.hangUp()
		return nil, plain(address, err)
	}
	return c, nil
}

// Learn asks the server at address for the layout of its cluster. The caller must check it.
func Learn(ctx context.Context, address string, tls *Credentials) (Layout, error) {
	c, err := greet(ctx, address, tls, hello{Version: Version, From: Client})
	if err != nil {
		return Layout{}, err
	}
	c.hangUp()
	return *cmp.Or(c.answer.Layout, &Layout{}), nil
}

// Probe asks a server's health service whether it serves. A standby does not, nor one that is starting.
func Probe(ctx context.Context, cfg Config, server Peer) (serving bool, _ error) {
	cfg.Self = Client
	c, err := cfg.call(ctx, server, cfg.Address(server))
	if err != nil {
		return false, err
	}
	defer c.hangUp()
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	answer, err := healthpb.NewHealthClient(c.conn).Check(ctx, &healthpb.HealthCheckRequest{})
	if err != nil {
		return false, plain(cfg.Address(server), err)
	}
	return answer.GetStatus() == healthpb.HealthCheckResponse_SERVING, nil
}

// plain names the address, and leaves out the layers that gRPC wraps a cause in.
func plain(address string, err error) error {
	cause := status.Convert(err).Message()
	if inner := wrapping.FindStringSubmatch(cause); inner != nil {
		cause = inner[1]
	}
	if status.Code(err) == codes.PermissionDenied {
		return fmt.Errorf("%s: %w: %s", address, wire.ErrDenied, cause)
	}
	return fmt.Errorf("%s: %s", address, cause)
}

var wrapping = regexp.MustCompile(`^connection error: desc = "(?:transport: )?(?:Error while dialing: )?(?:dial tcp \S+ )?(?:connect: )?(.*)"$`)
