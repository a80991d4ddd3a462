package journal

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.uber.org/zap"
)

// An etcdBackend holds the journal for several candidates, of which etcd elects one. Each commit
// is a transaction that requires the candidate still to lead. A coordinator sends nothing that
// matters before it is in the journal, so one that has been deposed can do no harm, however long
// it takes to notice.
type etcdBackend struct {
	client   *clientv3.Client
	session  *concurrency.Session
	election *concurrency.Election
	prefix   string

	// hangUp ends every call to etcd. Its client would otherwise wait without end, even to resign.
	hangUp     context.CancelFunc
	unwatch    func() bool // stops hangUp from following the caller's context
	compacting sync.WaitGroup
}

// electionSeconds is how long a leader may be silent before a standby takes over.
const electionSeconds = 2

const (
	etcdTimeout = 5 * time.Second
	// farewell is what a candidate that is told to stop has for its last writes and its resignation.
	farewell = time.Second
	// An idle connection is pinged this often, which is the most that gRPC lets a client.
	etcdPingEvery = 10 * time.Second
)

var (
	// ErrDeposed says that another candidate may lead.
	ErrDeposed = errors.New("it is no longer the leader")
	// ErrRefused says that etcd wants another user, password or role.
	ErrRefused = errors.New("check etcd_user and etcd_password_file")
)

// EtcdOptions describe a journal in etcd.
type EtcdOptions struct {
	Endpoints []string
	Tls       *tls.Config
	// User is empty if etcd asks for none.
	User, Password string
	// Cluster sets this cluster's keys apart from others' in the same etcd.
	Cluster, Candidate string
	Window             time.Duration
	// History is how long etcd keeps old revisions, at least. It keeps them for up to twice that.
	History time.Duration
	Log     *slog.Logger
}

// OpenEtcd returns once this candidate leads. Soon after ctx ends, nothing waits for etcd any more.
func OpenEtcd(ctx context.Context, o EtcdOptions) (_ *Journal, err error) {
	calls, hangUp := context.WithCancel(context.Background())
	s := &etcdBackend{prefix: "/mulligan/" + o.Cluster + "/journal/", hangUp: hangUp}
	s.unwatch = context.AfterFunc(ctx, func() { time.AfterFunc(farewell, hangUp) })
	s.client, err = clientv3.New(clientv3.Config{
		Endpoints: o.Endpoints, TLS: o.Tls, Username: o.User, Password: o.Password, Context: calls, Logger: zap.NewNop(),
		DialTimeout: etcdTimeout, DialKeepAliveTime: etcdPingEvery, DialKeepAliveTimeout: etcdTimeout,
	})
	if err == nil {
		err = s.campaign(ctx, o)
	}
	if refusal(err) {
		err = fmt.Errorf("%w; %w", err, ErrRefused)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("etcd at %v: %w", o.Endpoints, err), s.Close())
	}
	s.compacting.Go(func() { s.compact(o.History, o.Log) })
	return &Journal{backend: s, window: o.Window}, nil
}

func refusal(err error) bool {
	err = rpctypes.Error(err)
	return errors.Is(err, rpctypes.ErrAuthFailed) || errors.Is(err, rpctypes.ErrUserEmpty) || errors.Is(err, rpctypes.ErrPermissionDenied)
}

func (s *etcdBackend) campaign(ctx context.Context, o EtcdOptions) error {
	granting, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	lease, err := s.client.Grant(granting, electionSeconds)
	if err != nil {
		return err
	}
	if s.session, err = concurrency.NewSession(s.client, concurrency.WithLease(lease.ID), concurrency.WithTTL(electionSeconds)); err != nil {
		return err
	}
	// A candidate whose own lease has lapsed would otherwise wait, and then think that it had won.
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	defer context.AfterFunc(s.session.Ctx(), func() { stop(ErrDeposed) })()
	s.election = concurrency.NewElection(s.session, "/mulligan/"+o.Cluster+"/leader")
	if err := s.election.Campaign(ctx, o.Candidate); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// compact has etcd forget the revisions that are older than history, for as long as the candidate leads. Each commit
// leaves one, and by default etcd keeps them all, until it is full.
func (s *etcdBackend) compact(history time.Duration, log *slog.Logger) {
	ctx := s.session.Ctx()
	var old int64 // the revision of one history ago
	for {
		now, err := s.client.Get(ctx, s.prefix+stateKey, clientv3.WithCountOnly())
		if err == nil {
			if old != 0 {
				_, err = s.client.Compact(ctx, old)
			}
			old = now.Header.Revision
		}
		if err != nil && !errors.Is(err, rpctypes.ErrCompacted) && ctx.Err() == nil {
			log.Warn("etcd was not compacted; unless it has --auto-compaction-retention, it will fill up", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(history):
		}
	}
}

func (s *etcdBackend) scan(from, to string, visit func([]byte) bool) error {
	for from, more := s.prefix+from, true; more; {
		ctx, cancel := context.WithTimeout(s.client.Ctx(), etcdTimeout)
		page, err := s.client.Get(ctx, from, clientv3.WithRange(s.prefix+to), clientv3.WithLimit(64))
		if cancel(); err != nil {
			return fmt.Errorf("etcd: %w", err)
		}
		for _, kv := range page.Kvs {
			if from = string(kv.Key) + "\x00"; !visit(kv.Value) {
				return nil
			}
		}
		more = page.More
	}
	return nil
}

// commit uses several transactions if the puts are too many for one. The state comes last, and a
// rollback that it does not count is written over by the next of that number.
func (s *etcdBackend) commit(puts []put, from, to string) error {
	const mostOps, mostBytes = 100, 1 << 20 // within etcd's default limits
	var ops []clientv3.Op
	if from != to {
		ops = append(ops, clientv3.OpDelete(s.prefix+from, clientv3.WithRange(s.prefix+to)))
	}
	size := 0
	for _, p := range puts {
		if size += len(p.value); len(ops) > 0 && (len(ops) == mostOps || size > mostBytes) {
			if err := s.transact(ops); err != nil {
				return err
			}
			ops, size = nil, len(p.value)
		}
		ops = append(ops, clientv3.OpPut(s.prefix+p.key, string(p.value)))
	}
	return s.transact(ops)
}

func (s *etcdBackend) transact(ops []clientv3.Op) error {
	ctx, cancel := context.WithTimeout(s.client.Ctx(), etcdTimeout)
	defer cancel()
	leads := clientv3.Compare(clientv3.CreateRevision(s.election.Key()), "=", s.election.Rev())
	result, err := s.client.Txn(ctx).If(leads).Then(ops...).Commit()
	switch {
	case err != nil:
		return fmt.Errorf("etcd: %w", err)
	case !result.Succeeded:
		return ErrDeposed
	}
	return nil
}

func (s *etcdBackend) Deposed() <-chan struct{} { return s.session.Done() }

// Close gives up the lead at once, so that a standby need not wait for the lease.
func (s *etcdBackend) Close() error {
	if s.session != nil {
		_ = s.session.Close() // if it fails, the lease runs out
	}
	s.unwatch()
	s.hangUp()
	s.compacting.Wait()
	if s.client == nil {
		return nil
	}
	return s.client.Close()
}
