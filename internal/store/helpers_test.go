package store

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A rig is a cluster of one node and one session. The test plays the coordinator, except that the rig forwards detours.
type rig struct {
	*Cluster
	session     *quorum.Session
	coordinator transport.Link
	inbox       chan transport.Message // what the node has sent to the coordinator
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// withRig runs test in virtual time.
func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		dir, err := datadir.Open(t.TempDir(), datadir.Shape{Nodes: 1, Replicas: 1}, 1)
		must(t, err)
		var opts snapshot.Options
		opts.Log.NoSync = true
		c, err := Embed(dir, transport.Delays{RoundTrip: [][]time.Duration{{0}}}, 1, opts)
		must(t, err)
		defer func() { must(t, c.Close()) }()

		r := &rig{Cluster: c, inbox: make(chan transport.Message, 1<<12)}
		r.coordinator = c.Fabric().Net.Listen(transport.Coordinator)
		defer r.coordinator.Close()
		r.coordinator.Serve(func(from transport.Addr, m transport.Message) {
			detour, isDetour := m.(*wire.Detour)
			switch {
			case isDetour && from == detour.Client:
				r.coordinator.Send(transport.Node(detour.Node), detour)
			case isDetour:
				r.coordinator.Send(detour.Client, detour)
			case from.Role == transport.RoleNode:
				r.inbox <- m
			}
		})
		r.session = c.Fabric().Connect(quorum.Config{}, nil)
		defer r.session.Close()
		test(t, r)
	})
}

// received empties the coordinator's inbox, and returns the messages of type M.
func received[M transport.Message](r *rig) (messages []M) {
	synctest.Wait()
	for len(r.inbox) > 0 {
		if m, ok := (<-r.inbox).(M); ok {
			messages = append(messages, m)
		}
	}
	return messages
}

// stamp returns the stamp of a new attempt.
func (r *rig) stamp() hlc.Stamp {
	return hlc.Stamp{Time: r.session.Clock.Now(), Origin: wire.Epoch(1).Origin(1, 0)}
}

func change(key string, stamp hlc.Stamp) retrolog.Change {
	return retrolog.Change{Key: key, Version: retrolog.Version{Stamp: stamp, Value: []byte("v")}}
}

func (r *rig) setFault(f transport.Fault) { r.Fabric().Net.(*transport.Memory).SetFault(f) }
