package journal

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/mulligan-kv/mulligan/internal/etcd"
)

func init() { wal.SegmentSizeBytes = 1 << 20 } // each member would otherwise reserve 128 MB of disk

const testPrefix = "/mulligan/test/"

// A testEtcd is an embedded etcd whose members are reached through proxies, both by clients and by each other.
type testEtcd struct {
	t       *testing.T
	members []*testMember
	// password is root's, and is empty while authentication is off.
	password string
	// onWrite, if set, handles each transaction that writes the journal's state. It may call apply, or not.
	onWrite atomic.Pointer[writeHook]
}

type writeHook func(ctx context.Context, txn *pb.TxnRequest, apply func() (any, error)) (any, error)

type testMember struct {
	*embed.Etcd
	clients, peers         *proxy
	noClients, noPeers     atomic.Bool
	writes                 atomic.Int64 // counts the writes of the journal's state that it was asked for
	stop                   func()
	headerOnItsConnections atomic.Pointer[[]byte] // by which a peer's proxy knows who is calling
}

func startTestEtcd(t *testing.T, size int) *testEtcd {
	if testing.Short() {
		t.SkipNow()
	}
	e := &testEtcd{t: t}
	var peers []string
	for range size {
		e.members = append(e.members, new(testMember))
	}
	for i, m := range e.members {
		m.clients = newProxy(t, func([]byte) bool { return m.noClients.Load() })
		m.peers = newProxy(t, func(opening []byte) bool { return m.noPeers.Load() || e.isFromCutMember(opening) })
		peers = append(peers, fmt.Sprintf("m%d=http://%s", i, m.peers.address()))
	}
	for i, m := range e.members {
		cfg, anyPort := embed.NewConfig(), []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
		cfg.Name, cfg.InitialCluster = fmt.Sprint("m", i), strings.Join(peers, ",")
		cfg.Dir, cfg.UnsafeNoFsync, cfg.ZapLoggerBuilder = t.TempDir(), true, embed.NewZapLoggerBuilder(zap.NewNop())
		cfg.ListenClientUrls, cfg.ListenPeerUrls, cfg.EnableGRPCGateway = anyPort, anyPort, false
		cfg.AdvertisePeerUrls = []url.URL{{Scheme: "http", Host: m.peers.address()}}
		cfg.TickMs, cfg.ElectionMs, cfg.BcryptCost = 50, 750, 4
		cfg.GRPCAdditionalServerOptions = []grpc.ServerOption{grpc.ChainUnaryInterceptor(e.interceptWrites(m))}
		m.Etcd = must(embed.StartEtcd(cfg))
		m.stop = sync.OnceFunc(func() {
			m.clients.close()
			m.peers.close()
			m.Server.HardStop() // or Close would hand on etcd's lead
			m.Close()
		})
		t.Cleanup(m.stop)
		m.headerOnItsConnections.Store(new([]byte("X-Server-From: " + m.Server.MemberID().String())))
		m.clients.target.Store(new(m.Clients[0].Addr().String()))
		m.peers.target.Store(new(m.Peers[0].Addr().String()))
	}
	for _, m := range e.members {
		<-m.Server.ReadyNotify()
	}
	return e
}

func (e *testEtcd) isFromCutMember(opening []byte) bool {
	return slices.ContainsFunc(e.members, func(m *testMember) bool {
		return m.noPeers.Load() && bytes.Contains(opening, *m.headerOnItsConnections.Load())
	})
}

func (e *testEtcd) interceptWrites(m *testMember) grpc.UnaryServerInterceptor {
	putsState := func(op *pb.RequestOp) bool { return string(op.GetRequestPut().GetKey()) == testPrefix+"journal/s" }
	return func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		txn, _ := request.(*pb.TxnRequest)
		if !slices.ContainsFunc(txn.GetSuccess(), putsState) {
			return handle(ctx, request)
		}
		m.writes.Add(1)
		if hook := e.onWrite.Load(); hook != nil {
			return (*hook)(ctx, txn, func() (any, error) { return handle(ctx, request) })
		}
		return handle(ctx, request)
	}
}

// find returns etcd's leader, or a follower.
func (e *testEtcd) find(leader bool) *testMember {
	var i int
	await(e.t, "etcd to have a leader", func() bool {
		i = slices.IndexFunc(e.members, func(m *testMember) bool {
			return m.Server.Leader() != 0 && (m.Server.Leader() == m.Server.MemberID()) == leader
		})
		return i >= 0
	})
	return e.members[i]
}

// makeLeader returns once m leads etcd. On a busy machine etcd may change its leader unasked.
func (e *testEtcd) makeLeader(m *testMember) {
	await(e.t, "the member to lead etcd", func() bool {
		leader := e.find(true)
		if leader != m {
			ctx, cancel := context.WithTimeout(e.t.Context(), time.Second)
			defer cancel()
			_ = leader.Server.MoveLeader(ctx, uint64(leader.Server.MemberID()), uint64(m.Server.MemberID())) // it is tried again
		}
		return leader == m
	})
}

// stockClient returns etcd's own client, connected to m alone.
func (e *testEtcd) stockClient(m *testMember) *clientv3.Client {
	cfg := clientv3.Config{Endpoints: []string{m.clients.address()}, Username: "root", Password: e.password, Logger: zap.NewNop()}
	client := must(clientv3.New(cfg))
	e.t.Cleanup(func() { client.Close() })
	return client
}

func (e *testEtcd) requirePassword() {
	admin, ctx := e.stockClient(e.members[0]), e.t.Context()
	e.password = "open sesame"
	must(admin.UserAdd(ctx, "root", e.password))
	must(admin.UserGrantRole(ctx, "root", "root"))
	must(admin.AuthEnable(ctx))
}

// open returns a journal once it leads. Its list of etcd's members begins with first.
func (e *testEtcd) open(ctx context.Context, first *testMember, log *logBuffer) (*Journal, error) {
	cfg := etcd.Config{Members: []string{first.clients.address()}, Prefix: testPrefix, Password: e.password}
	for _, m := range e.members {
		if m != first {
			cfg.Members = append(cfg.Members, m.clients.address())
		}
	}
	if e.password != "" {
		cfg.User = "root"
	}
	logger := slog.New(slog.NewTextHandler(log, nil))
	client := must(etcd.Dial(cfg, logger))
	e.t.Cleanup(client.Close)
	return OpenEtcd(ctx, EtcdOptions{Client: client, Window: time.Hour, History: 200 * time.Millisecond, Log: logger})
}

// lead is open for a test that cannot go on without the journal. It closes the journal at the end of the test.
func (e *testEtcd) lead(first *testMember, log *logBuffer) *Journal {
	e.t.Helper()
	j, err := e.open(e.t.Context(), first, log)
	mustDo(e.t, err)
	e.t.Cleanup(func() { j.Close() })
	return j
}

// A proxy forwards TCP connections. It holds back a connection's bytes while isCut says so, given the first bytes that the caller sent.
type proxy struct {
	listener net.Listener
	target   atomic.Pointer[string] // nil until the server listens
	isCut    func(opening []byte) bool
	ctx      context.Context
	close    func()
}

func newProxy(t *testing.T, isCut func(opening []byte) bool) *proxy {
	ctx, cancel := context.WithCancel(context.Background())
	p := &proxy{listener: must(net.Listen("tcp", "127.0.0.1:0")), isCut: isCut, ctx: ctx}
	p.close = func() {
		cancel()
		p.listener.Close()
	}
	t.Cleanup(p.close)
	go func() {
		for {
			caller, err := p.listener.Accept()
			if err != nil {
				return
			}
			go p.serve(caller)
		}
	}()
	return p
}

func (p *proxy) address() string { return p.listener.Addr().String() }

func (p *proxy) serve(caller net.Conn) {
	defer caller.Close()
	stop := context.AfterFunc(p.ctx, func() { caller.Close() })
	defer stop()
	opening := make([]byte, 4096)
	n, err := caller.Read(opening)
	target := p.target.Load()
	if err != nil || target == nil {
		return
	}
	opening = opening[:n]
	server, err := net.Dial("tcp", *target)
	if err != nil {
		return
	}
	forward := func(to, from net.Conn, data []byte) {
		defer to.Close()
		buffer := make([]byte, 16<<10)
		for {
			for p.isCut(opening) && p.ctx.Err() == nil {
				time.Sleep(20 * time.Millisecond)
			}
			_, writeErr := to.Write(data)
			n, readErr := from.Read(buffer)
			if writeErr != nil || readErr != nil {
				return
			}
			data = buffer[:n]
		}
	}
	go forward(server, caller, opening)
	forward(caller, server, nil)
}

// A logBuffer is a log that may be read while it is written.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(line)
}

func (b *logBuffer) has(part string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Contains(b.text.String(), part)
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			t.Fatal("gave up waiting for ", what)
		}
	}
}
