package apps_test

// This file has the means to test the apps on stored graphs.

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/apps/coloring"
	"github.com/mulligan-kv/mulligan/apps/communities"
	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/matching"
	"github.com/mulligan-kv/mulligan/apps/pagerank"
	"github.com/mulligan-kv/mulligan/apps/sssp"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A liveApp is a program, with the check that a fresh computation on a file gets.
type liveApp struct {
	name     string
	directed bool // it follows the directions of a directed graph
	follow   func(context.Context, *graph.Stored, graph.FollowOptions) error
	check    func(*graph.Graph, []graph.Value) error
	// slowly returns the app with a wait in each update.
	slowly func(wait time.Duration) liveApp
}

func newLiveApp[T any](p graph.Program[T], directed bool, absent T, check func(*graph.Graph, []T) error) liveApp {
	return liveApp{
		name: p.Name, directed: directed,
		follow: func(ctx context.Context, g *graph.Stored, o graph.FollowOptions) error {
			o.Undirected = !directed
			return p.Follow(ctx, g, o)
		},
		check: func(g *graph.Graph, answer []graph.Value) error {
			values, err := p.Gather(g, answer, absent)
			if err != nil || len(values) == 0 {
				return err
			}
			return check(g, values)
		},
		slowly: func(wait time.Duration) liveApp {
			slow := p
			slow.Update = func(s *graph.Scope[T]) error {
				time.Sleep(wait)
				return p.Update(s)
			}
			return newLiveApp(slow, directed, absent, check)
		},
	}
}

var (
	liveColoring    = newLiveApp(coloring.Program(), false, coloring.None, func(g *graph.Graph, c []int) error { return coloring.Colors(c).Check(g) })
	liveMatching    = newLiveApp(matching.Program(), false, matching.None, func(g *graph.Graph, m []int) error { return matching.Mates(m).Check(g) })
	liveComponents  = newLiveApp(components.Program(), false, components.None, func(g *graph.Graph, l []int) error { return components.Labels(l).Check(g) })
	liveCommunities = newLiveApp(communities.Program(), false, communities.None, func(g *graph.Graph, l []int) error { return communities.Labels(l).Check(g) })
	liveSSSP        = newLiveApp(sssp.Program("0"), true, math.Inf(1), func(g *graph.Graph, d []float64) error {
		source, ok := g.Find("0")
		if ok {
			return sssp.Distances(d).Check(g, source)
		}
		if reached := sssp.Distances(d).Reached(); reached > 0 {
			return fmt.Errorf("%d vertices are reached from a source that is not there", reached)
		}
		return nil
	})
	livePageRank = func() liveApp {
		cfg := pagerank.Config{Damping: 0.5, Tolerance: 1e-4}
		program, _ := pagerank.Program(cfg)
		return newLiveApp(program, true, 0, func(g *graph.Graph, r []float64) error { return pagerank.Ranks(r).Check(g, cfg) })
	}()

	liveApps = []liveApp{liveColoring, liveMatching, liveComponents, liveCommunities, liveSSSP, livePageRank}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startCluster(t *testing.T, cfg kv.Config) *runtime.Cluster {
	cfg.NoSync = true
	c, err := runtime.Start(runtime.Config{Store: cfg})
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

// start has the app follow g until the function that it returns is called, or the test ends.
func (app liveApp) start(t *testing.T, g *graph.Stored, o graph.FollowOptions) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := app.follow(ctx, g, o); !errors.Is(err, context.Canceled) {
			t.Errorf("%s ended with %v", app.name, err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// checkCurrent waits until the answer covers every change, and checks it against the graph as it is now.
func (app liveApp) checkCurrent(t *testing.T, g *graph.Stored) {
	t.Helper()
	must(t, g.Await(t.Context(), app.name))
	now, err := g.Now(t.Context())
	must(t, err)
	present, err := g.Snapshot(t.Context(), now, app.directed)
	must(t, err)
	var answer []graph.Value
	for value, err := range g.AllValues(t.Context(), app.name) {
		must(t, err)
		answer = append(answer, value)
	}
	if err := app.check(present, answer); err != nil {
		t.Fatalf("%s: %v", app.name, err)
	}
}

// pastGraphs reads a stored graph's past states, each once.
type pastGraphs struct {
	graph *graph.Stored
	names []string // of every vertex that it may have had
	read  map[pastGraph]*graph.Graph
}

type pastGraph struct {
	at       hlc.Stamp
	directed bool
}

func (p *pastGraphs) at(t *testing.T, stamp hlc.Stamp, directed bool) *graph.Graph {
	key := pastGraph{stamp, directed && p.graph.Directed()}
	if p.read[key] == nil {
		then, err := p.graph.Snapshot(t.Context(), stamp, key.directed)
		must(t, err)
		p.read[key] = then
	}
	return p.read[key]
}

// checkEveryState checks what a reader would have found after each commit of an app's job, up to a stamp. That includes the
// commits in the middle of a round. It returns the number of commits, and of different answers among them.
func (app liveApp) checkEveryState(t *testing.T, c *runtime.Cluster, past *pastGraphs, after, through hlc.Stamp) (commits, answers int) {
	t.Helper()
	g := past.graph
	var last hlc.Stamp
	options := runtime.WatchOptions{Prefixes: []string{"stored-result:" + g.Name() + "/" + app.name + "/"}, After: after}
	for commit, err := range c.Watch(t.Context(), options) {
		must(t, err)
		if len(commit.Writes) > 0 {
			commits++
			answer := readAnswer(t, c, g, app.name, past.names, commit.Stamp)
			if len(answer) > 0 && answer[0].AsOf != last {
				last = answer[0].AsOf
				answers++
			}
			if len(answer) > 0 {
				if err := app.check(past.at(t, last, app.directed), answer); err != nil {
					t.Fatalf("%s at %v, as of %v: %v", app.name, commit.Stamp, last, err)
				}
			}
		}
		if !commit.Stamp.Before(through) {
			break
		}
	}
	return commits, answers
}

// readAnswer returns the values of those among names that the answer at a stamp has.
func readAnswer(t *testing.T, c *runtime.Cluster, g *graph.Stored, result string, names []string, at hlc.Stamp) (answer []graph.Value) {
	must(t, c.View(t.Context(), runtime.ViewOptions{At: at}, func(tx *runtime.Tx) error {
		_, _ = g.Values(tx, result, names...) // fetches all the rows in one request
		for _, name := range names {
			values, err := g.Values(tx, result, name)
			if err != nil && !errors.Is(err, graph.ErrNoVertex) && !errors.Is(err, graph.ErrNoAnswer) {
				return err
			}
			answer = append(answer, values...)
		}
		return nil
	}))
	return answer
}

// numberedNames returns "0", "1" and so on.
func numberedNames(n int) (names []string) {
	for i := range n {
		names = append(names, strconv.Itoa(i))
	}
	return names
}

// changeAtRandom makes a few changes in one transaction. They keep the graph near the density at which components split and join.
func changeAtRandom(tx *runtime.Tx, g *graph.Stored, names []string, seed uint64) error {
	rng := rand.New(rand.NewPCG(seed, 1))
	pick := func() string { return names[rng.IntN(1+rng.IntN(len(names)))] }
	for range 1 + rng.IntN(6) {
		from := pick()
		var edges []graph.Edge
		for edge, err := range g.Neighbors(tx, from, kv.Range{}) {
			if err != nil {
				return err
			}
			edges = append(edges, edge)
		}
		weight := []float64{0, 0, 0.1, 1, 1, 2.5}[rng.IntN(6)]
		var err error
		switch kind := rng.IntN(40); {
		case kind == 0:
			err = g.RemoveVertex(tx, from)
		case kind == 1:
			err = g.AddVertex(tx, from)
		case kind < 5 && len(edges) > 0:
			err = g.AddEdge(tx, from, edges[0].To, weight)
		case len(edges) > rng.IntN(5):
			err = g.RemoveEdge(tx, from, edges[rng.IntN(len(edges))].To)
		default:
			err = g.AddEdge(tx, from, pick(), weight)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// answerLog keeps what FollowOptions.OnAnswer hears.
type answerLog struct {
	mu      sync.Mutex
	answers []graph.Answer
}

func (l *answerLog) add(a graph.Answer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.answers = append(l.answers, a)
}

func (l *answerLog) all() []graph.Answer {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.answers)
}

// sum returns the tasks of all the answers, and how many of those were computed from nothing.
func (l *answerLog) sum() (tasks, afresh int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, a := range l.answers {
		tasks += a.Tasks
	}
	return tasks, len(slices.DeleteFunc(slices.Clone(l.answers), func(a graph.Answer) bool { return !a.Afresh }))
}
