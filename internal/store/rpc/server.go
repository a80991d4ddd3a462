package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
)

const (
	service = "mulligan.Transport"
	method  = "Exchange"

	// A fixed window also turns off gRPC's probing of the bandwidth, which costs a ping for each frame.
	window = 16 << 20
	// An idle connection is pinged this often, which is the most that gRPC lets a client.
	pingEvery   = 10 * time.Second
	pingTimeout = 5 * time.Second
)

// Serve listens as the server cfg.Self, and keeps in touch with the others.
func Serve(cfg Config) (*Net, error) {
	listener, err := net.Listen("tcp", cmp.Or(cfg.Listen, cfg.Address(cfg.Self)))
	if err != nil {
		return nil, fmt.Errorf("%v: %w", cfg.Self, err)
	}
	n := newNet(cfg)
	if err := n.loadRevocations(); err != nil {
		n.Close()
		return nil, errors.Join(err, listener.Close())
	}
	n.serveOn(listener)
	return n, nil
}

func (n *Net) serveOn(listener net.Listener) {
	cfg := n.cfg
	n.weave(cfg.Placement)
	n.server, n.health = grpc.NewServer(
		grpc.Creds(cfg.TLS.transport()), grpc.MaxRecvMsgSize(maxFrame), grpc.MaxConcurrentStreams(16), grpc.WaitForHandlers(true),
		grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(window), grpc.ConnectionTimeout(helloTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingEvery, Timeout: pingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingEvery / 2}),
	), health.NewServer()
	n.setServing(false)
	healthpb.RegisterHealthServer(n.server, n.health)
	n.server.RegisterService(&grpc.ServiceDesc{ServiceName: service, Streams: []grpc.StreamDesc{
		{StreamName: method, Handler: n.accept, ServerStreams: true, ClientStreams: true},
	}}, nil)
	go func() {
		if err := n.server.Serve(listener); err != nil && n.closing.Err() == nil {
			n.cfg.Logger.Error("no longer listening", "error", err)
		}
	}()
	for _, server := range cfg.Servers() {
		if dials(cfg.Self, server) {
			n.dialers.Go(func() { n.keepDialing(server, cfg.Address(server), func(hello, error) {}) })
		}
	}
	n.dialers.Go(n.keepSearching)
}

func (n *Net) setServing(serving bool) {
	state := healthpb.HealthCheckResponse_NOT_SERVING
	if serving {
		state = healthpb.HealthCheckResponse_SERVING
	}
	n.health.SetServingStatus("", state)
}

// accept serves one stream that another process has opened.
func (n *Net) accept(_ any, p grpc.ServerStream) error {
	h, err := receiveHello(p)
	n.cfg.TLS.learn(h.Revoked)
	n.shareRevocations()
	who := callerOf(p.Context())
	if revoked := n.cfg.TLS.checkNotRevoked(who); revoked != nil {
		return revoked
	}
	learning := h.Layout == nil && h.From == Client
	if err == nil && !learning {
		err = h.agrees(&n.cfg.Layout)
	}
	if err == nil && h.From != Client && n.cfg.TLS != nil && !who.isServer {
		err = fmt.Errorf("%v needs a server's certificate", h.From)
	}
	if err != nil {
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	n.hear(listing{h.From, h.address()})
	err = hello{Version: Version, From: n.cfg.Self, Layout: &n.cfg.Layout, Membership: n.fabric.Membership(), Revoked: n.cfg.TLS.revoked().list()}.send(p)
	if err != nil || learning || h.StreamTo == nil || *h.StreamTo != n.cfg.Self {
		return err
	}
	s := newStream(p, h.From)
	s.address = h.address()
	if h.From == Client {
		s.caller, s.credentials = &who, n.cfg.TLS
	}
	n.attach(s)
	defer n.detach(s)
	// The writer is not waited for: it may be stuck in a send, which only our return ends.
	ctx, stop := context.WithCancel(p.Context())
	defer stop()
	go func() { _ = s.write(ctx) }() // if the pipe fails, the reader hears of it too
	if err := n.read(s); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}
