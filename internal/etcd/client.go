// Package etcd is a client of etcd that works around members that are frozen, dead or cut off, and names them.
//
// A request goes to the member that answered last. While it has no answer, copies go to the other members in turn, and the first
// answer counts. So a call succeeds as long as one member that can be reached is in touch with a majority.
//
// In return, etcd may apply a request several times, even after the call has returned. The caller must make each write
// a transaction whose condition holds only once.
//
// etcd's own client is not used for the connections. It spreads calls over all members, working or not, and it reports
// a connection that cannot be made as a timeout.
package etcd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// callTimeout is how long a call tries in all. By default etcd needs up to 2 s to replace its leader.
	callTimeout = 5 * time.Second
	// The next copy of a request is sent this long after a copy that has no answer, or after one that failed.
	resendAfterSilence = 250 * time.Millisecond
	resendAfterFailure = 25 * time.Millisecond
)

// A Client has a connection to each member of etcd. It is safe for concurrent use.
type Client struct {
	prefix       string
	members      []*member
	lastAnswered atomic.Pointer[member]

	stopWatching context.CancelFunc
	watching     sync.WaitGroup
}

// Dial returns a client without waiting for any member. It logs each member that goes bad or comes back.
func Dial(cfg Config, log *slog.Logger) (*Client, error) {
	if len(cfg.Members) == 0 {
		return nil, errors.New("etcd has no address")
	}
	ctx, cancel := context.WithCancel(context.Background())
	c := &Client{prefix: cfg.Prefix, stopWatching: cancel}
	for _, address := range cfg.Members {
		m, err := dialMember(address, cfg)
		if err != nil {
			c.Close()
			return nil, err
		}
		c.members = append(c.members, m)
		c.watching.Go(func() { m.watch(ctx, log) })
	}
	return c, nil
}

// Close closes the connections.
func (c *Client) Close() {
	c.stopWatching()
	c.watching.Wait()
	for _, m := range c.members {
		m.close()
	}
}

// Prefix returns what each of the cluster's keys begins with.
func (c *Client) Prefix() string { return c.prefix }

// Do carries out a read or a transaction.
func (c *Client) Do(ctx context.Context, op clientv3.Op) (clientv3.OpResponse, error) {
	return call(ctx, c, func(ctx context.Context, m *member) (clientv3.OpResponse, error) {
		return m.kv.Do(ctx, op)
	})
}

// Compact has etcd forget its history before revision, unless it has done so already.
func (c *Client) Compact(ctx context.Context, revision int64) error {
	_, err := call(ctx, c, func(ctx context.Context, m *member) (*clientv3.CompactResponse, error) {
		return m.kv.Compact(ctx, revision)
	})
	if errors.Is(err, rpctypes.ErrCompacted) {
		return nil
	}
	return err
}

// Grant returns a new lease. Any leases that copies of the request make are left to run out.
func (c *Client) Grant(ctx context.Context, seconds int64) (clientv3.LeaseID, error) {
	granted, err := call(ctx, c, func(ctx context.Context, m *member) (*pb.LeaseGrantResponse, error) {
		return m.leases.LeaseGrant(ctx, &pb.LeaseGrantRequest{TTL: seconds})
	})
	return clientv3.LeaseID(granted.GetID()), err
}

// Renew starts the lease's time afresh, and reports whether the member that answered knew the lease.
// That member may be out of date, since etcd does not put a renewal to a vote.
func (c *Client) Renew(ctx context.Context, lease clientv3.LeaseID) (known bool, _ error) {
	renewed, err := call(ctx, c, func(ctx context.Context, m *member) (*pb.LeaseKeepAliveResponse, error) {
		stream, err := m.leases.LeaseKeepAlive(ctx)
		if err != nil {
			return nil, err
		}
		_ = stream.Send(&pb.LeaseKeepAliveRequest{ID: int64(lease)}) // if it fails, Recv returns the cause
		return stream.Recv()
	})
	return renewed.GetTTL() > 0, err
}

// Revoke ends a lease, which deletes its keys.
func (c *Client) Revoke(ctx context.Context, lease clientv3.LeaseID) error {
	_, err := call(ctx, c, func(ctx context.Context, m *member) (*pb.LeaseRevokeResponse, error) {
		return m.leases.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: int64(lease)})
	})
	return err
}

// call sends request to one member after another until one answers. Earlier copies stay open, since their members may only be slow.
// A member is asked again in its turn, since a write that it passed to a failed leader of etcd is lost without a word.
func call[T any](ctx context.Context, c *Client, request func(context.Context, *member) (T, error)) (T, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type reply struct {
		from  *member
		value T
		err   error
	}
	replies := make(chan reply)
	send := func(m *member) {
		value, err := ask(ctx, m, request)
		select {
		case replies <- reply{m, value, err}:
		case <-ctx.Done():
		}
	}

	var none T
	order, sent := c.bestFirst(), 0
	failures := map[*member]error{}
	resend, timeout := time.NewTimer(0), time.After(callTimeout)
	for ctx.Err() == nil {
		select {
		case <-resend.C:
			go send(order[sent%len(order)])
			sent++
			resend.Reset(resendAfterSilence)
		case r := <-replies:
			if isAnswer(r.err) {
				c.lastAnswered.Store(r.from)
				return r.value, r.err
			}
			failures[r.from] = r.err
			resend.Reset(resendAfterFailure)
		case <-timeout:
			return none, c.unanswered(failures)
		case <-ctx.Done():
		}
	}
	return none, context.Cause(ctx)
}

// bestFirst returns the members in the order in which to try them. Those in trouble are last, not left out: they may be back.
func (c *Client) bestFirst() []*member {
	first := max(0, slices.Index(c.members, c.lastAnswered.Load()))
	var working, troubled []*member
	for _, m := range slices.Concat(c.members[first:], c.members[:first]) {
		if m.trouble.Load() == nil {
			working = append(working, m)
		} else {
			troubled = append(troubled, m)
		}
	}
	return append(working, troubled...)
}

// isAnswer reports whether err is nil, or a refusal that every other member would repeat.
func isAnswer(err error) bool {
	if errors.Is(err, rpctypes.ErrTooManyRequests) || errors.Is(err, rpctypes.ErrAuthOldRevision) {
		return false
	}
	code := status.Code(err)
	if etcdErr, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = etcdErr.Code()
	}
	switch code {
	case codes.OK, codes.InvalidArgument, codes.PermissionDenied, codes.NotFound, codes.OutOfRange, codes.ResourceExhausted:
		return true
	}
	return false
}

// unanswered returns the error of a call that timed out, with what is known of each member.
func (c *Client) unanswered(failures map[*member]error) error {
	var causes []string
	for _, m := range c.members {
		cause := m.describe(failures[m])
		if trouble := m.trouble.Load(); trouble != nil {
			cause = *trouble
		}
		causes = append(causes, cause)
	}
	return fmt.Errorf("no answer in %v: %s", callTimeout, strings.Join(causes, "; "))
}
