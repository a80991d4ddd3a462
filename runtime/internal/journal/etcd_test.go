package journal

import (
	"errors"
	"log/slog"
	"net/url"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
)

func TestLeaderCompactsEtcd(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
	t.Parallel()
	cfg, anyPort := embed.NewConfig(), []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	cfg.Dir, cfg.UnsafeNoFsync, cfg.ZapLoggerBuilder = t.TempDir(), true, embed.NewZapLoggerBuilder(zap.NewNop())
	cfg.ListenClientUrls, cfg.ListenPeerUrls, cfg.TickMs, cfg.ElectionMs, cfg.EnableGRPCGateway = anyPort, anyPort, 10, 100, false
	etcd := must(embed.StartEtcd(cfg))
	defer etcd.Close()
	<-etcd.Server.ReadyNotify()

	j := must(OpenEtcd(t.Context(), EtcdOptions{
		Endpoints: []string{etcd.Clients[0].Addr().String()}, Cluster: "test", Window: time.Hour,
		History: 10 * time.Millisecond, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}))
	defer j.Close()
	backend := j.backend.(*etcdBackend)
	mustDo(t, j.Write(State{Epoch: 1}, nil))
	first := must(backend.client.Get(t.Context(), backend.prefix+stateKey)).Header.Revision
	mustDo(t, j.Write(State{Epoch: 2}, nil))
	for tries := 0; ; tries++ {
		_, err := backend.client.Get(t.Context(), backend.prefix+stateKey, clientv3.WithRev(first))
		if errors.Is(err, rpctypes.ErrCompacted) {
			break
		} else if tries == 1000 {
			t.Fatalf("the first state is still there: %v", err)
		}
		time.Sleep(10 * time.Millisecond)
	}
	if s, _, err := j.Load(); err != nil || s.Epoch != 2 {
		t.Errorf("the journal has %+v, %v", s, err)
	}
}
