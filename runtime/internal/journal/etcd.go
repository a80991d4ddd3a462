package journal

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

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
}

// electionSeconds is how long a leader may be silent before a standby takes over.
const electionSeconds = 2

const etcdTimeout = 5 * time.Second

// ErrDeposed says that another candidate may lead.
var ErrDeposed = errors.New("it is no longer the leader")

// EtcdOptions describe a journal in etcd.
type EtcdOptions struct {
	Endpoints []string
	Tls       *tls.Config
	// Cluster sets this cluster's keys apart from others' in the same etcd.
	Cluster, Candidate string
	Window             time.Duration
}

// OpenEtcd returns once this candidate leads.
func OpenEtcd(ctx context.Context, o EtcdOptions) (_ *Journal, err error) {
	s := &etcdBackend{prefix: "/mulligan/" + o.Cluster + "/journal/"}
	if s.client, err = clientv3.New(clientv3.Config{Endpoints: o.Endpoints, TLS: o.Tls, Logger: zap.NewNop()}); err != nil {
		return nil, err
	}
	if err := s.campaign(ctx, o); err != nil {
		return nil, errors.Join(fmt.Errorf("etcd at %v: %w", o.Endpoints, err), s.Close())
	}
	return &Journal{backend: s, window: o.Window}, nil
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

func (s *etcdBackend) scan(from, to string, visit func([]byte) bool) error {
	for from, more := s.prefix+from, true; more; {
		ctx, cancel := context.WithTimeout(context.Background(), etcdTimeout)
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
	ctx, cancel := context.WithTimeout(context.Background(), etcdTimeout)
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
	return s.client.Close()
}
