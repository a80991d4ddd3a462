package monitor

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/detector"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A subject is a predicate, with its meaning spelled out for the twin: every set of
// key=value facts that violates it, by instance.
type subject struct {
	predicate  Predicate
	violations map[string][]map[string]string
}

func ones(keys ...string) map[string]string {
	facts := map[string]string{}
	for _, key := range keys {
		facts[key] = "1"
	}
	return facts
}

func is1(key string) Literal { return Equal(key, "1") }

var subjects = []subject{
	{Never("linear", is1("a"), is1("b"), Satisfies("c", func(v []byte) bool { return v[0] == '1' })),
		map[string][]map[string]string{"": {ones("a", "b", "c")}}},
	{Predicate{"figure 3", AnyClause, []Clause{{is1("a"), is1("b")}, {Equal("c", Shared), is1("d")}}},
		map[string][]map[string]string{"": {ones("a", "b"), {"c": Shared, "d": "1"}}}},
	{Predicate{"two of three", TwoClauses, []Clause{{is1("a")}, {is1("b")}, {is1("c")}}},
		map[string][]map[string]string{"": {ones("a", "b"), ones("a", "c"), ones("b", "c")}}},
	{Predicate{"two conjunctions", TwoClauses, []Clause{{is1("a"), is1("b")}, {is1("c")}, {is1("d")}}},
		map[string][]map[string]string{"": {ones("a", "b", "c"), ones("a", "b", "d"), ones("c", "d")}}},
	{Never("family", is1("x/{i}"), is1("y/{i}")),
		map[string][]map[string]string{"p": {ones("x/p", "y/p")}, "q": {ones("x/q", "y/q")}}},
	{MutualExclusion("exclusion", "held/{what}/{who}"), map[string][]map[string]string{"p": {
		ones("held/p/1", "held/p/2"), {"held/p/1": "1", "held/p/2": Shared}, {"held/p/1": Shared, "held/p/2": "1"},
	}, "q": {{"held/q/1": "never"}}}},
}

func (s subject) keys() (keys []string) {
	for _, sets := range s.violations {
		for _, facts := range sets {
			keys = slices.AppendSeq(keys, maps.Keys(facts))
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

const testNodes = 3

// counts is a plain vector clock, kept apart from the hybrid one under test.
type counts [testNodes]int

func (c counts) join(d counts) counts {
	for i := range c {
		c[i] = max(c[i], d[i])
	}
	return c
}

// knowledge is what a message carries, in both kinds of clock.
type knowledge struct {
	counts counts
	vector hlc.Vector
}

func (k knowledge) join(l knowledge) knowledge {
	return knowledge{k.counts.join(l.counts), k.vector.Merge(l.vector)}
}

// A held value remembers when its node got it.
type held struct {
	value string
	stamp hlc.Stamp
	since hlc.Time
	node  int
}

type localState struct {
	counts counts
	from   hlc.Time
	keys   map[string]held
}

type testNode struct {
	id       int
	clock    *hlc.VectorClock
	detector detector.Index
	states   []localState
	outbox   []detector.Candidate
}

// event takes the node to its next state, applying the writes that win.
func (n *testNode) event(in knowledge, stamp hlc.Stamp, writes map[string]string) knowledge {
	last := n.states[len(n.states)-1]
	next := localState{counts: last.counts.join(in.counts), keys: maps.Clone(last.keys)}
	next.counts[n.id] = len(n.states)
	now := n.clock.Tick(in.vector)
	next.from = now[n.id]
	for _, key := range slices.Sorted(maps.Keys(writes)) {
		if stamp.After(next.keys[key].stamp) {
			next.keys[key] = held{writes[key], stamp, now[n.id], n.id}
			version := retrolog.Version{Stamp: stamp}
			if writes[key] != "" {
				version.Value = []byte(writes[key])
			}
			n.detector.Changed(key, version, now, stamp.Time)
		}
	}
	n.states = append(n.states, next)
	return knowledge{next.counts, now}
}

// An execution is some clients' writes, reaching their replicas in any order.
type execution struct {
	nodes   []*testNode
	writes  []map[string]string // the i-th has stamp i+1
	monitor *cuts
	found   []finding
}

func execute(t *testing.T, r *rand.Rand, s subject, replicas int, epsilon time.Duration) *execution {
	set, err := compile([]Predicate{s.predicate})
	remote, remoteErr := compile(Portable([]Predicate{s.predicate}))
	if err != nil || remoteErr != nil {
		t.Fatal(err, remoteErr)
	}
	e, now := &execution{monitor: newCuts(set, testNodes, epsilon, time.Hour)}, time.Unix(1e9, 0)
	for id := range testNodes {
		skew := time.Duration(r.IntN(3)) * time.Millisecond
		n := &testNode{id: id, detector: detector.Index{Node: id}, states: []localState{{keys: map[string]held{}}}}
		n.clock = hlc.NewVectorClock(hlc.New(hlc.Config{Source: func() time.Time { return now.Add(skew) }}), id, testNodes, epsilon)
		n.detector.Add(&detector.Interest{Set: remote, Share: detector.Share{Index: 0, Of: 1}, Send: func(c detector.Candidate) { n.outbox = append(n.outbox, c) }})
		e.nodes = append(e.nodes, n)
	}
	var clients [2]knowledge
	var gossip knowledge
	heartbeat := func(n *testNode) {
		now = now.Add(time.Millisecond)
		beat := n.event(gossip, hlc.Stamp{}, nil)
		e.found = append(e.found, e.monitor.step(n.id, n.outbox, beat.vector)...)
		n.outbox, gossip = nil, gossip.join(beat)
	}

	keys, home := s.keys(), r.IntN(testNodes)
	var inFlight []func()
	for writes := 4 + r.IntN(6); len(e.writes) < writes || len(inFlight) > 0; {
		now = now.Add(time.Millisecond)
		switch choice := r.IntN(10); {
		case choice == 0:
			heartbeat(e.nodes[r.IntN(testNodes)])
		case len(inFlight) > 0 && (choice > 3 || len(e.writes) == writes):
			i := r.IntN(len(inFlight))
			inFlight[i]()
			inFlight = slices.Delete(inFlight, i, i+1)
		case len(e.writes) < writes:
			client, write := &clients[r.IntN(2)], map[string]string{}
			for range 1 + r.IntN(4)/3 {
				write[keys[r.IntN(len(keys))]] = []string{"1", "1", "1", Shared, ""}[r.IntN(5)]
			}
			e.writes = append(e.writes, write)
			sent, stamp := *client, hlc.Stamp{Time: hlc.Time(len(e.writes)), Origin: 1}
			for _, n := range e.nodes {
				share := maps.Clone(write)
				maps.DeleteFunc(share, func(key, _ string) bool { return (slices.Index(keys, key)+home+n.id)%testNodes >= replicas })
				if len(share) > 0 {
					inFlight = append(inFlight, func() { *client = client.join(n.event(sent, stamp, share)) })
				}
			}
		}
	}
	for range 3 {
		now = now.Add(10 * time.Millisecond)
		for _, n := range e.nodes {
			heartbeat(n)
		}
	}
	return e
}

// everyCut is the slow twin. It tries every consistent cut and every choice of
// replicas, and returns the writes that completed a violation.
func (e *execution) everyCut(s subject) map[completion]bool {
	completions := map[completion]bool{}
	var choose func(cut []localState, instance string, facts map[string]string, keys []string, last held)
	choose = func(cut []localState, instance string, facts map[string]string, keys []string, last held) {
		if len(keys) == 0 {
			completions[completion{rule.InstanceID{Rule: 0, ID: instance}, last.stamp}] = true
			return
		}
		for _, state := range cut {
			if h := state.keys[keys[0]]; h.value == facts[keys[0]] {
				if h.since < last.since || h.since == last.since && h.node < last.node {
					h = last
				}
				choose(cut, instance, facts, keys[1:], h)
			}
		}
	}
	for i, a := range e.nodes[0].states {
		for j, b := range e.nodes[1].states {
			for k, c := range e.nodes[2].states {
				if a.counts.join(b.counts).join(c.counts) != (counts{i, j, k}) {
					continue // it has an effect without its cause
				}
				if e.drifts(counts{i, j, k}, max(a.from, b.from, c.from)) {
					continue
				}
				for instance, sets := range s.violations {
					for _, facts := range sets {
						choose([]localState{a, b, c}, instance, facts, slices.Collect(maps.Keys(facts)), held{})
					}
				}
			}
		}
	}
	return completions
}

// drifts reports whether some node had left the cut more than epsilon before the last
// one entered it.
func (e *execution) drifts(cut counts, entered hlc.Time) bool {
	return slices.ContainsFunc(e.nodes, func(n *testNode) bool {
		next := cut[n.id] + 1
		return next < len(n.states) && entered.Sub(n.states[next].from) >= e.monitor.epsilon
	})
}

// Run with -v for the share of false alarms.
func TestCutsAgreeWithEveryCut(t *testing.T) {
	if testing.Short() {
		t.SkipNow()
	}
	for _, c := range []struct {
		replicas int
		epsilon  time.Duration
	}{{1, hlc.Infinite}, {2, hlc.Infinite}, {3, hlc.Infinite}, {3, 5 * time.Millisecond}} {
		alarms, falseAlarms, quiet := 0, 0, 0
		const executions = 900
		for seed := range uint64(executions) {
			s := subjects[int(seed)%len(subjects)]
			e := execute(t, rand.New(rand.NewPCG(seed, uint64(c.replicas))), s, c.replicas, c.epsilon)
			want := e.everyCut(s)
			if len(want) == 0 {
				quiet++
			}
			for _, f := range e.found {
				if alarms++; !want[f.completion] {
					falseAlarms++
				}
				delete(want, f.completion)
			}
			if len(want) > 0 {
				t.Fatalf("%+v, seed %d, %s: missed %v", c, seed, s.predicate.Name, want)
			}
			for _, track := range e.monitor.tracks {
				if track.spans[0].End != nil {
					t.Fatalf("%+v, seed %d: an interval that cannot matter is still kept", c, seed)
				}
			}
		}
		t.Logf("%+v: %d of %d alarms were false", c, falseAlarms, alarms)
		if c.epsilon == hlc.Infinite && falseAlarms > 0 {
			t.Errorf("%+v: %d false alarms", c, falseAlarms)
		}
		if alarms < executions/4 || quiet < executions/10 {
			t.Errorf("%+v: %d alarms and %d quiet executions are too one-sided a test", c, alarms, quiet)
		}
	}
}

// The monitors of cuts and the guard together, as the coordinator uses them.
func TestSnapshotAtEveryTViolateBreaksNoPredicate(t *testing.T) {
	byGuardAlone := 0
	for seed := range uint64(3000) {
		s, r := subjects[int(seed)%len(subjects)], rand.New(rand.NewPCG(seed, 0))
		e := execute(t, r, s, 1+r.IntN(testNodes), hlc.Infinite)
		var violations []*Violation
		blamed := map[hlc.Stamp]bool{}
		for _, f := range e.found {
			violations, blamed[f.Blamed[0]] = append(violations, f.Violation), true
		}
		guard, _ := NewGuard([]Predicate{s.predicate})
		for i, write := range e.writes {
			a := &Attempt{Stamp: hlc.Stamp{Time: hlc.Time(i + 1), Origin: 1}}
			for key, value := range write {
				a.Writes = append(a.Writes, Write{key, guard.Facts(key, append([]byte(nil), value...))})
			}
			if blamed[a.Stamp] {
				continue
			}
			if v := guard.Check(a); v == nil {
				guard.Admit(a)
			} else {
				violations, blamed[v.Blamed[0]] = append(violations, v), true
				byGuardAlone++
			}
		}
		for _, v := range violations {
			state := map[string]string{}
			for i, write := range e.writes {
				if stamp := (hlc.Stamp{Time: hlc.Time(i + 1), Origin: 1}); !blamed[stamp] && !stamp.After(v.TViolate) {
					maps.Copy(state, write)
				}
			}
			for _, sets := range s.violations {
				for _, facts := range sets {
					missing := maps.Clone(facts)
					if maps.DeleteFunc(missing, func(key, value string) bool { return state[key] == value }); len(missing) == 0 {
						t.Fatalf("seed %d: the snapshot at %v has %v", seed, v.TViolate, facts)
					}
				}
			}
		}
	}
	if byGuardAlone == 0 {
		t.Error("no execution needed the guard")
	}
}

// An instance for each of a million edges, every one of them locked and freed once.
// What stays in memory must follow the edges in use, not those ever used.
func BenchmarkMillionEdges(b *testing.B) {
	set, _ := compile([]Predicate{MutualExclusion("edges", "held/{edge}/{client}")})
	const edges = 1_000_000
	for b.Loop() {
		m, d := newCuts(set, 1, hlc.Infinite, time.Second), detector.Index{}
		var outbox []detector.Candidate
		d.Add(&detector.Interest{Set: set, Share: detector.Share{Index: 0, Of: 1}, Send: func(c detector.Candidate) { outbox = append(outbox, c) }})
		clock, most := hlc.NewVectorClock(hlc.New(hlc.Config{}), 0, 1, hlc.Infinite), 0
		for edge := range edges + 1000 {
			if edge < edges {
				d.Changed("held/"+strconv.Itoa(edge)+"/0", retrolog.Version{Value: []byte("1")}, clock.Tick(nil), 0)
			}
			d.Changed(fmt.Sprint("held/", edge-1000, "/0"), retrolog.Version{}, clock.Tick(nil), 0)
			if edge%100 == 99 {
				m.step(0, outbox, clock.Tick(nil))
				outbox, most = outbox[:0], max(most, len(m.instances))
			}
		}
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		if most > edges/100 || len(m.instances) > 0 {
			b.Fatalf("%d instances at most, and %d at the end", most, len(m.instances))
		}
		b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), "MiB-left")
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/edges, "ns/edge")
}

func TestIntervalThatOneEventOpensAndClosesNeverHeld(t *testing.T) {
	set, _ := compile([]Predicate{Never("p", is1("x"), is1("y"))})
	m, d, clock := newCuts(set, 1, hlc.Infinite, time.Hour), detector.Index{}, hlc.NewVectorClock(hlc.New(hlc.Config{}), 0, 1, hlc.Infinite)
	var sent []detector.Candidate
	d.Add(&detector.Interest{Set: set, Share: detector.Share{Index: 0, Of: 1}, Send: func(c detector.Candidate) { sent = append(sent, c) }})
	both := clock.Tick(nil)
	d.Changed("x", retrolog.Version{Value: []byte("1")}, both, 0)
	d.Changed("x", retrolog.Version{Value: []byte("2")}, both, 0)
	d.Changed("y", retrolog.Version{Value: []byte("1")}, clock.Tick(nil), 0)
	if found := m.step(0, sent, clock.Tick(nil)); len(found) > 0 {
		t.Errorf("found %v", found[0].Witness)
	}
}
