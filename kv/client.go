package kv

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// The limits on one request. A key is also not empty, and does not start with a
// zero byte.
const (
	MaxKeyBytes     = wire.MaxKeyBytes
	MaxValueBytes   = wire.MaxValueBytes
	MaxRequestBytes = wire.MaxRequestBytes
)

var (
	// ErrInvalid is wrapped by the error for a key or value past a limit.
	ErrInvalid = wire.ErrInvalid
	// ErrUnavailable is wrapped by the error for a quorum that did not answer.
	ErrUnavailable = quorum.ErrUnavailable
	// ErrTooOld is wrapped by the error for a write that reached the nodes more than ten seconds after its stamp. As with
	// any write that fails, some replica may have taken it.
	ErrTooOld = wire.ErrTooOld
	// ErrDenied is wrapped by the error for a request that the role in the client's certificate does not allow.
	ErrDenied = wire.ErrDenied
)

// Versions is the value of a key: its concurrent versions, newest first.
type Versions = retrolog.Versions

// A Resolver reduces two or more concurrent versions of a key to one value, or to
// nil if the key should count as absent.
type Resolver func(key string, versions Versions) []byte

// LastWriterWins is the default Resolver. It takes the highest stamp.
func LastWriterWins(_ string, versions Versions) []byte { return versions.Newest().Value }

// An Item is a key as it was read.
type Item struct {
	Key string
	// Value is the resolved value. It is nil if the key is absent, and only then.
	Value    []byte
	Versions Versions
}

// A Write is one key's part in [Client.Write].
type Write struct {
	Key string
	// Value replaces the key's value. Nil deletes the key.
	Value []byte
	// Replaces should be the versions that the writer read, from [Item.Versions]. The new value replaces those. Any other
	// client's version stays beside it, as a concurrent version.
	Replaces Versions
}

// ClientConfig describes a client. The zero value reads and writes majorities.
type ClientConfig struct {
	// Region is the client's region on a simulated network, as an index into [Cluster.Regions]. On a real network a client
	// reads the replicas that it measures to be nearest, and Region only breaks a tie.
	Region int
	// N is the number of replicas, R how many a read waits for, and W how many a
	// write waits for. N defaults to the cluster's, R and W to those in the
	// cluster's file, or else to a majority of N.
	N, R, W int
	// Timeout is how long a request waits before it is sent a second time, and again before it fails. The default is twice
	// the longest measured round trip plus 200 ms, with 2 s more for a write or a second try.
	Timeout  time.Duration
	Resolver Resolver
	// Writer, if set, gives the client a lasting identity. All clients with the same Writer count as one, so a later
	// client's writes replace an earlier one's, and vector clocks stay short. No two of them may run at the same time.
	// Without Writer, a key's vector clock names each client until about ten seconds after it wrote.
	Writer string
	// Committed makes reads leave out the writes of tasks and transactions that have not committed yet. Without it, a read
	// can return a value that is later undone. With it, reading a key that has such a write takes about a round trip
	// longer.
	Committed bool
}

// A Client reads and writes the store. It is safe for concurrent use.
//
// Where jobs or transactions write too, a client can read a write that is later undone, unless it has [ClientConfig.Committed].
type Client struct {
	session   *quorum.Session
	stamper   atomic.Pointer[stamper]
	writer    string // as in ClientConfig
	r, w      int
	committed bool
	resolve   Resolver
	shed      atomic.Int64 // writes that it has stopped handing on
	close     func() error
}

// Client returns a new client of the cluster.
func (c *Cluster) Client(cfg ClientConfig) (*Client, error) {
	n := cmp.Or(cfg.N, c.Replicas())
	if n == c.Replicas() {
		cfg.R, cfg.W = cmp.Or(cfg.R, c.fabric().R), cmp.Or(cfg.W, c.fabric().W)
	}
	r, w := cmp.Or(cfg.R, n/2+1), cmp.Or(cfg.W, n/2+1)
	if err := c.fabric().Check(n, r, w); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	if regions := (*store.Cluster)(c).Regions(); cfg.Region < 0 || cfg.Region >= regions || cfg.Timeout < 0 {
		return nil, fmt.Errorf("%w: a client needs a region from 0 to %d, and no negative timeout", ErrConfig, regions-1)
	}
	client := &Client{
		session:   c.fabric().Connect(quorum.Config{Region: cfg.Region, N: n, Timeout: cfg.Timeout, Patient: true}, nil),
		r:         r,
		w:         w,
		resolve:   cfg.Resolver,
		committed: cfg.Committed,
		writer:    cfg.Writer,
	}
	client.stamper.Store(client.newStamper(nil))
	if client.resolve == nil {
		client.resolve = LastWriterWins
	}
	client.close = sync.OnceValue(func() error {
		defer client.session.Close()
		err := client.session.Drain(context.Background())
		if shed := client.shed.Load(); err == nil && shed > 0 {
			err = fmt.Errorf("%w: %d writes were given up before every replica had them", ErrUnavailable, shed)
		}
		return err
	})
	return client, nil
}

// Close waits until every replica has the client's writes, for at most two timeouts. If it returns an error, some
// writes are only on the W replicas that acknowledged them.
func (c *Client) Close() error { return c.close() }

// newItem copies versions, which an embedded node shares with all who read them.
func newItem(key string, versions Versions, resolve Resolver) Item {
	it := Item{Key: key, Versions: slices.Clone(versions)}
	for i := range it.Versions {
		v := &it.Versions[i]
		v.Value, v.Clock.Latest = bytes.Clone(v.Value), slices.Clone(v.Clock.Latest)
	}
	if it.Value = it.Versions.Newest().Value; len(versions) > 1 {
		it.Value = resolve(key, it.Versions)
	}
	return it
}

// Get reads one key.
func (c *Client) Get(ctx context.Context, key string) (Item, error) {
	items, err := c.GetMany(ctx, []string{key})
	if err != nil {
		return Item{}, err
	}
	return items[0], nil
}

// GetMany reads keys, with one message to each node involved, or more if their values exceed
// [MaxRequestBytes].
func (c *Client) GetMany(ctx context.Context, keys []string) ([]Item, error) {
	for _, key := range keys {
		if err := wire.CheckKey(key); err != nil {
			return nil, err
		}
	}
	if err := wire.CheckSize(keys, nil); err != nil {
		return nil, err
	}
	var result *quorum.Result
	err := c.read(ctx, func(shows wire.Showing, r int) (err error) {
		result, err = c.session.Read(ctx, wire.Request{Reads: slices.Clone(keys), Shows: shows}, r)
		return err
	})
	if err != nil {
		return nil, err
	}
	if result.Diverged {
		if err := c.repair(ctx, keys, result.Values); err != nil && !errors.Is(err, snapshot.ErrReadOnly) && !errors.Is(err, ErrDenied) {
			return nil, err
		}
	}
	items := make([]Item, len(keys))
	for i, key := range keys {
		items[i] = newItem(key, result.Values[i], c.resolve)
	}
	return items, nil
}

// read calls from with the kind of writes to show and the read quorum. For a Committed client, a quorum below a majority is enough only if
// its replicas are in touch with the coordinator. If they are not, read calls from again with a majority.
func (c *Client) read(ctx context.Context, from func(shows wire.Showing, r int) error) error {
	majority := c.session.N()/2 + 1
	switch {
	case !c.committed:
		return from(wire.AllWrites, c.r)
	case c.r < majority:
		if err := from(wire.SurelyCommitted, c.r); err == nil || ctx.Err() != nil {
			return err
		}
	}
	return from(wire.OnlyCommitted, max(c.r, majority))
}

// repair writes back what a read found on only some replicas, and waits until no later read of a majority can
// miss it, or for R replicas if that is fewer. It leaves out the writes of tasks: those are undone by stamp, and
// a copy must not bring one back. Catching up is what repairs them.
func (c *Client) repair(ctx context.Context, keys []string, values []Versions) error {
	var changes []retrolog.Change
	for i, key := range keys {
		for _, v := range values[i] {
			if wire.Plain(v.Stamp) {
				changes = append(changes, retrolog.Change{Key: key, Version: v})
			}
		}
	}
	if len(changes) == 0 {
		return nil
	}
	return c.send(ctx, wire.Request{Final: changes, Relay: wire.Repaired}, min(c.r, (c.session.N()+1)/2))
}

// maxBacklog bounds the writes that a client keeps for replicas that are away.
const maxBacklog = 1 << 14

func (c *Client) send(ctx context.Context, request wire.Request, w int) error {
	if c.session.Backlog() >= maxBacklog {
		if c.shed.Add(int64(c.session.Shed())); c.session.Backlog() >= maxBacklog {
			return fmt.Errorf("%w: %d writes are waiting already", ErrUnavailable, maxBacklog)
		}
	}
	_, err := c.session.Send(request, w, true).Wait(ctx)
	return err
}

// Put sets key to value. It reads the key first, so as to replace what is there.
func (c *Client) Put(ctx context.Context, key string, value []byte) error {
	if value == nil {
		value = []byte{}
	}
	return c.replace(ctx, key, value)
}

// Delete removes key. It reads the key first, so as to replace what is there.
func (c *Client) Delete(ctx context.Context, key string) error { return c.replace(ctx, key, nil) }

func (c *Client) replace(ctx context.Context, key string, value []byte) error {
	if err := wire.CheckWrite(key, value); err != nil {
		return err
	}
	old, err := c.Get(ctx, key)
	if err != nil {
		return err
	}
	return c.Write(ctx, Write{key, value, old.Versions})
}

// Write writes several distinct keys under one stamp, with one message to each node involved. It is not a transaction.
// Each node applies its part atomically, but the nodes do so at different times.
func (c *Client) Write(ctx context.Context, writes ...Write) error {
	stamper, changes := c.stamper.Load(), make([]retrolog.Change, len(writes))
	keys := make(map[string]bool, len(writes))
	for i, w := range writes {
		if err := wire.CheckWrite(w.Key, w.Value); err != nil {
			return err
		}
		if keys[w.Key] {
			return fmt.Errorf("%w: key %.40q is written twice", ErrInvalid, w.Key)
		}
		keys[w.Key] = true
		seen, err := stamper.replacing(w.Key, w.Replaces)
		if err != nil {
			return err
		}
		changes[i] = retrolog.Change{Key: w.Key, Version: retrolog.Version{Clock: seen, Value: bytes.Clone(w.Value)}}
	}
	if err := wire.CheckSize(nil, changes); err != nil || len(changes) == 0 {
		return err
	}
	stamp := hlc.Stamp{Time: stamper.clock.Now(), Origin: stamper.origin}
	for i := range changes {
		changes[i].Version.Stamp = stamp
	}
	err := c.send(ctx, wire.Request{Final: changes}, c.w)
	c.noteOutcome(stamper, stamp.Time, err)
	return err
}

// Scan yields, in key order, the keys that start with prefix and are present.
// Each is read as Get would read it, but not all at the same moment. After an
// error it yields nothing more.
func (c *Client) Scan(ctx context.Context, prefix string) iter.Seq2[Item, error] {
	return c.Range(ctx, Range{Prefix: prefix})
}

// Range is [Client.Scan] for a page of keys.
func (c *Client) Range(ctx context.Context, r Range) iter.Seq2[Item, error] {
	return r.items(c.resolve, func(scan wire.Scan, visit func(string, Versions) bool) error {
		scan.Span.Start = max(scan.Span.Start, wire.FirstUserKey)
		return c.read(ctx, func(shows wire.Showing, r int) error {
			scan.Shows = shows
			return c.session.Scan(ctx, scan, r, func(key string, versions Versions) bool {
				scan.Span = scan.Span.After(key)
				return visit(key, versions)
			})
		})
	})
}
