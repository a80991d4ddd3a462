package runtime

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// reclaiming is long enough for a deletion to expire, and for the floor to pass it.
const reclaiming = 20 * time.Second

func withShortWindow(t *testing.T, test func(*testing.T, *Cluster)) {
	t.Helper()
	long(t)
	synctest.Test(t, func(t *testing.T) {
		test(t, start(t, Config{Store: kv.Config{Network: kv.Regional(), Window: time.Second}}))
	})
}

// ask sends one request straight to a node.
func ask(t *testing.T, c *Cluster, node int, request wire.Request) (*wire.Reply, error) {
	session := storeOf(c).Fabric().Connect(quorum.Config{}, nil)
	defer session.Close()
	return session.Ask(t.Context(), transport.Node(node), func(id uint64) transport.Message {
		request.ID, request.Membership = id, session.Ring().Membership.Version
		return new(request)
	})
}

// traces counts the nodes that have any version of key, even a tombstone.
func traces(t *testing.T, c *Cluster, key string, nodes ...int) (n int) {
	for _, node := range nodes {
		if len(must(ask(t, c, node, wire.Request{Reads: []string{key}})).Values[0]) > 0 {
			n++
		}
	}
	return n
}

func TestADeletedKeyOutlastsNoAbsenceAndNoLateWrite(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		client := plainClient(t, c, kv.ClientConfig{})
		mustDo(t, client.Put(t.Context(), "k", []byte("v")))
		late := []retrolog.Change{{Key: "k", Version: must(client.Get(t.Context(), "k")).Versions[0]}}
		time.Sleep(time.Second)
		mustDo(t, storeOf(c).StopNode(2))
		mustDo(t, c.Do(t.Context(), func(tx *Tx) error { tx.Delete("k"); return nil }))
		time.Sleep(reclaiming)
		if traces(t, c, "k", 0, 1) != 2 {
			t.Error("a tombstone was reclaimed while a replica still had the value")
		}
		mustDo(t, labOf(c).StartNode(2))
		time.Sleep(reclaiming)
		mustDo(t, errors.Join(labOf(c).KillNode(1), os.RemoveAll(storeOf(c).Dir().Node(1)), labOf(c).StartNode(1)))
		time.Sleep(time.Second)
		for node := range 3 {
			for relay := range wire.Recovered + 1 {
				if _, err := ask(t, c, node, wire.Request{Final: late, Relay: relay}); relay == wire.Direct && !errors.Is(err, kv.ErrTooOld) {
					t.Errorf("node %d answers the late write with %v", node, err)
				}
			}
		}
		if n := traces(t, c, "k", 0, 1, 2); n > 0 {
			t.Errorf("%d nodes have a trace of the key", n)
		}
	})
}

// The client's hint for node 2 is held up until the key has been deleted and reclaimed.
func TestAHintForAReclaimedKeyIsGivenUp(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		clock := newScript()
		stage(t, c, lose("the hint", func(_, to transport.Addr, m transport.Message) bool {
			r, ok := m.(*wire.Request)
			return ok && to == transport.Node(2) && r.Relay == wire.Direct && len(r.Final) > 0 && clock.between(0, reclaiming.Seconds())
		}))
		client := must(c.Store().Client(kv.ClientConfig{}))
		mustDo(t, errors.Join(client.Put(t.Context(), "k", []byte("v")), client.Delete(t.Context(), "k")))
		time.Sleep(reclaiming + 2*time.Second)
		if n, err := traces(t, c, "k", 0, 1, 2), client.Close(); n > 0 || err != nil {
			t.Errorf("%d nodes have a trace of the key, and the client closes with %v", n, err)
		}
	})
}

func TestAWriteThatRestsOnAReclaimedValueMeetsAnObjection(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		client := plainClient(t, c, kv.ClientConfig{})
		mustDo(t, client.Put(t.Context(), "k", []byte("v")))
		value := must(client.Get(t.Context(), "k")).Versions
		mustDo(t, client.Delete(t.Context(), "k"))
		tombstone := must(client.Get(t.Context(), "k")).Versions
		time.Sleep(reclaiming)
		for objects, read := range map[bool]kv.Versions{true: value, false: tombstone} {
			write := retrolog.Change{Key: "k", Base: read} // with a stamp below the horizon, so it is not taken
			if reply := must(ask(t, c, 0, wire.Request{Tentative: []retrolog.Change{write}})); objects != (reply.Unseen != nil) {
				t.Errorf("a write that rests on %v meets the objection %v", read, reply.Unseen)
			}
		}
	})
}

func TestVectorClocksStayShort(t *testing.T) {
	for name, writer := range map[string]string{"with the floor": "", "with one name": "the same"} {
		t.Run(name, func(t *testing.T) {
			withShortWindow(t, func(t *testing.T, c *Cluster) {
				for i := range 100 {
					client := must(c.Store().Client(kv.ClientConfig{Writer: writer}))
					mustDo(t, errors.Join(client.Put(t.Context(), "k", fmt.Append(nil, i)), client.Close()))
				}
				if writer == "" {
					time.Sleep(reclaiming)
				}
				client := plainClient(t, c, kv.ClientConfig{R: 3})
				mustDo(t, client.Write(t.Context(), kv.Write{Key: "k", Value: []byte("blind")}))
				versions := must(client.Get(t.Context(), "k")).Versions
				if len(versions) != 2 || string(versions[1].Value) != "99" || len(versions[1].Clock.Latest) > 1 {
					t.Errorf("the key has %v", versions)
				}
			})
		})
	}
}

// Node 2 gets nothing from the importer, who therefore waits for it once 64 calls are outstanding. Other keys are being deleted.
func TestAnImportThatWaitsForASlowReplicaIsNotTooOld(t *testing.T) {
	withShortWindow(t, func(t *testing.T, c *Cluster) {
		stage(t, c, lose("the imports to node 2", func(_, to transport.Addr, m transport.Message) bool {
			r, ok := m.(*wire.Request)
			return ok && to == transport.Node(2) && r.Relay == wire.Direct && len(r.Final) > 0 && r.Final[0].Key != "other"
		}).withDetours())
		importer, other := plainClient(t, c, kv.ClientConfig{Timeout: 10 * time.Second}), plainClient(t, c, kv.ClientConfig{})
		deleted := make(chan error)
		go func() {
			time.Sleep(3 * time.Second)
			deleted <- other.Delete(t.Context(), "other")
		}()
		clock := newScript()
		for i := range 70 {
			if err := importer.Import(t.Context(), kv.Import{Key: fmt.Sprint("k", i), Values: [][]byte{[]byte("v")}}); err != nil {
				t.Errorf("call %d of Import fails, though a majority is well: %v", i, err)
			}
		}
		mustDo(t, <-deleted)
		if clock.between(0, wire.MaxDelay.Seconds()) {
			t.Error("not staged: no call waited for node 2")
		}
	})
}

// Node 2 misses one write of many, whose client then dies.
func TestOnlyAPlainWriteThatSomeReplicaMayLackIsOffered(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var offered sync.Map
		stage(t, c, lose("one write", func(from, to transport.Addr, m transport.Message) bool {
			if o, ok := m.(*wire.Offer); ok && clientIn(0, from) {
				for _, w := range o.Writes {
					offered.Store(w.Key, true)
				}
			}
			r, ok := m.(*wire.Request)
			return ok && to == transport.Node(2) && r.Relay == wire.Direct && len(r.Final) > 0 && r.Final[0].Key == "k5"
		}))
		client := must(c.Store().Client(kv.ClientConfig{}))
		for i := range 20 {
			mustDo(t, client.Write(t.Context(), kv.Write{Key: fmt.Sprint("k", i), Value: []byte("v")}))
		}
		_ = client.Close() // node 2 lacks a write
		time.Sleep(5 * time.Second)
		for i := range 15 {
			if _, was := offered.Load(fmt.Sprint("k", i)); was != (i == 5) || traces(t, c, fmt.Sprint("k", i), 2) == 0 {
				t.Errorf("write %d was offered: %t", i, was)
			}
		}
	})
}
