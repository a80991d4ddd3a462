package runtime

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/clusterfile"
	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/internal/rpc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Dial connects to a cluster that runs in other processes, as [kv.Dial] does.
func Dial(ctx context.Context, cfg kv.DialConfig, telemetry Telemetry) (*Cluster, error) {
	store, err := kv.Dial(ctx, cfg)
	if err != nil {
		return nil, err
	}
	return newCluster(store, Config{Telemetry: telemetry})
}

// ServeNode runs node id of the cluster that file describes. It returns nil once ctx has ended, or
// the cause if the node's disk fails.
func ServeNode(ctx context.Context, file string, id int, telemetry Telemetry) error {
	s, err := openServer(ctx, file, rpc.Peer{Role: transport.RoleNode, ID: id}, telemetry)
	if err != nil {
		return err
	}
	return s.close(backstage.ServeNode(ctx, s.net.Fabric(), id, s.dir, s.file.Window.Duration))
}

// ServeCoordinator runs coordinator id of the cluster that file describes. It returns nil once ctx
// has ended, or the cause if its journal fails.
func ServeCoordinator(ctx context.Context, file string, id int, telemetry Telemetry) error {
	s, err := openServer(ctx, file, rpc.Peer{Role: transport.RoleCoordinator, ID: id}, telemetry)
	if err != nil {
		return err
	}
	return s.close(s.coordinate(ctx))
}

// A server is what a node and a coordinator both need: a directory, and a place on the net.
type server struct {
	self rpc.Peer
	file *clusterfile.File
	dir  *datadir.Dir
	net  *rpc.Net
	*instruments
}

func openServer(ctx context.Context, path string, self rpc.Peer, telemetry Telemetry) (_ *server, err error) {
	s := &server{self: self}
	if s.instruments, err = telemetry.instruments(); err != nil {
		return nil, err
	}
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
	cfg.Network, cfg.Logger = transport.Simulate(network.Regions(), network.Between, network.Jitter, network.Skew), s.log
	if s.dir, err = s.file.OpenDir(ctx, cfg); err != nil {
		return nil, fmt.Errorf("%w: %w", kv.ErrConfig, err)
	}
	cfg.Placement = s.dir.Placement
	if s.net, err = rpc.Serve(cfg); err != nil {
		return nil, errors.Join(err, s.dir.Close())
	}
	s.log.Info("listening", "as", self.String(), "address", cmp.Or(cfg.Listen, cfg.Address(self)), "tls", s.file.TLS, "data", s.dir.Path)
	return s, nil
}

// coordinate leads whenever it can. With etcd, whatever ends its lead makes it a standby again.
func (s *server) coordinate(ctx context.Context) error {
	window := cmp.Or(s.file.Window.Duration, retrolog.DefaultWindow)
	if len(s.file.Etcd) == 0 {
		journal, err := openJournal(s.dir.Journal(), journalOptions{window: window})
		if err != nil {
			return err
		}
		return s.lead(ctx, journal)
	}
	secure, err := s.file.EtcdTLS()
	if err != nil {
		return fmt.Errorf("%w: %w", kv.ErrConfig, err)
	}
	etcd := etcdOptions{s.file.Etcd, secure, s.file.Name + "-" + s.file.ID, s.self.String(), window}
	err = backoff.RetryNotify(func() error {
		journal, err := openEtcdJournal(ctx, etcd)
		if err == nil {
			err = s.lead(ctx, journal)
		}
		if errors.Is(err, errJournalBehind) || errors.Is(err, retrolog.ErrCorrupt) {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithContext(backoff.NewConstantBackOff(250*time.Millisecond), ctx), func(err error, _ time.Duration) {
		s.log.Warn("standing by", "cause", err)
	})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (s *server) lead(ctx context.Context, journal *journal) error {
	fabric := new(*s.net.Fabric())
	fabric.Net = recallNet{s.net, journal}
	s.net.Fabric().Meter(fabric.Home()) // on a link of the plain net
	leading, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	p, err := startCoordinator(fabric, journal, s.instruments, fail)
	if err != nil {
		return errors.Join(err, journal.close())
	}
	s.log.Info("leading")
	<-leading.Done()
	return p.close()
}

// close returns why the server stopped, with whatever else goes wrong.
func (s *server) close(cause error) error {
	s.net.Close()
	if err := errors.Join(cause, s.dir.Close()); err != nil {
		return fmt.Errorf("%v: %w", s.self, err)
	}
	s.log.Info("stopped")
	return nil
}
