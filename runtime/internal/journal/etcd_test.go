package journal

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

func expectEpoch(t *testing.T, j *Journal, want wire.Epoch) {
	t.Helper()
	s, _, err := j.Load()
	if err != nil || s.Epoch != want {
		t.Fatalf("the journal has epoch %d and the error %v; want epoch %d", s.Epoch, err, want)
	}
}

func isDeposed(j *Journal) bool {
	select {
	case <-j.Deposed():
		return true
	default:
		return false
	}
}

func (e *testEtcd) awaitCandidates(client *clientv3.Client, n int64) {
	e.t.Helper()
	await(e.t, fmt.Sprint(n, " candidates"), func() bool {
		found, err := client.Get(e.t.Context(), testPrefix+"leader/", clientv3.WithPrefix(), clientv3.WithCountOnly())
		return err == nil && found.Count == n
	})
}

// standBy starts a campaign, and returns a function that waits for it to be won.
func (e *testEtcd) standBy(first *testMember) (won func() *Journal) {
	ctx, cancel := context.WithTimeout(e.t.Context(), time.Minute)
	var j *Journal
	var err error
	var campaign sync.WaitGroup
	campaign.Go(func() { j, err = e.open(ctx, first, new(logBuffer)) })
	e.t.Cleanup(func() {
		cancel()
		campaign.Wait()
		if j != nil {
			j.Close()
		}
	})
	return func() *Journal {
		e.t.Helper()
		campaign.Wait()
		mustDo(e.t, err)
		return j
	}
}

func TestLeaderCompactsEtcd(t *testing.T) {
	t.Parallel()
	e := startTestEtcd(t, 1)
	j, stock := e.lead(e.members[0], new(logBuffer)), e.stockClient(e.members[0])
	mustDo(t, j.Write(State{Epoch: 1}, nil))
	e.awaitCompaction(stock, j)
	expectEpoch(t, j, 1)
}

// awaitCompaction writes the journal's state again, and waits for etcd to forget the revision before.
func (e *testEtcd) awaitCompaction(stock *clientv3.Client, j *Journal) {
	e.t.Helper()
	s, _, err := j.Load()
	mustDo(e.t, err)
	before := must(stock.Get(e.t.Context(), testPrefix)).Header.Revision
	mustDo(e.t, j.Write(s, nil))
	await(e.t, "a compaction", func() bool {
		_, err := stock.Get(e.t.Context(), testPrefix, clientv3.WithRev(before))
		return errors.Is(err, rpctypes.ErrCompacted)
	})
}

type memberFault struct {
	name                     string
	noClients, noPeers, dead bool
	cause                    string
}

func TestOneBadEtcdMemberIsWorkedAroundAndNamed(t *testing.T) {
	t.Parallel()
	var cases sync.WaitGroup // they mostly wait, so more run at once than t.Parallel would allow
	for _, fault := range []memberFault{
		{name: "frozen", noClients: true, noPeers: true, cause: "does not answer"},
		{name: "dead", dead: true, cause: "cannot be reached"},
		{name: "cut from its peers", noPeers: true, cause: "has no leader"},
		{name: "cut from the coordinators", noClients: true, cause: "does not answer"},
	} {
		for _, role := range []string{"follower", "leader"} {
			cases.Go(func() {
				t.Run(role+" "+fault.name, func(t *testing.T) { testBadMember(t, fault, role == "leader") })
			})
		}
	}
	cases.Wait()
}

func testBadMember(t *testing.T, fault memberFault, isEtcdLeader bool) {
	e := startTestEtcd(t, 3)
	e.requirePassword()
	bad := e.find(isEtcdLeader)
	good := e.members[(slices.Index(e.members, bad)+1)%3]
	toBad, toGood := e.stockClient(bad), e.stockClient(good)
	address := bad.clients.address()

	log := new(logBuffer)
	leader := e.lead(bad, log)
	standbyWon := e.standBy(bad)
	e.awaitCandidates(toGood, 2)
	var epoch wire.Epoch
	write := func(j *Journal) {
		t.Helper()
		epoch++
		mustDo(t, j.Write(State{Epoch: epoch}, nil))
		expectEpoch(t, j, epoch)
	}
	// On a busy machine the client may have moved on from a slow member. It comes back when the others are slow.
	await(t, "the member to be in use", func() bool {
		before := bad.writes.Load()
		write(leader)
		inUse := bad.writes.Load() > before
		if !inUse {
			e.loseNextWrite(false)
		}
		return inUse
	})

	if isEtcdLeader {
		e.makeLeader(bad)
	} else if e.find(true) == bad {
		e.makeLeader(good)
	}
	bad.noClients.Store(fault.noClients)
	bad.noPeers.Store(fault.noPeers)
	if fault.dead {
		bad.stop()
	}
	began := time.Now()
	write(leader)
	t.Logf("the first write and read took %v", time.Since(began))
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	_, err := toBad.Get(ctx, testPrefix)
	if err == nil {
		t.Fatal("the bad member still serves")
	}

	// The leader writes on for longer than a lease that was not renewed would last.
	await(t, "the member alone to be named", func() bool {
		write(leader)
		troubles := leader.Troubles()
		named := len(troubles) == 1 && strings.HasPrefix(troubles[0], "etcd member "+address+" "+fault.cause)
		return named && time.Since(began) > 2*leaseSeconds*time.Second
	})
	if !log.has(`"avoiding an etcd member" member=` + address) {
		t.Error("the log does not name the member")
	}
	if (fault.noPeers || fault.dead) && good.Server.Leader() == bad.Server.MemberID() {
		t.Fatal("the bad member leads etcd")
	}
	if isDeposed(leader) {
		t.Fatal("the leader was deposed")
	}
	e.awaitCompaction(toGood, leader)

	// The standby takes over, and then a candidate that starts with the bad member first on its list.
	mustDo(t, leader.Close())
	second := standbyWon()
	expectEpoch(t, second, epoch)
	write(second)
	mustDo(t, second.Close())
	third := e.lead(bad, new(logBuffer))
	expectEpoch(t, third, epoch)
	write(third)
	if fault.dead {
		return
	}

	bad.noClients.Store(false)
	bad.noPeers.Store(false)
	await(t, "the member to be back", func() bool {
		return leader.Troubles() == nil && log.has(`"an etcd member is back" member=`+address)
	})
	expectEpoch(t, third, epoch)
}

func TestMemberThatIsNotInUseIsNamed(t *testing.T) {
	t.Parallel()
	e := startTestEtcd(t, 3)
	bad := e.find(false)
	j := e.lead(e.find(true), new(logBuffer))
	bad.noClients.Store(true)
	want := []string{"etcd member " + bad.clients.address() + " does not answer"}
	await(t, "the member to be named", func() bool { return slices.Equal(j.Troubles(), want) })
}

// loseNextWrite leaves the next write of the state unanswered, whether it is applied or not. The channel then has the transaction.
func (e *testEtcd) loseNextWrite(applied bool) <-chan *pb.TxnRequest {
	lost := make(chan *pb.TxnRequest, 1)
	e.onWrite.Store(new(writeHook(func(ctx context.Context, txn *pb.TxnRequest, apply func() (any, error)) (any, error) {
		if applied {
			_, _ = apply() // the test reads what came of it
		}
		if e.onWrite.Swap(nil) != nil {
			lost <- txn
		}
		<-ctx.Done()
		return nil, ctx.Err()
	})))
	return lost
}

func TestUnansweredWriteIsAppliedOnce(t *testing.T) {
	t.Parallel()
	e := startTestEtcd(t, 3)
	j, stock := e.lead(e.members[0], new(logBuffer)), e.stockClient(e.members[0])
	var epoch wire.Epoch
	for _, applied := range []bool{false, true} {
		lost := e.loseNextWrite(applied)
		mustDo(t, j.Write(State{Epoch: epoch + 1}, nil))
		late := <-lost
		expectEpoch(t, j, epoch+1)
		epoch += 2
		mustDo(t, j.Write(State{Epoch: epoch}, nil))

		if must(e.members[0].Server.Txn(t.Context(), late)).Succeeded {
			t.Error("a late copy was applied after a later write")
		}
		expectEpoch(t, j, epoch)
		state := must(stock.Get(t.Context(), testPrefix+"journal/s")).Kvs[0]
		if state.Version != int64(epoch) {
			t.Errorf("%d writes were applied %d times", epoch, state.Version)
		}
	}
}

func TestWriteThatFailsEndsTheLead(t *testing.T) {
	t.Parallel()
	e := startTestEtcd(t, 1)
	j := e.lead(e.members[0], new(logBuffer))
	e.onWrite.Store(new(writeHook(func(_ context.Context, _ *pb.TxnRequest, apply func() (any, error)) (any, error) {
		_, _ = apply() // the test reads what came of it
		return nil, rpctypes.ErrGRPCNoSpace
	})))
	err := j.Write(State{Epoch: 1}, nil)
	if !errors.Is(err, rpctypes.ErrNoSpace) || !isDeposed(j) {
		t.Fatalf("the write returned %v, and deposed is %v", err, isDeposed(j))
	}
	e.onWrite.Store(nil)
	if j.Write(State{Epoch: 2}, nil) == nil {
		t.Error("a write took the effect of the failed write for its own")
	}
	expectEpoch(t, j, 1)
}

func TestDeposedLeaderWritesNothing(t *testing.T) {
	t.Parallel()
	e := startTestEtcd(t, 1)
	stock := e.stockClient(e.members[0])
	old := e.lead(e.members[0], new(logBuffer))
	won := e.standBy(e.members[0])
	e.awaitCandidates(stock, 2)

	// The old leader's lease ends, and its successor writes, while the old leader's write is on its way.
	candidacy := old.backend.(*etcdBackend).candidacy
	held, release := make(chan struct{}), make(chan struct{})
	arrive := sync.OnceFunc(func() { close(held) })
	e.onWrite.Store(new(writeHook(func(_ context.Context, txn *pb.TxnRequest, apply func() (any, error)) (any, error) {
		if string(txn.Compare[0].Key) == candidacy.key {
			arrive()
			<-release
		}
		return apply()
	})))
	written := make(chan error)
	go func() { written <- old.Write(State{Epoch: 1}, nil) }()
	<-held
	must(stock.Revoke(t.Context(), candidacy.lease))
	successor := won()
	mustDo(t, successor.Write(State{Epoch: 2}, nil))
	close(release)
	err := <-written
	if !errors.Is(err, ErrDeposed) || !isDeposed(old) {
		t.Errorf("the write returned %v, and deposed is %v", err, isDeposed(old))
	}
	expectEpoch(t, successor, 2)
}

// Earlier releases campaign with etcd's own recipe, and keep nothing in the journal about who wrote it.
func TestTakesOverFromAnEarlierRelease(t *testing.T) {
	t.Parallel()
	e := startTestEtcd(t, 1)
	stock := e.stockClient(e.members[0])
	session := must(concurrency.NewSession(stock, concurrency.WithTTL(leaseSeconds)))
	mustDo(t, concurrency.NewElection(session, testPrefix+"leader").Campaign(t.Context(), "earlier"))
	won := e.standBy(e.members[0])
	e.awaitCandidates(stock, 2)
	must(stock.Put(t.Context(), testPrefix+"journal/s", string(must(json.Marshal(State{Epoch: 7})))))

	session.Orphan() // it falls silent
	j := won()
	if must(stock.TimeToLive(t.Context(), session.Lease())).TTL >= 0 {
		t.Fatal("the standby leads while the leader has its lease")
	}
	expectEpoch(t, j, 7)
	mustDo(t, j.Write(State{Epoch: 8}, nil))
}
