package etcd

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
)

// A member is the connection to one server of etcd.
type member struct {
	address string
	cfg     Config
	conn    *grpc.ClientConn
	kv      clientv3.KV
	leases  pb.LeaseClient

	// token is nil until the user has logged in, and empty if etcd has authentication turned off.
	token atomic.Pointer[string]
	// trouble says why the member is avoided, and is nil while it is not. Only watch sets it.
	trouble atomic.Pointer[string]
}

func dialMember(address string, cfg Config) (*member, error) {
	security := insecure.NewCredentials()
	if cfg.TLS != nil {
		security = credentials.NewTLS(cfg.TLS)
	}
	redial := backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second}
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(security),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: redial, MinConnectTimeout: callTimeout}),
		// gRPC lets a client ping no more often than this.
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: callTimeout}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
	)
	if err != nil {
		return nil, fmt.Errorf("etcd member %s: %w", address, err)
	}
	kv := clientv3.NewKVFromKVClient(pb.NewKVClient(conn), nil)
	return &member{address: address, cfg: cfg, conn: conn, kv: kv, leases: pb.NewLeaseClient(conn)}, nil
}

func (m *member) close() {
	_ = m.conn.Close() // it fails only if it is closed already
}

// ask sends request to m alone. It logs in first if it has no token, or if m no longer accepts the token.
func ask[T any](ctx context.Context, m *member, request func(context.Context, *member) (T, error)) (T, error) {
	ctx = clientv3.WithRequireLeader(ctx) // or a member without a leader would keep the request waiting
	send := func(token string) (T, error) {
		ctx := ctx
		if token != "" {
			ctx = metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, token)
		}
		value, err := request(ctx, m)
		return value, rpctypes.Error(err)
	}
	if m.cfg.User == "" {
		return send("")
	}
	if token := m.token.Load(); token != nil {
		value, err := send(*token)
		if !needsLogin(err) {
			return value, err
		}
	}
	token, err := m.logIn(ctx)
	if err != nil {
		var none T
		return none, err
	}
	return send(token)
}

func needsLogin(err error) bool {
	return errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrAuthOldRevision) || errors.Is(err, rpctypes.ErrUserEmpty)
}

// logIn gets a new token, and keeps it for later requests.
func (m *member) logIn(ctx context.Context) (string, error) {
	login, err := pb.NewAuthClient(m.conn).Authenticate(ctx, &pb.AuthenticateRequest{Name: m.cfg.User, Password: m.cfg.Password})
	err = rpctypes.Error(err)
	if err != nil && !errors.Is(err, rpctypes.ErrAuthNotEnabled) {
		return "", err
	}
	token := login.GetToken()
	m.token.Store(&token)
	return token, nil
}
