package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/bench"
	"github.com/mulligan-kv/mulligan/kv"
)

// An etcdMember has the addresses of one region's member.
type etcdMember struct {
	clients, peers string
	advertised     string // where the other members reach peers
}

// startEtcd starts a member in each region, with the leader in region 0.
func (r *rig) startEtcd(ctx context.Context, maxReads int) (dialer, error) {
	members, err := r.placeMembers()
	if err != nil {
		return nil, err
	}
	var cluster []string
	for region, m := range members {
		cluster = append(cluster, fmt.Sprintf("%d=http://%s", region, m.advertised))
	}
	at := func(address string) []url.URL { return []url.URL{{Scheme: "http", Host: address}} }
	var servers []*embed.Etcd
	for region, m := range members {
		cfg := embed.NewConfig()
		cfg.Name, cfg.InitialCluster = fmt.Sprint(region), strings.Join(cluster, ",")
		cfg.Dir, cfg.ZapLoggerBuilder = filepath.Join(r.dir, cfg.Name), embed.NewZapLoggerBuilder(zap.NewNop())
		cfg.ListenClientUrls, cfg.AdvertiseClientUrls = at(m.clients), at(m.clients)
		cfg.ListenPeerUrls, cfg.AdvertisePeerUrls = at(m.peers), at(m.advertised)
		// etcd advises a heartbeat of about a round trip, and ten of them before an election.
		cfg.TickMs = max(cfg.TickMs, uint(bench.LongestRoundTrip(r.network).Milliseconds()))
		cfg.ElectionMs = 10 * cfg.TickMs
		cfg.MaxTxnOps = uint(max(readBatch, maxReads+1))
		server, err := embed.StartEtcd(cfg)
		if err != nil {
			return nil, err
		}
		r.atEnd(func() {
			server.Server.HardStop() // or it would first hand the lead to members that are stopping too
			server.Close()
		})
		servers = append(servers, server)
	}
	if err := bench.Await(ctx, func() error { return leadFromFirst(ctx, servers) }); err != nil {
		return nil, err
	}
	// A region's clients share one connection, on which gRPC sends their requests together.
	var shared [kv.Regions]etcdClient
	for region := range shared {
		address, err := r.route(region, region, members[region].clients)
		if err != nil {
			return nil, err
		}
		c, err := clientv3.New(clientv3.Config{Endpoints: []string{address}, Logger: zap.NewNop()})
		if err != nil {
			return nil, err
		}
		r.atEnd(func() { c.Close() })
		shared[region] = etcdClient{c}
	}
	return func(region int) (client, error) { return shared[region], nil }, nil
}

// placeMembers puts a proxy before each member. A member has one address for all the others, so the
// proxy tells their regions from the header in which every raft request names its sender.
func (r *rig) placeMembers() ([]etcdMember, error) {
	port, err := bench.FreePorts(2 * kv.Regions)
	if err != nil {
		return nil, err
	}
	members := make([]etcdMember, kv.Regions)
	var headers [kv.Regions]atomic.Pointer[[]byte]
	for to := range members {
		m := &members[to]
		m.clients, m.peers = bench.Loopback(port+2*to), bench.Loopback(port+2*to+1)
		if m.advertised = m.peers; r.network == (kv.Network{}) {
			continue
		}
		learn := func(sent []byte) (time.Duration, bool) {
			for from := range headers {
				if header := headers[from].Load(); header != nil && bytes.Contains(sent, *header) {
					return r.network.RoundTrip[from][to] / 2, true
				}
			}
			return 0, false
		}
		if m.advertised, err = r.listen(bench.Proxy{Learn: learn}, m.peers); err != nil {
			return nil, err
		}
		headers[to].Store(new(fmt.Appendf(nil, "X-Peerurls: http://%s\r\n", m.advertised)))
	}
	return members, nil
}

// leadFromFirst returns nil if all the members are ready and follow the first, and otherwise
// works towards that.
func leadFromFirst(ctx context.Context, members []*embed.Etcd) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	first := members[0].Server.MemberID()
	for _, m := range members {
		select {
		case <-m.Server.ReadyNotify():
		case <-ctx.Done():
			return errors.New("etcd is not ready")
		}
	}
	var err error
	for _, m := range members {
		if leader := m.Server.Leader(); leader != first {
			err = errors.New("etcd's leader is not in region 0")
			if leader == m.Server.MemberID() {
				return errors.Join(err, m.Server.MoveLeader(ctx, uint64(leader), uint64(first)))
			}
		}
	}
	return err
}

type etcdClient struct{ *clientv3.Client }

// update reads from the region's own member, and its commit checks those reads. The commit of an attempt that writes nothing
// would be checked only by that member, which may be behind. So such an attempt ends with a linearizable read instead.
func (c etcdClient) update(ctx context.Context, p program, s step) (done outcome, _ error) {
	keys := names(s.keys)
	for {
		old, wrote := make([]float64, len(keys)), false
		_, err := concurrency.NewSTM(c.Client, func(stm concurrency.STM) error {
			for i, key := range keys {
				old[i] = parse(stm.Get(key))
			}
			done.attempts, done.values = done.attempts+1, slices.Clone(old)
			done.wake = p.run(done.values, s.args)
			changed, values := s.changes(old, done.values)
			for i, key := range names(changed) {
				stm.Put(key, format(values[i]))
			}
			wrote = len(changed) > 0
			return nil
		}, concurrency.WithAbortContext(ctx), concurrency.WithIsolation(concurrency.RepeatableReads), concurrency.WithPrefetch(keys...))
		if err != nil || wrote {
			return done, err
		}
		latest, err := c.read(ctx, s.keys)
		if err != nil || slices.Compare(latest, old) == 0 { // to which one NaN equals another
			return done, err
		}
	}
}

func (c etcdClient) read(ctx context.Context, keys []int) ([]float64, error) {
	gets := make([]clientv3.Op, len(keys))
	for i, key := range names(keys) {
		gets[i] = clientv3.OpGet(key)
	}
	reply, err := c.Txn(ctx).Then(gets...).Commit()
	if err != nil {
		return nil, err
	}
	values := make([]float64, len(keys))
	for i, response := range reply.Responses {
		values[i] = absent
		if found := response.GetResponseRange().Kvs; len(found) > 0 {
			values[i] = parse(string(found[0].Value))
		}
	}
	return values, nil
}
