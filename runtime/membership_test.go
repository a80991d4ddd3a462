package runtime

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func removeNode(t *testing.T, c *Cluster, node int) {
	t.Helper()
	_, err := askServer(t, c, transport.Coordinator, func(id uint64) transport.Message { return &wire.RemoveNode{ID: id, Node: node} })
	mustDo(t, err)
}

func wantNodes(t *testing.T, c *Cluster, want uint64) {
	t.Helper()
	if m := storeOf(c).Fabric().Membership(); m.Read != want || m.Also != 0 {
		t.Errorf("the nodes are %b and also %b; want %b", m.Read, m.Also, want)
	}
}

// wantLeaving checks that the removal of node has been asked for, and is not complete.
func wantLeaving(t *testing.T, c *Cluster, node int) {
	t.Helper()
	if move := coordinatorsView(t, c).Move; !quorum.Set(move.Leaving).Has(node) {
		t.Errorf("not staged: the removal of node %d is not waiting in %+v", node, move)
	}
}

// someKeys are enough for every node to have a few.
func someKeys() (writes []kv.Write) {
	for i := range 32 {
		writes = append(writes, kv.Write{Key: fmt.Sprint("some/", i), Value: []byte("v")})
	}
	return writes
}

// Node 4 is dead for good, and would gain some of node 1's keys.
func TestDeadNodeIsRemovedThoughAMoveWaitsForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 5}})
		mustRun(t, c, one(increment))
		mustDo(t, labOf(c).KillNode(4))
		removeNode(t, c, 1)
		time.Sleep(3 * time.Second)
		wantAbsent(t, c, 4)
		wantLeaving(t, c, 1)
		removeNode(t, c, 4)
		time.Sleep(3 * time.Second)
		wantNodes(t, c, 0b01101)
		wantValue(t, c, "n", "1")
	})
}

func TestTwoDeadNodesAreRemoved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 7, Replicas: 5}})
		mustRun(t, c, one(increment))
		mustDo(t, errors.Join(labOf(c).KillNode(1), labOf(c).KillNode(4)))
		for _, node := range []int{1, 4} {
			removeNode(t, c, node)
			time.Sleep(5 * time.Second)
		}
		wantNodes(t, c, 0b1101101)
		wantValue(t, c, "n", "1")
	})
}

// Only node 3, which is joining, hears of a horizon. The others then get the memo that gives it up, but no mark.
func TestCommitOutlivesTheJournalAndANodeThatNeverJoined(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		lab := labOf(c)
		mustDo(t, plainClient(t, c, kv.ClientConfig{}).Write(t.Context(), someKeys()...))
		var lossy atomic.Bool
		stage(t, c,
			lose("node 3's copy, which therefore never ends", func(_, to transport.Addr, m transport.Message) bool {
				r, ok := m.(*wire.Request)
				return ok && to == transport.Node(3) && r.Epoch == 0
			}),
			lose("a mark for the other nodes", func(_, to transport.Addr, m transport.Message) bool {
				d, ok := m.(*wire.Decision)
				return ok && lossy.Load() && to != transport.Node(3) && (d.Memo == nil || len(d.Undos) > 0)
			}),
			expectMessage("the memo for the other nodes", func(_, to transport.Addr, m transport.Message) bool {
				return m.Kind() == wire.KindDecision && lossy.Load() && to != transport.Node(3)
			}),
			expectMessage("a decision for node 3", func(_, to transport.Addr, m transport.Message) bool {
				return m.Kind() == wire.KindDecision && lossy.Load() && to == transport.Node(3)
			}),
		)
		mustDo(t, lab.StartNode(3))
		time.Sleep(time.Second)
		mustDo(t, c.Do(t.Context(), increment))

		lossy.Store(true)
		done := make(chan error, 1)
		go func() { done <- c.Do(t.Context(), increment) }()
		time.Sleep(100 * time.Millisecond)
		removeNode(t, c, 3)
		time.Sleep(150 * time.Millisecond)
		mustDo(t, errors.Join(lab.KillNode(3), lab.KillCoordinator(), os.RemoveAll(storeOf(c).Dir().Journal())))
		lossy.Store(false)
		mustDo(t, lab.StartCoordinator())
		mustDo(t, <-done)
		time.Sleep(time.Second)
		wantValue(t, c, "n", "2")
	})
}

// Nodes 1 and 2 acknowledge some writes. Then 1 is absent and 2 is catching up, so a new node has only 0 to copy from.
func TestMoveKeepsAPlainWriteOnAMajority(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Network: kv.Regional()}})
		lab := labOf(c)
		var healed atomic.Bool
		stage(t, c,
			lose("the writes to node 0", func(_, to transport.Addr, m transport.Message) bool {
				r, ok := m.(*wire.Request)
				return ok && r.Writes() && to == transport.Node(0)
			}),
			lose("an offer of the writes", func(_, _ transport.Addr, m transport.Message) bool {
				return m.Kind() == wire.KindOffer
			}).ifAny(),
			lose("node 2's copy", func(from, _ transport.Addr, m transport.Message) bool {
				return m.Kind() == wire.KindScan && clientIn(2, from) && !healed.Load()
			}),
		)
		mustDo(t, errors.Join(lab.KillNode(2), os.RemoveAll(storeOf(c).Dir().Node(2)), lab.StartNode(2)))
		time.Sleep(time.Second)
		writer := plainClient(t, c, kv.ClientConfig{})
		mustDo(t, writer.Write(t.Context(), someKeys()...))
		_ = writer.Close() // node 0 lacks them
		mustDo(t, lab.KillNode(1))
		time.Sleep(3 * time.Second)
		wantAbsent(t, c, 1)
		wantCatchingUp(t, c, 2)
		mustDo(t, lab.StartNode(4)) // in node 1's region, so it takes keys from that one
		time.Sleep(2 * time.Second)
		mustDo(t, lab.StartNode(1))
		healed.Store(true)
		time.Sleep(5 * time.Second)
		wantNodes(t, c, 0b10111)

		reader := plainClient(t, c, kv.ClientConfig{})
		for _, w := range someKeys() {
			if item, err := reader.Get(t.Context(), w.Key); err != nil || item.Value == nil {
				t.Fatalf("a majority has %s = %q, %v", w.Key, item.Value, err)
			}
		}
	})
}

// The removal of node 1 waits for node 0, which is dead for good. That cannot be removed before another has joined.
func TestNodeJoinsThoughARemovalWaitsForADeadOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 4}})
		mustRun(t, c, one(increment))
		mustDo(t, labOf(c).KillNode(0))
		removeNode(t, c, 1)
		time.Sleep(5 * time.Second)
		wantAbsent(t, c, 0)
		wantLeaving(t, c, 1)
		mustDo(t, labOf(c).StartNode(4))
		time.Sleep(20 * time.Second)
		removeNode(t, c, 0)
		time.Sleep(5 * time.Second)
		wantNodes(t, c, 0b11100)
	})
}

func TestTwoDeadNodesAreReplacedInTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 5, Replicas: 5}})
		mustRun(t, c, one(increment))
		mustDo(t, errors.Join(labOf(c).KillNode(1), labOf(c).KillNode(4)))
		time.Sleep(5 * time.Second)
		for i, dead := range []int{1, 4} {
			wantAbsent(t, c, dead)
			mustDo(t, labOf(c).StartNode(5+i))
			time.Sleep(10 * time.Second)
			removeNode(t, c, dead)
			time.Sleep(5 * time.Second)
		}
		wantNodes(t, c, 0b1101101)
	})
}

// Node 1 is cut off, and is replaced without hearing of it. Node 0 then starts on a new disk on its side of the cut, and
// so knows only the first membership. To a client that has the same, the two are a majority.
func TestEmptyNodeTakesNoWriteByAnOldMembership(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		lab, fabric := labOf(c), storeOf(c).Fabric()
		mustRun(t, c, one(increment))
		var cut atomic.Uint64 // has a bit for each node beyond it
		beyond := func(a transport.Addr) bool {
			return a.Role == transport.RoleNode && quorum.Set(cut.Load()).Has(int(a.ID)) || clientIn(1, a)
		}
		stage(t, c,
			lose("what crosses the cut", func(from, to transport.Addr, _ transport.Message) bool {
				return beyond(from) != beyond(to)
			}),
			expectMessage("the write, on its way to the empty node", func(from, to transport.Addr, m transport.Message) bool {
				r, ok := m.(*wire.Request)
				return ok && r.Writes() && clientIn(1, from) && to == transport.Node(0)
			}),
		)
		cut.Store(0b10)
		time.Sleep(5 * time.Second)
		wantAbsent(t, c, 1)
		mustDo(t, lab.StartNode(3))
		time.Sleep(5 * time.Second)
		removeNode(t, c, 1)
		time.Sleep(5 * time.Second)
		wantNodes(t, c, 0b1101)
		mustDo(t, errors.Join(lab.KillNode(0), os.RemoveAll(storeOf(c).Dir().Node(0))))
		cut.Store(0b11)
		mustDo(t, lab.StartNode(0))

		apart := quorum.NewFabric(fabric.Net, fabric.Map, storeOf(c).Dir().Placement, fabric.Replicas)
		apart.Region = new(1)
		defer apart.Close()
		session := apart.Connect(quorum.Config{}, nil)
		defer session.Close()
		version := retrolog.Version{Stamp: hlc.Stamp{Time: session.Clock.Now(), Origin: wire.NewPlainOrigin()}, Value: []byte("v")}
		_, err := session.Send(wire.Request{Final: []retrolog.Change{{Key: "k", Version: version}}}, 2, true).Wait(t.Context())
		if !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("a write that no later majority would find gave %v", err)
		}
	})
}
