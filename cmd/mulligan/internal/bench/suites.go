package bench

import (
	"maps"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// Quick is the suite that needs no input and little time.
const Quick = "quick"

const (
	none, regional, global = "none", "regional", "global"

	usualNodes, usualClients = 3, 6
	clique                   = "clique:40"
)

// The targets that several suites share.
var (
	acrossRegions = target{atLeast: 20}
	acrossZones   = target{atLeast: 2}
	atWorst       = target{atLeast: 0.9}
)

var suites = map[string]struct {
	plan       func(Config) []comparison
	needsGraph bool
}{
	Quick:        {plan: Config.quick},
	"global":     {Config.global, true},
	"clients":    {Config.clients, true},
	"crowd":      {Config.crowd, true},
	"slow":       {Config.slow, true},
	"hot":        {plan: Config.hot},
	"overload":   {plan: Config.overload},
	"large":      {plan: Config.large},
	"live":       {plan: Config.live},
	"reads":      {plan: Config.reads},
	"regional":   {Config.regional, true},
	"worst":      {Config.worst, true},
	"peers":      {Config.peers, true},
	"wan":        {plan: Config.wan},
	"processes":  {plan: Config.processes},
	"monitoring": {plan: Config.monitoring},
	"scale":      {plan: Config.scale},
	"soak":       {plan: Config.soak},
	"paper":      {plan: Config.paper},
}

// Suites returns the names of the suites.
func Suites() []string { return slices.Sorted(maps.Keys(suites)) }

func (c Config) trial(app, graph, network string) Trial {
	return Trial{
		System: Embedded, App: app, Graph: graph, Network: network,
		Nodes: usualNodes, Clients: usualClients, Mode: runtime.Optimistic, Seed: c.Seed,
	}
}

// withClients returns t at each of Config.ClientCounts, or else at each of the usual counts.
func (c Config) withClients(t Trial, usual ...int) (trials []Trial) {
	if len(c.ClientCounts) > 0 {
		usual = c.ClientCounts
	}
	for _, t.Clients = range usual {
		trials = append(trials, t)
	}
	return trials
}

// chosen returns those of a suite's apps that Config.Apps names, or all if it is empty.
func (c Config) chosen(apps ...string) []string {
	return slices.DeleteFunc(apps, func(app string) bool { return !c.wants(app) })
}

func (c Config) wants(app string) bool { return len(c.Apps) == 0 || slices.Contains(c.Apps, app) }

// againstSequential gives the baseline both of its quorum settings for each of ours.
func againstSequential(goal target, ours ...Trial) comparison {
	var baselines []Trial
	for _, t := range ours {
		baselines = append(baselines, t.sequential(1, 3), t.sequential(2, 2))
	}
	return speedup(ours, baselines, goal)
}

func againstPeer(peer System, goal target, ours ...Trial) comparison {
	var theirs []Trial
	for _, t := range ours {
		theirs = append(theirs, t.on(peer))
	}
	return speedup(ours, theirs, goal)
}

func recovery(t Trial) comparison {
	const allowance = 25 * time.Millisecond
	fromCoordinator := kv.Global().RoundTrip[0]
	limit := target{atMost: milliseconds(slices.Max(fromCoordinator[:]) + allowance)}
	return gauge(t, "recovery, p99", " ms", func(s Sample) float64 { return s.Recovery.P99 }, limit)
}

func (c Config) onGlobal(graph string, goal target) []comparison {
	t := c.trial(appColoring, graph, global)
	return []comparison{againstSequential(goal, t), recovery(t)}
}

// quick sets no target across regions, where graphs this small are over in a few round trips.
func (c Config) quick() []comparison {
	return append(slices.Concat(c.onGlobal("grid:30", target{}), c.onGlobal("powerlaw:200", target{})),
		againstSequential(acrossZones, c.trial(appColoring, "powerlaw:1000", regional)),
		againstSequential(atWorst, c.trial(appColoring, clique, regional)),
		againstSequential(atWorst, c.trial(appColoring, "powerlaw:2000", none)))
}

func (c Config) global() (plan []comparison) {
	for _, graph := range c.Graphs {
		plan = append(plan, c.onGlobal(graph, acrossRegions)...)
	}
	return plan
}

// clients holds only the first graph to a target.
func (c Config) clients() (plan []comparison) {
	goal := target{atLeast: 5}
	for _, graph := range c.Graphs {
		plan = append(plan, againstSequential(goal, c.withClients(c.trial(appColoring, graph, global), 6, 24, 96, 384)...))
		goal = target{}
	}
	return plan
}

func (c Config) regional() (plan []comparison) {
	for _, graph := range c.Graphs {
		plan = append(plan, againstSequential(acrossZones, c.trial(appColoring, graph, regional)))
	}
	return plan
}

func (c Config) worst() (plan []comparison) {
	for _, network := range []string{none, regional, global} {
		plan = append(plan, againstSequential(atWorst, c.trial(appColoring, clique, network)))
	}
	return append(plan, againstSequential(atWorst, c.trial(appColoring, c.Graphs[0], none)))
}

// crowd asks whether more clients, or one key for all, are much slower.
func (c Config) crowd() (plan []comparison) {
	all := c.withClients(c.trial(appColoring, c.Graphs[0], global), 1, 6, 96, 384)
	for _, t := range all {
		plan = append(plan, againstBestCount(t, all), recovery(t))
	}
	hot, apart := c.trial(appCounter, "", global), c.trial(appCounters, "", global)
	return append(plan, comparison{[]Trial{hot, apart}, func(r results) Finding {
		return target{atLeast: 0.25}.judge(hot.setting(), "against separate keys", new(r.rate(hot).over(r.rate(apart))), "×")
	}})
}

func (c Config) processes() []comparison {
	ours := c.withClients(c.trial(appColoring, c.Grid, none).on(Processes), 6, 48, 192)
	cpu := func(s Sample) float64 { return s.CPUSeconds * 1e6 / float64(s.Tasks) }
	return []comparison{
		againstPeer(Etcd, target{atLeast: 10}, ours...), againstPeer(Redis, target{atLeast: 1}, ours...), againstPeer(Lua, target{}, ours...),
		gauge(ours[0], "CPU a task, with the start and the check", " µs", cpu, target{atMost: 45}),
	}
}

// wan holds real processes, on links whose delays they are not told, to what the simulated network gives.
func (c Config) wan() (plan []comparison) {
	graph, asSimulated, goal := "powerlaw:400", target{}, target{} // so small a job is over in a few round trips
	if len(c.Graphs) > 0 {
		graph, asSimulated, goal = c.Graphs[0], target{atLeast: 0.8}, target{atLeast: 35}
	}
	simulated := c.trial(appColoring, graph, global)
	spread := simulated.on(Processes)
	spread.Processes = kv.Regions
	trials := []Trial{spread}
	for region := range kv.Regions {
		alone := spread
		alone.Processes, alone.Region = 1, region
		trials = append(trials, alone)
	}
	for _, t := range trials {
		plan = append(plan, againstSequential(goal, t), comparison{[]Trial{t, simulated}, func(r results) Finding {
			return asSimulated.judge(t.setting(), "against the simulated network", new(r.rate(t).over(r.rate(simulated))), "×")
		}})
	}
	return plan
}

func monitorCost(t Trial, goal target) comparison {
	return relative(t, t.in(runtime.Unchecked), "cost of "+t.contender()+" against unchecked", Spread.loss, goal)
}

func (c Config) monitoring() (plan []comparison) {
	busy := c.trial(appDisjoint, "", regional)
	busy.Duration = max(c.Duration, 10*time.Second)
	idle := busy
	idle.Idle = kv.Regional().RoundTrip[0][1] // as if each task called on another zone
	if c.wants(appDisjoint) {
		plan = append(plan, monitorCost(idle, target{atMost: 4}), monitorCost(busy, target{}))
	}
	if c.wants(appConjunctive) {
		for _, e := range costliestExperiments {
			t := c.trialOf(e)
			t.Duration = max(c.Duration, 2*time.Second)
			plan = append(plan, monitorCost(t, target{atMost: 11}).beside(paperOverhead[e]))
		}
	}
	return plan
}

func (c Config) scale() []comparison {
	large := c.trial(appColoring, "powerlaw:1000000", none)
	large.Clients = 48
	small := large
	small.Graph = "powerlaw:100000"
	peak := func(s Sample) float64 { return s.PeakRSS }
	return []comparison{
		{[]Trial{small, large}, func(r results) Finding {
			return target{atMost: 13}.judge(large.setting(), "time against "+small.Graph, new(r.seconds(large).over(r.seconds(small))), "×")
		}},
		gauge(small, "peak RSS", " MiB", peak, target{}),
		gauge(large, "peak RSS", " MiB", peak, target{atMost: 2048}),
	}
}

func (c Config) soak() (plan []comparison) {
	t := c.trial(appWeather, weatherGraph, regional)
	// A short soak shrinks the window, which must be full before the middle third.
	t.Duration, t.Window, t.PutRatio = c.Soak, min(time.Minute, c.Soak/4), 0.5
	level := target{atMost: 1.1} // compaction and collection leave a sawtooth
	for _, resource := range resources {
		grown := func(s Sample) float64 { return growth(s.Usage, resource.of) }
		plan = append(plan, gauge(t, resource.name+", last third against middle third", "×", grown, level))
	}
	return plan
}
