package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A live graph is a follower of a stored graph, which transactions change while views read its answers.
var liveGraph = followerKind{follow: followGraph, checkCaughtUp: checkLastAnswer}

const (
	graphResult   = "result"
	graphJob      = graphResult + "@" + graphName
	graphVertices = 14
)

type graphPlan struct {
	App        string // in graphApps
	Directed   bool
	CacheBytes int
	// Think is how long an update takes. Each of Changers runs so many Transactions, with up to Pause between two.
	Think, Pause           time.Duration
	Changers, Transactions int
}

// String has a failed seed's report show the plan, and not its address.
func (p *graphPlan) String() string {
	if p == nil {
		return "none"
	}
	return fmt.Sprintf("%+v", *p)
}

func newGraphPlan(r *rand.Rand, span time.Duration) *graphPlan {
	return &graphPlan{
		App: oneOf(r, slices.Sorted(maps.Keys(graphApps))...), Directed: r.IntN(2) == 0, CacheBytes: oneOf(r, 0, 2<<10, 6<<10),
		Think: oneOf(r, 0, 0, 2*time.Millisecond), Pause: oneOf(r, span/8, span/8+time.Second), Changers: 1 + r.IntN(2), Transactions: 6 + r.IntN(10),
	}
}

func vertexName(number int) string { return fmt.Sprint("v", number) }

// graphTraffic is what has been seen of the graph so far. Its world's mutex guards it.
type graphTraffic struct {
	changes map[hlc.Stamp]*Step
	// acknowledged is the last commit that a changer has been told of.
	acknowledged hlc.Stamp
	answers      []ShownAnswer
}

// note takes in a write that a changer has sent.
func (g *graphTraffic) note(c retrolog.Change) {
	if !strings.HasPrefix(c.Key, graphPrefix) {
		return
	}
	stamp := c.Version.Stamp
	if g.changes[stamp] == nil {
		g.changes[stamp] = &Step{Stamp: stamp, Writes: State{}}
	}
	value := string(c.Version.Value)
	if c.Version.Delta {
		value = "some number"
	}
	g.changes[stamp].Writes[c.Key] = value
}

// openGraph returns the graph. It creates the graph if need be, as it must at the start and after a restore to before that.
func (w *world) openGraph(ctx context.Context, c *runtime.Cluster) (*graph.Stored, error) {
	for ctx.Err() == nil {
		g, err := graph.Open(ctx, c, graphName)
		if errors.Is(err, graph.ErrNoGraph) {
			g, err = graph.Create(ctx, c, graphName, w.Graph.Directed)
		}
		if err == nil {
			return g, nil
		}
		time.Sleep(200 * time.Millisecond)
	}
	return nil, context.Cause(ctx)
}

func followGraph(ctx context.Context, w *world, c *runtime.Cluster, f runtime.Follower, _ *rand.Rand) error {
	for {
		g, err := w.openGraph(ctx, c)
		if err != nil {
			return err
		}
		options := graph.FollowOptions{Result: graphResult, Resume: f.Resume, CacheBytes: w.Graph.CacheBytes}
		err = graphApps[w.Graph.App].follow(ctx, g, options, w.Graph.Think)
		if !errors.Is(err, graph.ErrNoGraph) || !w.has(restoreSnapshot) {
			return err
		}
	}
}

// changeGraph is the life of one process that changes the graph. The messages tell which of its transactions commit.
func (w *world) changeGraph(r *rand.Rand) {
	p := &process{job: w.graphFollower().job, changes: w.graph, region: new(r.IntN(w.Store.Network.Regions()))}
	w.spawn(p, func(ctx context.Context, c *runtime.Cluster) {
		defer c.Close()
		for range w.Graph.Transactions {
			g, err := w.openGraph(ctx, c)
			if err != nil {
				return
			}
			seed := r.Uint64()
			err = c.Do(ctx, func(tx *runtime.Tx) error { return changeAtRandom(tx, g, seed) })
			if err == nil {
				w.acknowledgeChange(c.Committed())
			}
			time.Sleep(upTo(r, w.Graph.Pause))
		}
	})
}

func (w *world) graphFollower() *follower {
	return w.followers[slices.IndexFunc(w.followers, func(f *follower) bool { return f.Name == graphJob })]
}

func (w *world) acknowledgeChange(stamp hlc.Stamp) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.graph.acknowledged = hlc.Max(w.graph.acknowledged, stamp)
}

// changeAtRandom makes a few changes. They keep the graph near the density at which components split and join.
func changeAtRandom(tx *runtime.Tx, g *graph.Stored, seed uint64) error {
	r := rand.New(rand.NewPCG(seed, 1))
	for range 2 + r.IntN(6) {
		from, to := vertexName(r.IntN(1+r.IntN(graphVertices))), vertexName(r.IntN(graphVertices))
		var neighbors []string
		for edge, err := range g.Neighbors(tx, from, kv.Range{}) {
			if err != nil {
				return err
			}
			neighbors = append(neighbors, edge.To)
		}
		var err error
		switch {
		case r.IntN(24) == 0:
			err = g.RemoveVertex(tx, from)
		case len(neighbors) > r.IntN(5):
			err = g.RemoveEdge(tx, from, oneOf(r, neighbors...))
		default:
			err = g.AddEdge(tx, from, to, oneOf(r, 0, 0.5, 1, 1, 2.5))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// readAnswers reads whole answers until ctx ends, and waits for some to be current.
func (w *world) readAnswers(ctx context.Context, r *rand.Rand) {
	c := w.newReader(r)
	defer c.Close()
	var g *graph.Stored
	for pause := w.Span / 32; ctx.Err() == nil; pause += pause / 64 {
		time.Sleep(upTo(r, pause))
		if g == nil {
			g, _ = graph.Open(ctx, c, graphName) // it is tried again
			continue
		}
		var answer ShownAnswer
		if r.IntN(8) == 0 {
			answer.Covers = w.awaitAnswer(ctx, g)
		}
		err := w.readAnswer(ctx, g, answer)
		switch {
		case err == nil, ctx.Err() != nil, errors.Is(err, graph.ErrNoAnswer):
		case errors.Is(err, graph.ErrNoGraph) && w.has(restoreSnapshot):
			g = nil
		case errors.Is(err, kv.ErrOutsideWindow) && (w.mayLoseHistory() || w.has(clockBehind)):
		case errors.Is(err, kv.ErrUnavailable) && (len(w.Faults) > 0 || w.mayLoseHistory() && w.Unreliable > 0):
		default:
			w.broken("Answered", "reading an answer failed: %v", err)
		}
	}
}

// awaitAnswer calls Await, and returns a stamp up to which the answer must then cover the changes. That is zero if Await fails or takes long.
func (w *world) awaitAnswer(ctx context.Context, g *graph.Stored) hlc.Stamp {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	w.mu.Lock()
	acknowledged := w.graph.acknowledged
	w.mu.Unlock()
	if g.Await(ctx, graphResult) != nil {
		return hlc.Stamp{}
	}
	return acknowledged
}

// readAnswer fills in the answer's values, and keeps it for the history.
func (w *world) readAnswer(ctx context.Context, g *graph.Stored, answer ShownAnswer) error {
	for value, err := range g.AllValues(ctx, graphResult) {
		if err != nil {
			return err
		}
		answer.Values = append(answer.Values, value)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.graph.answers = append(w.graph.answers, answer)
	return nil
}

func checkLastAnswer(w *world) error {
	ctx, cancel := context.WithTimeout(w.ctx, 5*time.Second)
	defer cancel()
	g, err := graph.Open(ctx, w.cluster, graphName)
	if err != nil {
		return err
	}
	if err := g.Await(ctx, graphResult); err != nil {
		return err
	}
	return w.readAnswer(ctx, g, ShownAnswer{Last: true})
}

// concludeGraph enters the graph in the history. The caller holds w.mu.
func (w *world) concludeGraph() {
	if w.Graph != nil {
		app := graphApps[w.Graph.App]
		w.history.Graph = &LiveGraph{
			Directed: w.Graph.Directed && app.directed, Check: app.check, Changes: w.committedSteps(w.graph.changes), Answers: w.graph.answers,
		}
	}
}
