package journal

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/mulligan-kv/mulligan/internal/etcd"
)

const (
	// leaseSeconds is how long a leader may be silent before a standby takes over.
	leaseSeconds = 2
	renewEvery   = 500 * time.Millisecond
	// pollEvery is how often a standby asks whether it leads. It does not use a watch, because a watch on a member
	// that is frozen or cut off looks the same as one with no news.
	pollEvery = 100 * time.Millisecond
)

// A candidacy is one coordinator's place in the election. Each candidate puts a key under "leader/", on a lease that it keeps
// renewing, and the candidate with the oldest key leads. These are the keys of etcd's own recipe, concurrency.Election.
type candidacy struct {
	client *etcd.Client
	name   string
	lease  clientv3.LeaseID
	key    string
	// created is the revision that made the key. version is the key's version, which each write raises by one.
	created, version int64

	// ctx ends when the candidacy does, and has the reason as its cause.
	ctx      context.Context
	end      context.CancelCauseFunc
	renewing sync.WaitGroup
}

// newCandidacy returns a candidacy that lasts no longer than ctx. The caller must call resign in the end.
func newCandidacy(ctx context.Context, client *etcd.Client, name string) *candidacy {
	c := &candidacy{client: client, name: name}
	c.ctx, c.end = context.WithCancelCause(ctx)
	return c
}

func (c *candidacy) prefix() string { return c.client.Prefix() + "leader/" }

// campaign returns once the candidate leads.
func (c *candidacy) campaign(ctx context.Context) error {
	err := c.enter(ctx)
	if err != nil {
		return err
	}
	for {
		place, err := c.place(ctx)
		if err != nil || place == 0 {
			return err
		}
		select {
		case <-c.ctx.Done():
			return context.Cause(c.ctx)
		case <-time.After(pollEvery):
		}
	}
}

// enter takes a lease, starts to renew it, and puts the candidate's key.
func (c *candidacy) enter(ctx context.Context) error {
	lease, err := c.client.Grant(ctx, leaseSeconds)
	if err != nil {
		return err
	}
	c.lease, c.key = lease, fmt.Sprintf("%s%x", c.prefix(), lease)
	c.renewing.Go(func() { c.end(c.keepLease()) })

	absent := clientv3.Compare(clientv3.CreateRevision(c.key), "=", 0)
	key, err := c.putKeyIf(ctx, []clientv3.Cmp{absent}, nil)
	if err != nil {
		return err
	}
	c.created, c.version = key.CreateRevision, key.Version
	return nil
}

// keepLease renews the lease for as long as it can, and returns why it stopped.
func (c *candidacy) keepLease() error {
	ticker := time.NewTicker(renewEvery)
	defer ticker.Stop()
	for {
		select {
		case <-c.ctx.Done():
			return context.Cause(c.ctx)
		case <-ticker.C:
		}
		known, err := c.client.Renew(c.ctx, c.lease)
		if err == nil && !known { // the member may be out of date, but a read is not
			_, err = c.place(c.ctx)
		}
		if err != nil {
			return err
		}
	}
}

// place returns how many candidates are ahead of this one, or ErrDeposed if its key is gone.
func (c *candidacy) place(ctx context.Context) (int, error) {
	oldestFirst := clientv3.WithSort(clientv3.SortByCreateRevision, clientv3.SortAscend)
	found, err := c.client.Do(ctx, clientv3.OpGet(c.prefix(), clientv3.WithPrefix(), oldestFirst))
	if err != nil {
		return 0, err
	}
	place := slices.IndexFunc(found.Get().Kvs, func(kv *mvccpb.KeyValue) bool { return string(kv.Key) == c.key })
	if place < 0 {
		return 0, ErrDeposed
	}
	return place, nil
}

// write applies ops together, exactly once, if the candidate still leads. It is not safe for concurrent use.
//
// The transaction requires the candidate's key at the version that the last write left, and raises that version. A deposed leader has
// no key, and a late copy of a transaction finds a higher version, so neither changes anything.
func (c *candidacy) write(ops []clientv3.Op) error {
	unchanged := []clientv3.Cmp{
		clientv3.Compare(clientv3.CreateRevision(c.key), "=", c.created),
		clientv3.Compare(clientv3.Version(c.key), "=", c.version),
	}
	key, err := c.putKeyIf(c.ctx, unchanged, ops)
	if err == nil && (key.CreateRevision != c.created || key.Version != c.version+1) {
		err = ErrDeposed
	}
	if err != nil {
		c.end(err) // the transaction may yet be applied, and the next write would mistake it for its own
		return err
	}
	c.version++
	return nil
}

// putKeyIf puts the candidate's key and applies ops, if the conditions hold. Either way it returns the key as it then is,
// so the result is the same whichever copy of the transaction was applied. It returns ErrDeposed if there is no key.
func (c *candidacy) putKeyIf(ctx context.Context, conditions []clientv3.Cmp, ops []clientv3.Op) (*mvccpb.KeyValue, error) {
	putKey, getKey := clientv3.OpPut(c.key, c.name, clientv3.WithLease(c.lease)), clientv3.OpGet(c.key)
	then := append([]clientv3.Op{putKey}, ops...)
	result, err := c.client.Do(ctx, clientv3.OpTxn(conditions, append(then, getKey), []clientv3.Op{getKey}))
	if err != nil {
		return nil, err
	}
	responses := result.Txn().Responses
	keys := responses[len(responses)-1].GetResponseRange().Kvs
	if len(keys) == 0 {
		return nil, ErrDeposed
	}
	return keys[0], nil
}

// resign ends the candidacy, and deletes its key so that a standby need not wait for the lease to run out.
func (c *candidacy) resign(ctx context.Context) {
	c.end(ErrDeposed)
	c.renewing.Wait()
	if c.lease != clientv3.NoLease {
		_ = c.client.Revoke(ctx, c.lease) // if it fails, the lease runs out
	}
}
