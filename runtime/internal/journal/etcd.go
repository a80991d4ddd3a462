package journal

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/mulligan-kv/mulligan/internal/etcd"
)

// An etcdBackend holds the journal for several candidates, of which etcd elects one. Each commit
// is a transaction that requires the candidate still to lead. A coordinator sends nothing that
// matters before it is in the journal, so one that has been deposed can do no harm, however long
// it takes to notice.
type etcdBackend struct {
	client    *etcd.Client
	candidacy *candidacy
	prefix    string

	// calls bounds every call to etcd, even the resignation, and hangUp ends it.
	calls      context.Context
	hangUp     context.CancelFunc
	unwatch    func() bool // stops hangUp from following the caller's context
	compacting sync.WaitGroup
}

// farewell is what a candidate that is told to stop has for its last writes and its resignation.
const farewell = time.Second

var (
	// ErrDeposed says that another candidate may lead.
	ErrDeposed = errors.New("it is no longer the leader")
	// ErrRefused says that etcd wants another user, password or role.
	ErrRefused = errors.New("check etcd_user and etcd_password_file")
)

// EtcdOptions describe a journal in etcd.
type EtcdOptions struct {
	// Client stays the caller's to close, so what it knows of etcd's members outlasts the journal.
	Client    *etcd.Client
	Candidate string
	Window    time.Duration
	// History is how long etcd keeps old revisions, at least. It keeps them for up to twice that.
	History time.Duration
	Log     *slog.Logger
}

// OpenEtcd returns once this candidate leads. Soon after ctx ends, nothing waits for etcd any more.
func OpenEtcd(ctx context.Context, o EtcdOptions) (*Journal, error) {
	s := &etcdBackend{client: o.Client, prefix: o.Client.Prefix() + "journal/"}
	s.calls, s.hangUp = context.WithCancel(context.Background())
	s.unwatch = context.AfterFunc(ctx, func() { time.AfterFunc(farewell, s.hangUp) })
	s.candidacy = newCandidacy(s.calls, o.Client, o.Candidate)
	err := s.candidacy.campaign(ctx)
	if refusal(err) {
		err = fmt.Errorf("%w; %w", err, ErrRefused)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("etcd: %w", err), s.Close())
	}
	s.compacting.Go(func() { s.compact(o.History, o.Log) })
	return &Journal{backend: s, window: o.Window}, nil
}

func refusal(err error) bool {
	return errors.Is(err, rpctypes.ErrAuthFailed) || errors.Is(err, rpctypes.ErrUserEmpty) || errors.Is(err, rpctypes.ErrPermissionDenied)
}

// compact has etcd forget the revisions that are older than history, for as long as the candidate leads. Each commit
// leaves one, and by default etcd keeps them all, until it is full.
func (s *etcdBackend) compact(history time.Duration, log *slog.Logger) {
	ctx := s.candidacy.ctx
	var old int64 // the revision of one history ago
	for {
		now, err := s.client.Do(ctx, clientv3.OpGet(s.prefix+stateKey, clientv3.WithCountOnly()))
		if err == nil {
			if old != 0 {
				err = s.client.Compact(ctx, old)
			}
			old = now.Get().Header.Revision
		}
		if err != nil && ctx.Err() == nil {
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
		page, err := s.client.Do(s.calls, clientv3.OpGet(from, clientv3.WithRange(s.prefix+to), clientv3.WithLimit(64)))
		if err != nil {
			return fmt.Errorf("etcd: %w", err)
		}
		for _, kv := range page.Get().Kvs {
			if !visit(kv.Value) {
				return nil
			}
			from = string(kv.Key) + "\x00"
		}
		more = page.Get().More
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
	err := s.candidacy.write(ops)
	if err != nil && !errors.Is(err, ErrDeposed) {
		return fmt.Errorf("etcd: %w", err)
	}
	return err
}

func (s *etcdBackend) troubles() []string { return s.client.Troubles() }

func (s *etcdBackend) Deposed() <-chan struct{} { return s.candidacy.ctx.Done() }

// Close gives up the lead at once, so that a standby need not wait for the lease.
func (s *etcdBackend) Close() error {
	ctx, cancel := context.WithTimeout(s.calls, leaseSeconds*time.Second)
	defer cancel()
	s.candidacy.resign(ctx)
	s.unwatch()
	s.hangUp()
	s.compacting.Wait()
	return nil
}
