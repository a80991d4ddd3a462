package bench

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
)

// The suite peers runs Mulligan as real processes in three regions, beside each other way to do the same work. Every contender
// runs with several numbers of clients, and its best is compared.

// MostPeerClients is the most clients that a peer is run with.
const MostPeerClients = 32768

// sequentialMode stands in Config.Against for Mulligan's own sequential mode.
const sequentialMode System = "sequential"

// rivals lists what Config.Against may name.
var rivals = []System{Memory, sequentialMode, Etcd, Postgres, Procedures, Redis, Lua, LuaOnDisk}

// The numbers of clients that each peer is tried with. A peer's client has one transaction in flight, and each takes a
// round trip between regions, so a fast peer needs thousands of clients to reach its best rate on bank. A graph job gets fewer,
// because it has only one task for each vertex, and because conflicts make some peers slower with more clients.
var (
	graphClients = map[System][]int{
		sequentialMode: {48, 384}, Etcd: {48, 384}, Postgres: {48, 384}, Procedures: {48, 384},
		Redis: {48, 384, 1536}, Lua: {384, 1536, 4096}, LuaOnDisk: {384, 1536, 4096},
	}
	bankClients = map[System][]int{
		Etcd: {384, 1536, 4096}, Postgres: {48, 384}, Procedures: {384, 768},
		Redis: {384, 1536, 4096}, Lua: {384, 16384, MostPeerClients}, LuaOnDisk: {16384, MostPeerClients},
	}
)

func (c Config) peers() (plan []comparison) {
	t := c.trial("", "", global).on(Processes)
	t.Processes = kv.Regions
	for _, t.App = range c.chosen(GraphApps()...) {
		plan = append(plan, c.graphAgainstPeers(t)...)
	}
	if c.wants(appBank) {
		t.App, t.Duration = appBank, max(c.Duration, 5*time.Second)
		for _, t.Skew = range []float64{0, 0.9} {
			plan = append(plan, c.bankAgainstPeers(t)...)
		}
	}
	return plan
}

func (c Config) wantsRival(s System) bool {
	return len(c.Against) == 0 || slices.Contains(c.Against, s)
}

func (c Config) graphAgainstPeers(t Trial) (plan []comparison) {
	t.Graph, t.Limit = c.Graphs[0], c.Limit
	ours := c.withClients(t, usualClients)
	for _, rival := range rivals {
		switch {
		case !c.wantsRival(rival):
		case rival == Memory:
			alone := t.on(Memory)
			alone.Clients, alone.Network = 1, none
			plan = append(plan, speedup(ours, []Trial{alone}, target{}))
		case rival == sequentialMode:
			plan = append(plan, speedup(ours, c.withClients(t.sequential(2, 2), graphClients[rival]...), target{atLeast: 50}))
		default:
			plan = append(plan, speedup(ours, c.withClients(t.on(rival), graphClients[rival]...), target{atLeast: 1}))
		}
	}
	if t.App != appColoring || !c.wantsRival(Lua) {
		return plan
	}
	t.Processes = 1 // now both sides have all their clients in one region
	for t.Region = range kv.Regions {
		plan = append(plan, speedup(c.withClients(t, usualClients), c.withClients(t.on(Lua), graphClients[Lua]...), target{atLeast: 1}))
	}
	return plan
}

func (c Config) bankAgainstPeers(t Trial) (plan []comparison) {
	ours := c.withClients(t, 48, 192, 384, 768)
	for _, rival := range rivals {
		if counts := bankClients[rival]; counts != nil && c.wantsRival(rival) {
			plan = append(plan, speedup(ours, c.withClients(t.on(rival), counts...), bankTarget(rival, t.Skew > 0)))
		}
	}
	if t.Skew == 0 {
		plan = append(plan, latencyAtHalfRate(ours))
	}
	return plan
}

func bankTarget(rival System, skewed bool) target {
	isDatabase := rival == Etcd || rival == Postgres || rival == Procedures
	isLua := rival == Lua || rival == LuaOnDisk
	switch {
	case isDatabase && skewed:
		return target{atLeast: 2}
	case isDatabase:
		return target{atLeast: 5}
	case isLua && !skewed:
		return target{atLeast: 0.5}
	}
	return target{atLeast: 1}
}

// LongestRoundTrip returns the longest round trip between the three regions of a network.
func LongestRoundTrip(network kv.Network) (longest time.Duration) {
	for _, from := range network.RoundTrip {
		longest = max(longest, slices.Max(from[:]))
	}
	return longest
}

// latencyAtHalfRate gives the median latency of the trial whose rate is nearest to half of the best.
func latencyAtHalfRate(ours []Trial) comparison {
	longest := LongestRoundTrip(kv.Global())
	return comparison{ours, func(r results) Finding {
		best := r.rate(r.fastest(ours)).Median
		offHalf := func(t Trial) float64 { return math.Abs(r.rate(t).Median - best/2) }
		t := slices.MinFunc(ours, func(a, b Trial) int { return cmp.Compare(offHalf(a), offHalf(b)) })
		trips := r.spread(t, func(s Sample) float64 { return s.Latency.P50 / milliseconds(longest) })
		measure := fmt.Sprintf("p50 at %.0f%% of the best rate", 100*r.rate(t).Median/best)
		return target{atMost: 1.5}.judge(t.setting(), measure, &trips, " longest round trips")
	}}
}
