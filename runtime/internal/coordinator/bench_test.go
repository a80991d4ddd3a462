package coordinator

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// BenchmarkCoordinator drives the step function alone, on one core, with no network or journal: 48
// clients whose tasks each read ten of a million keys and write one, and a horizon 100 ticks behind.
func BenchmarkCoordinator(b *testing.B) {
	const clients, keyCount, reads, perTick, lag = 48, 1_000_000, 10, 10, 100
	keys, last := make([]string, keyCount), make([]hlc.Stamp, keyCount)
	for i := range keys {
		keys[i] = fmt.Sprint("color/", i)
	}
	now, r := time.Now(), rand.New(rand.NewPCG(1, 1))
	c := newCoordinator(founding(1), 1, journal.State{}, nil, now)
	progress := func(horizon hlc.Stamp) {
		c.receive(transport.Node(0), &wire.Progress{Incarnation: 1, From: 1, Now: now, Mark: retrolog.Mark{Horizon: horizon}}, now)
	}
	progress(hlc.Stamp{})
	addr := func(client int) transport.Addr { return transport.Addr{Role: transport.RoleClient, ID: uint64(client)} }
	for client := range clients {
		c.receive(addr(client), &protocol.Join{Run: "bench", Client: client, Registrations: clients, Strategy: protocol.Selective}, now)
	}

	clock, horizons := hlc.FromWall(now), make([]hlc.Stamp, lag)
	var busy time.Duration
	for tick := 0; b.Loop(); tick++ {
		reports := make([]*protocol.Report, clients)
		for client, m := range c.clients {
			reports[client] = &protocol.Report{Origin: m.origin, Floor: c.marks.Settled, Attempts: stream.Stretch[protocol.AttemptReport]{After: m.received}}
			for range perTick {
				clock++
				a := monitor.Attempt{Stamp: hlc.Stamp{Time: clock, Origin: m.origin}}
				for range reads {
					key := r.IntN(keyCount)
					a.Reads = append(a.Reads, monitor.Read{Key: keys[key], Version: last[key]})
				}
				key := r.IntN(keyCount)
				a.Writes, last[key] = []monitor.Write{{Key: keys[key]}}, a.Stamp
				reports[client].Attempts.Items = append(reports[client].Attempts.Items, protocol.AttemptReport{Attempt: a, Floor: c.marks.Settled})
			}
		}
		began := time.Now()
		for client, report := range reports {
			report.Bound, report.Synced = hlc.EndOf(clock), hlc.EndOf(clock)
			c.receive(addr(client), report, now)
		}
		progress(horizons[tick%lag])
		c.tick(now)
		busy += time.Since(began)
		horizons[tick%lag] = c.marks.Horizon
	}
	decided := c.jobs["bench"].admitted
	if decided != b.N*clients*perTick {
		b.Fatalf("%d of %d attempts survived", decided, b.N*clients*perTick)
	}
	b.ReportMetric(float64(decided)/busy.Seconds(), "tasks/s")
}
