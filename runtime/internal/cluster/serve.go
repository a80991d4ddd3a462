package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cenkalti/backoff/v4"
	"go.opentelemetry.io/otel/metric"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/etcd"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/store/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/coordinator"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// ServeNode is runtime.ServeNode.
func ServeNode(ctx context.Context, file string, id int, telemetry Telemetry) error {
	s, err := openServer(ctx, file, rpc.Peer{Role: transport.RoleNode, ID: id}, telemetry)
	if err != nil {
		return err
	}
	if err := s.gauge(s.gaugeNode()); err != nil {
		return s.close(err)
	}
	return s.close(store.ServeNode(ctx, s.net.Fabric(), id, s.dir, s.file.Window.Duration))
}

// ServeCoordinator is runtime.ServeCoordinator.
func ServeCoordinator(ctx context.Context, file string, id int, telemetry Telemetry) error {
	s, err := openServer(ctx, file, rpc.Peer{Role: transport.RoleCoordinator, ID: id}, telemetry)
	if err != nil {
		return err
	}
	return s.close(s.coordinate(ctx))
}

// A server is what a node and a coordinator both need: a directory, and a place on the net.
type server struct {
	self   rpc.Peer
	file   *clusterfile.File
	dir    *datadir.Dir
	net    *rpc.Net
	gauges []metric.Registration
	coordinator.Telemetry

	readiness *Readiness  // may be nil
	standby   atomic.Bool // it is a coordinator that waits for etcd to elect it
}

func openServer(ctx context.Context, path string, self rpc.Peer, telemetry Telemetry) (_ *server, err error) {
	s := &server{self: self, Telemetry: telemetry.ready(), readiness: telemetry.Readiness}
	var cfg rpc.Config
	if s.file, err = clusterfile.Load(path); err == nil {
		cfg, err = s.file.Config(self)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", kv.ErrConfig, err)
	}
	network, err := kv.LoadNetwork(s.file.Network)
	if err != nil {
		return nil, err
	}
	cfg.Network, cfg.Logger = transport.Simulate(network.Regions(), network.Between, network.Jitter, network.Skew), s.Log
	if s.dir, err = s.file.OpenDir(ctx, cfg); err != nil {
		return nil, fmt.Errorf("%w: %w", kv.ErrConfig, err)
	}
	cfg.Placement, cfg.Formats = s.dir.Placement, protocol.Formats()
	if s.net, err = rpc.Serve(cfg); err != nil {
		return nil, errors.Join(err, s.dir.Close())
	}
	if err := s.gauge(s.gaugeDisk()); err != nil {
		return nil, s.close(err)
	}
	s.readiness.follow(s)
	s.Log.Info("listening", "as", self.String(), "address", cmp.Or(cfg.Listen, cfg.Address(self)), "tls", s.file.TLS, "data", s.dir.Path)
	return s, nil
}

// gauge keeps r until the server closes.
func (s *server) gauge(r metric.Registration, err error) error {
	if err == nil {
		s.gauges = append(s.gauges, r)
	}
	return err
}

// coordinate leads whenever it can. With etcd, whatever ends its lead makes it a standby again.
func (s *server) coordinate(ctx context.Context) error {
	window := cmp.Or(s.file.Window.Duration, retrolog.DefaultWindow)
	if len(s.file.Etcd) == 0 {
		j, err := journal.Open(s.dir.Journal(), journal.Options{Window: window})
		if err != nil {
			return err
		}
		return s.lead(ctx, j)
	}
	cfg, err := etcd.LoadConfig(s.file)
	if err != nil {
		return fmt.Errorf("%w: %w", kv.ErrConfig, err)
	}
	client, err := etcd.Dial(cfg, s.Log)
	if err != nil {
		return fmt.Errorf("%w: %w", kv.ErrConfig, err)
	}
	defer client.Close()
	options := journal.EtcdOptions{Client: client, Candidate: s.self.String(), Window: window, History: 5 * time.Minute, Log: s.Log}
	err = backoff.RetryNotify(func() error {
		s.standby.Store(true)
		j, err := journal.OpenEtcd(ctx, options)
		if err == nil {
			s.standby.Store(false)
			err = s.lead(ctx, j)
		}
		if errors.Is(err, coordinator.ErrJournalBehind) || errors.Is(err, journal.ErrRefused) || errors.Is(err, retrolog.ErrCorrupt) {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithContext(backoff.NewConstantBackOff(250*time.Millisecond), ctx), func(err error, _ time.Duration) {
		s.Log.Warn("standing by", "cause", err)
	})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (s *server) lead(ctx context.Context, j *journal.Journal) error {
	leading, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	p, err := coordinator.Start(s.net.Fabric(), j, s.Telemetry, fail)
	if err != nil {
		return err
	}
	s.Log.Info("leading")
	<-leading.Done()
	return p.Close()
}

// close returns why the server stopped, with whatever else goes wrong.
func (s *server) close(cause error) error {
	s.readiness.follow(nil)
	for _, r := range s.gauges {
		_ = r.Unregister() // at worst the last readings stay
	}
	s.net.Close()
	if errors.Is(cause, syscall.ENOSPC) || errors.Is(cause, syscall.EDQUOT) || errors.Is(cause, syscall.EFBIG) {
		cause = fmt.Errorf("%w; nothing acknowledged is lost: make room for %s, and start it again", cause, s.dir.Path)
	}
	if err := errors.Join(cause, s.dir.Close()); err != nil {
		return fmt.Errorf("%v: %w", s.self, err)
	}
	s.Log.Info("stopped")
	return nil
}
