package coordinator

import (
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	metricnoop "go.opentelemetry.io/otel/metric/noop"
	tracenoop "go.opentelemetry.io/otel/trace/noop"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// serveCluster starts three nodes and a coordinator, which last as long as the test.
func serveCluster(t *testing.T) (*Server, *transport.Memory) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	dir, err := datadir.Open(t.TempDir(), datadir.Shape{Nodes: 3, Replicas: 3}, 1)
	check(err)
	noDelay := transport.Delays{RoundTrip: [][]time.Duration{{0}}}
	nodes, err := store.Embed(dir, noDelay, 1, snapshot.Options{Log: retrolog.Options{NoSync: true}})
	check(err)
	j, err := journal.Open(dir.Journal(), journal.Options{NoSync: true})
	check(err)
	telemetry := Telemetry{Tracer: tracenoop.Tracer{}, Meter: metricnoop.Meter{}, Log: slog.New(slog.DiscardHandler)}
	s, err := Start(nodes.Fabric(), j, telemetry, func(err error) { t.Error(err) })
	check(err)
	t.Cleanup(func() { check(errors.Join(s.Close(), nodes.Close())) })
	check(s.AwaitRecovery(t.Context()))
	return s, nodes.Fabric().Net.(*transport.Memory)
}

func TestNodeWithASlowSyncIsAwaitedUntilItSeemsStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, net := serveCluster(t)
		released := make(chan struct{})
		defer close(released)
		net.SetFault(func(from, _ transport.Addr, m transport.Message) []time.Duration {
			if from == transport.Node(2) && m.Kind() == wire.KindProgress {
				<-released // this blocks the goroutine that syncs
			}
			return []time.Duration{0}
		})
		time.Sleep(8 * time.Second)
		if absent := s.checkup().Roster.Absent; absent != 0 {
			t.Errorf("after 8 s the absent nodes are %03b", absent)
		}
		time.Sleep(4 * time.Second)
		if absent := s.checkup().Roster.Absent; absent != 0b100 {
			t.Errorf("after 12 s the absent nodes are %03b", absent)
		}
	})
}

// The nodes speak only when spoken to, so all are silent while the coordinator waits for its journal.
func TestLastNodeToAnswerAfterTheCoordinatorsStallIsNotAbsent(t *testing.T) {
	now := time.Now()
	c, speak := stepped(now)
	c.tick(now)
	now = now.Add(5 * time.Second)
	c.tick(now)
	pass := func(ticks int) {
		for range ticks {
			now = now.Add(100 * time.Millisecond)
			speak(0, wire.Progress{Incarnation: 1}, now)
			speak(1, wire.Progress{Incarnation: 1}, now)
			c.tick(now)
		}
	}
	pass(5)
	if c.absent != 0 {
		t.Fatal("node 2 was given no time to answer")
	}
	pass(5)
	if c.absent != 0b100 {
		t.Errorf("node 2 never answered, and the absent nodes are %03b", c.absent)
	}
}
