package rpc

import (
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// serveEcho starts the one node of a cluster, which answers each Status. It returns a client's config.
func serveEcho(t *testing.T, tls *Credentials) Config {
	// The coordinator's port stays ours, and hangs up on whoever dials it.
	free, coordinator := must(net.Listen("tcp", "127.0.0.1:0")), must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { coordinator.Close() })
	go func() {
		for c, err := coordinator.Accept(); err == nil; c, err = coordinator.Accept() {
			c.Close()
		}
	}()
	free.Close()
	layout := Layout{Name: "test", ID: "1", Replicas: 1, Nodes: []string{free.Addr().String()}, Coordinators: []string{coordinator.Addr().String()}}
	n := must(Serve(Config{Layout: layout, Self: node0, TLS: tls}))
	l := n.Listen(transport.Node(0))
	l.Serve(func(from transport.Addr, m transport.Message) { l.Send(from, &wire.Reply{ID: m.(*wire.Status).ID}) })
	t.Cleanup(func() { l.Close(); n.Close() })
	return Config{Layout: layout, Self: Client}
}

var node0 = Peer{transport.RoleNode, 0}

func echoes(t *testing.T, cfg Config) {
	t.Helper()
	n := must(Dial(t.Context(), cfg))
	defer n.Close()
	const count = 1000
	l, replies := n.Listen(n.NewClient(1)), make(chan uint64, count)
	defer l.Close()
	l.Serve(func(_ transport.Addr, m transport.Message) { replies <- m.(*wire.Reply).ID })
	for id := range uint64(count) {
		l.Send(transport.Node(0), &wire.Status{ID: id})
	}
	for id := range uint64(count) {
		if got := <-replies; got != id {
			t.Fatalf("reply %d came in place of %d", got, id)
		}
	}
}

func TestDelayedMessagesKeepTheirOrder(t *testing.T) {
	cfg := serveEcho(t, nil)
	cfg.ClientNetwork = transport.Delays{RoundTrip: [][]time.Duration{{0}}, Jitter: 5 * time.Millisecond}
	echoes(t, cfg)
}

func TestABadFrameEndsOnlyItsStream(t *testing.T) {
	cfg := serveEcho(t, nil)
	client, node := transport.Addr{Role: transport.RoleClient, ID: 1}, transport.Node(0)
	of := func(from transport.Addr, m transport.Message) frame {
		return frame(nil).append(wire.NodeFormats(), envelope{from, node, m})
	}
	for name, f := range map[string]frame{
		"cut short":          of(client, &wire.Status{})[:12],
		"unknown kind":       {3, 0, 1, 1, 0, 0, 0, 0, 0, 1, 99},
		"no such node":       of(transport.Node(9), &wire.Status{}),
		"posing as leader":   of(transport.Coordinator, &wire.Decision{}),
		"a client's verdict": of(client, &wire.Decision{}),
		"oversized":          make(frame, maxFrame+1),
	} {
		c := must(cfg.call(t.Context(), node0, cfg.Address(node0)))
		_ = c.SendMsg(&f) // the reason comes with the answer
		if err := c.RecvMsg(new(frame)); err == nil {
			t.Errorf("%s: the stream went on", name)
		}
		c.hangUp()
	}
	echoes(t, cfg)
}

func TestStrangersAreRefused(t *testing.T) {
	cfg := serveEcho(t, nil)
	for want, h := range map[string]hello{
		"cannot talk to":   {Version: Version + 1, From: Client, Layout: &cfg.Layout},
		"is not cluster":   {Version: Version, From: Client, Layout: &Layout{Name: "test", ID: "2"}},
		"has no node 5":    {Version: Version, From: Peer{transport.RoleNode, 5}, Layout: &cfg.Layout},
		"names no cluster": {Version: Version, From: node0, Layout: nil},
	} {
		if _, err := greet(t.Context(), cfg.Nodes[0], nil, h); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestMutualTLS(t *testing.T) {
	ours, theirs := filepath.Join(t.TempDir(), "tls"), filepath.Join(t.TempDir(), "tls")
	for _, dir := range []string{ours, theirs} {
		if err := MakeCredentials(dir); err != nil {
			t.Fatal(err)
		}
	}
	if mode := must(os.Stat(filepath.Join(ours, "server-key.pem"))).Mode(); mode != 0o600 {
		t.Errorf("a key has mode %v", mode)
	}
	cfg := serveEcho(t, must(LoadCredentials(ours, node0)))
	cfg.TLS = must(LoadCredentials(ours, Client))
	echoes(t, cfg)

	// Both trust the server, so that it is the server that refuses.
	bare, foreign := must(LoadCredentials(ours, Client)), must(LoadCredentials(theirs, Client))
	bare.dir, foreign.dir = "", "" // so that they stay as they are made here
	bare.current().Certificates, foreign.current().RootCAs = nil, bare.current().RootCAs
	for name, tls := range map[string]*Credentials{"plain text": nil, "no certificate": bare, "another cluster's": foreign} {
		if _, err := Learn(t.Context(), cfg.Nodes[0], tls); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	cfg.Self = Peer{transport.RoleCoordinator, 0}
	if _, err := cfg.call(t.Context(), node0, cfg.Address(node0)); err == nil {
		t.Error("a client's certificate passed for a server's")
	}
}

func TestAQueueIsBounded(t *testing.T) {
	s, big := newStream(nil, Client), envelope{msg: &wire.Request{Reads: []string{strings.Repeat("k", 1<<20)}}}
	for range 40 {
		s.enqueue(wire.NodeFormats(), big)
	}
	if len(s.queue) > maxQueued+2<<20 {
		t.Errorf("%d bytes are queued", len(s.queue))
	}
}

// A node whose directory is made anew while no other runs takes its placement from the file, which may have changed.
func TestAClientDoesWithoutAServerThatPlacesKeysOtherwise(t *testing.T) {
	layout, usual, odd := Layout{Name: "test", ID: "1", Replicas: 2}, []int{0, 1, 2, 0}, []int{0, 0, 1, 1}
	var free []net.Listener
	for range len(usual) + 1 {
		free = append(free, must(net.Listen("tcp", "127.0.0.1:0")))
		layout.Nodes = append(layout.Nodes, free[len(free)-1].Addr().String())
	}
	layout.Nodes, layout.Coordinators = layout.Nodes[:len(usual)], layout.Nodes[len(usual):]
	for i, server := range layout.Servers() {
		cfg := Config{Layout: layout, Self: server}
		if cfg.Placement = usual; server == node0 {
			cfg.Placement = odd
		}
		free[i].Close()
		defer must(Serve(cfg)).Close()
	}
	for range 30 { // for the servers answer in any order
		n := must(Dial(t.Context(), Config{Layout: layout}))
		n.mu.Lock()
		connected := n.servers[node0] != nil
		n.mu.Unlock()
		if n.Close(); connected || !reflect.DeepEqual(n.Fabric().Ring(), quorum.NewRing(wire.Founding(usual))) {
			t.Fatalf("it has the odd node's placement, or is connected to it (%v)", connected)
		}
	}
}
