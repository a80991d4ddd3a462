package weather

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/apps/graph"
)

func untouched(g *graph.Graph) Result {
	r := Result{g, make([]state, g.Vertices())}
	for v := range r.states {
		r.states[v], _ = parse(g, graph.Vertex(v), nil)
	}
	return r
}

// updateAtOnce updates the vertices so that none sees what another writes.
func (r Result) updateAtOnce(vertices ...graph.Vertex) {
	next := map[graph.Vertex]state{}
	for _, v := range vertices {
		next[v], _ = advance(r.g, v, func(u graph.Vertex) (state, error) { return r.states[u], nil })
	}
	for v, s := range next {
		r.states[v] = s
	}
}

func TestEverySerialStatePasses(t *testing.T) {
	g := must(graph.PowerLaw(30, 1))
	r, order := untouched(g), rand.New(rand.NewPCG(1, 1))
	for step := range 2000 {
		if err := r.Check(); err != nil {
			t.Fatalf("after %d updates: %v", step, err)
		}
		r.updateAtOnce(graph.Vertex(order.IntN(g.Vertices())))
	}
}

func TestAMissedUpdateIsNeverForgotten(t *testing.T) {
	r := untouched(must(graph.Grid(2)))
	expect := func(want string) {
		t.Helper()
		if got := fmt.Sprint(r.Check()); !strings.Contains(got, want) {
			t.Fatalf("got %s, want %s", got, want)
		}
	}
	r.updateAtOnce(0, 3) // opposite corners
	expect("<nil>")
	r.updateAtOnce(0, 1)
	expect("0 updates read a state that no serial run gives, and 1 edges")
	for v := range graph.Vertex(8) {
		r.updateAtOnce(v % 4)
		expect("1 updates read a state that no serial run gives, and 0 edges")
	}
}

func TestAnUpdateTakesTheMean(t *testing.T) {
	r := untouched(must(graph.Grid(2)))
	want := (r.Temperature(0) + r.Temperature(1) + r.Temperature(2)) / 3
	if r.updateAtOnce(0); r.Temperature(0) != want {
		t.Errorf("got %v, want %v", r.Temperature(0), want)
	}
}

func TestAForeignValueIsAnError(t *testing.T) {
	if _, err := parse(must(graph.Grid(2)), 0, []byte("sunny")); err == nil {
		t.Error("it was taken for a state")
	}
}
