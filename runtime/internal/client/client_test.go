package client

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"go.opentelemetry.io/otel/metric/noop"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// newTestRun returns a run of job on a store that has no coordinator. The test speaks for it.
func newTestRun(t *testing.T, job Job) *run {
	nodes, err := kv.Open(kv.Config{NoSync: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = nodes.Close() })
	h := &Host{Store: nodes, Fabric: (*store.Cluster)(nodes).Fabric()}
	h.Metrics, _ = NewMetrics(noop.Meter{})
	job.Run = func(*Tx, int) error { return nil }
	completeErr := job.Complete(h.Fabric)
	r, err := h.newRun(t.Context(), job)
	if err := errors.Join(completeErr, err); err != nil {
		t.Fatal(err)
	}
	r.plan = r.alone()
	return r
}

// The end of an epoch must leave a client waiting for nothing that it decided.
func TestDismissalLeavesNoWaitBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestRun(t, Job{}).newClient(0, 0, nil)
		defer c.session.Close()
		c.handle(transport.Coordinator, &protocol.Welcome{Origin: 7})

		starved, clean := &task{id: 0, original: true}, &task{id: 1, original: true}
		c.starved, c.open = starved, []*attempt{{task: starved, stamp: hlc.Stamp{Time: 1}}}
		tx := c.begin(context.Background(), &attempt{task: clean})
		tx.cancel(stepAside{undecided: hlc.Stamp{Time: 9}})

		c.handle(transport.Coordinator, &protocol.Dismissal{Origin: 7, End: &protocol.EpochEnd{Horizon: hlc.Stamp{Time: 5}}})
		c.giveUp(clean, tx)
		if c.starved != nil {
			t.Error("the client still wants the turn for a task that has committed")
		}
		if c.backlog.pop() != clean {
			t.Error("a task still waits for a verdict on a write that was fenced off")
		}
	})
}

// If a withdrawal is slow to reach a node, a later attempt may read what it withdraws.
func TestVerdictWithdrawsLateReaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestRun(t, Job{}).newClient(0, 0, nil)
		defer c.session.Close()
		c.handle(transport.Coordinator, &protocol.Welcome{Origin: 7})
		first := &attempt{task: &task{}, stamp: c.reg.stamp(), withdrawn: true}
		reader := &attempt{task: &task{id: 1}, stamp: c.reg.stamp(), reads: []monitor.Read{{Key: "n", Version: first.stamp}}}
		c.open = []*attempt{first, reader}

		v := &protocol.Verdict{Origin: 7}
		v.Notices.Items = []protocol.Notice{{Rollback: 1, Stamp: first.stamp}}
		if c.handle(transport.Coordinator, v); !first.doomed || !reader.withdrawn {
			t.Errorf("the first is doomed: %v; its reader is withdrawn: %v", first.doomed, reader.withdrawn)
		}
	})
}

func TestTaskThatIsLockedOutLearnsWhoItsRivalsAre(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, loser := newTestRun(t, Job{Mode: Locked, Clients: 2, W: 3}), &task{losses: 1}
		var tx *Tx
		for id, wants := range []*task{{}, loser} {
			c := r.newClient(id, 0, nil)
			defer c.session.Close()
			c.handle(transport.Coordinator, &protocol.Welcome{Origin: wire.Epoch(0).Origin(1, id)})
			if tx = c.begin(t.Context(), &attempt{task: wants}); c.acquire(tx, wants, Keys{}) != nil {
				t.Fatal("the keys were refused")
			}
			time.Sleep(time.Millisecond)
		}
		if cause := context.Cause(tx.ctx); !errors.Is(cause, errLockBusy) || !slices.Equal(loser.rivals, []hlc.Origin{wire.Epoch(0).Origin(1, 0)}) {
			t.Errorf("it ended with %v, and has the rivals %v", cause, loser.rivals)
		}
	})
}

// Another process may have more regions in its file, or in its simulated network.
func TestPlacementAllowsForUnknownRegions(t *testing.T) {
	fabric := quorum.NewFabric(nil, transport.NewMap(make([]string, 5), []string{""}, 3), []int{0, 1, 2, 0, 1}, 3)
	keys := func(task int) Keys { return Keys{Reads: []string{strconv.Itoa(task)}} }
	p := &Placement{Owners: []int{0, 1}, Regions: []int{0, 4}, keys: keys, fabric: fabric}
	if p.NearReplicas(p.Owners); !slices.Equal(p.Owners, []int{0, 0}) {
		t.Errorf("the owners are %v", p.Owners)
	}
}

// The worker may look for work more than once between two heartbeats.
func TestStarvedTaskThatIsDroppedGivesUpTheTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestRun(t, Job{}).newClient(0, 0, []int{1})
		defer c.session.Close()
		c.handle(transport.Coordinator, &protocol.Welcome{Origin: 7, Turn: protocol.TurnYours})
		c.starved = &task{parents: []*parent{{undone: true}}}
		c.backlog.ready = []*task{c.starved}

		for range 2 {
			if c.next() != nil {
				t.Fatal("a task was taken in the turn of one that is not wanted")
			}
		}
		if c.beat(time.Now()); c.starved != nil || c.next() == nil {
			t.Error("the client holds the turn for a task that will never run")
		}
	})
}
