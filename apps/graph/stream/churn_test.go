package stream_test

import (
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type ends [2]string

func endsOf(from, to string, directed bool) ends {
	if !directed && to < from {
		return ends{to, from}
	}
	return ends{from, to}
}

// churned is what three shares of a Churn have made of a graph.
type churned struct {
	degree                        map[string]int
	removals, isolated, newcomers int
}

// churn takes changes from three shares in turn, and fails unless each is real and no two shares touch one edge.
func churn(t *testing.T, g *graph.Graph, changes int) churned {
	result := churned{degree: map[string]int{}}
	present, owner := map[ends]bool{}, map[ends]int{}
	for v := range graph.Vertex(g.Vertices()) {
		for _, u := range g.Neighbors(v) {
			present[endsOf(g.Name(v), g.Name(u), g.Directed())] = true
		}
	}
	for e := range present {
		result.degree[e[0]]++
		result.degree[e[1]]++
	}
	shares := []*stream.Churn{stream.NewChurn(g, 7, 0, 3), stream.NewChurn(g, 7, 1, 3), stream.NewChurn(g, 7, 2, 3)}
	for i := range changes {
		c := shares[i%3].Next()
		check(t, c.Check())
		e := endsOf(c.From, c.To, g.Directed())
		if c.From == c.To || present[e] != c.Remove {
			t.Fatalf("change %d, %+v, changes nothing", i, c)
		}
		if other, touched := owner[e]; touched && other != i%3 {
			t.Fatalf("shares %d and %d both touch %v", other, i%3, e)
		}
		present[e], owner[e] = !c.Remove, i%3
		step := 1
		if c.Remove {
			step = -1
			result.removals++
		}
		for _, name := range e {
			if _, known := result.degree[name]; !known {
				result.newcomers++
			}
			result.degree[name] += step
			if result.degree[name] == 0 {
				result.isolated++
			}
		}
	}
	return result
}

func TestChurnKeepsAPowerLaw(t *testing.T) {
	g, err := graph.PowerLaw(2000, 1)
	check(t, err)
	const changes = 200_000 // enough to replace every edge ten times
	got := churn(t, g, changes)
	if got.removals < changes*48/100 || got.removals > changes*52/100 || got.isolated == 0 || got.newcomers == 0 {
		t.Errorf("%d removals, %d vertices isolated and %d new", got.removals, got.isolated, got.newcomers)
	}
	largest, first := 0, g.Stats().MaxDegree
	for _, degree := range got.degree {
		largest = max(largest, degree)
	}
	if largest < first/2 || largest > first*2 {
		t.Errorf("the largest degree went from %d to %d", first, largest)
	}
}

func TestChurnOfSmallGraphs(t *testing.T) {
	for _, edges := range []string{"a a", "a b", "a b\nb c\nc a", "6 7\n7 8\n9 6"} {
		for _, directed := range []bool{false, true} {
			g, err := graph.Read(t.Context(), strings.NewReader(edges), "edges", graph.Options{Directed: directed, Format: graph.FormatEdges})
			check(t, err)
			if got := churn(t, g, 3000); got.removals < 1400 {
				t.Errorf("%q: only %d removals", edges, got.removals)
			}
		}
	}
}

func TestChurnFollowsItsSeed(t *testing.T) {
	g, err := graph.PowerLaw(100, 1)
	check(t, err)
	first := func(seed uint64) (changes [200]graph.Change) {
		c := stream.NewChurn(g, seed, 0, 1)
		for i := range changes {
			changes[i] = c.Next()
		}
		return changes
	}
	if one, again, other := first(1), first(1), first(2); one != again || one == other {
		t.Error("the stream does not depend on the seed alone")
	}
}
