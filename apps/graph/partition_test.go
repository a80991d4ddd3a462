package graph

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/runtime"
)

// shuffledGraph has the edges that link gives each vertex, under ids in random order.
func shuffledGraph(t *testing.T, n int, opts Options, link func(v int, random *rand.Rand) []int) *Graph {
	random := rand.New(rand.NewPCG(1, 2))
	id := random.Perm(n)
	var b strings.Builder
	for v := range n {
		for _, u := range link(v, random) {
			fmt.Fprintln(&b, id[v], id[u])
		}
	}
	opts.Format = FormatEdges
	g, err := Read(t.Context(), strings.NewReader(b.String()), "shuffled", opts)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

func checkBalance(t *testing.T, p *Partition, clients int) {
	t.Helper()
	load := make([]int, clients)
	for v := range p.g.Vertices() {
		load[p.Place(v, clients)]++
	}
	mean := float64(p.g.Vertices()) / float64(clients)
	if off := math.Max(float64(slices.Max(load))-mean, mean-float64(slices.Min(load))); off > max(0.03*mean, 1.5) {
		t.Errorf("%d clients get %v", clients, load)
	}
}

func TestStructureCutsLittle(t *testing.T) {
	const side, community = 120, 400
	mesh, _ := Grid(side)
	meshLinks := func(v int, _ *rand.Rand) (later []int) {
		for _, u := range mesh.Neighbors(Vertex(v)) {
			if int(u) > v {
				later = append(later, int(u))
			}
		}
		return later
	}
	for name, g := range map[string]*Graph{
		"grid":          shuffledGraph(t, side*side, Options{}, meshLinks),
		"directed grid": shuffledGraph(t, side*side, Options{Directed: true}, meshLinks),
		"communities": shuffledGraph(t, 36*community, Options{}, func(v int, random *rand.Rand) (links []int) {
			for range 8 {
				links = append(links, v-v%community+random.IntN(community))
			}
			if v%5 == 0 {
				links = append(links, random.IntN(36*community))
			}
			return links
		}),
	} {
		p, twin := NewPartition(g, ByStructure), NewPartition(g, ByStructure)
		for _, clients := range []int{2, 6, 7, 12} {
			cut, hashed := p.Cut(clients), NewPartition(g, ByHash).Cut(clients)
			t.Logf("%s, %d clients: %.3f, and by hash %.3f", name, clients, cut, hashed)
			if cut.Clients > hashed.Clients/6 || cut.Regions > hashed.Regions/6 {
				t.Errorf("%s, %d clients: too much is cut", name, clients)
			}
			if !slices.Equal(p.among(clients), twin.among(clients)) {
				t.Errorf("%s, %d clients: two partitions differ", name, clients)
			}
			checkBalance(t, p, clients)
		}
	}
}

func TestStructureBalancesOddGraphs(t *testing.T) {
	for _, n := range []int{1, 5, 3000} {
		for _, link := range []func(int, *rand.Rand) []int{
			func(v int, _ *rand.Rand) []int { return []int{v} }, // no edges
			func(int, *rand.Rand) []int { return []int{0} },     // a star
		} {
			p := NewPartition(shuffledGraph(t, n, Options{}, link), ByStructure)
			for _, clients := range []int{1, 2, 6, 100} {
				checkBalance(t, p, clients)
			}
		}
	}
}

func BenchmarkPartitionMillion(b *testing.B) {
	g, err := PowerLaw(1_000_000, 1)
	if err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		NewPartition(g, ByStructure).Place(0, 6)
	}
}

func TestArrangeFollowsTheRegions(t *testing.T) {
	g, err := Load(t.Context(), "grid:40", Options{})
	if err != nil {
		t.Fatal(err)
	}
	p := NewPartition(g, ByStructure)
	for _, regions := range [][]int{{0, 0, 0, 1, 1, 1}, {0, 2, 2, 2, 2, 4}, {0, 0, 0, 1, 1, 1, 1, 1}} {
		placement := &runtime.Placement{Regions: regions}
		for v := range g.Vertices() {
			placement.Owners = append(placement.Owners, p.Place(v, len(regions)))
		}
		crossing := func() (edges int) {
			for v, owner := range placement.Owners {
				for _, u := range g.Neighbors(Vertex(v)) {
					if regions[owner] < regions[placement.Owners[u]] {
						edges++
					}
				}
			}
			return edges
		}
		before := crossing()
		if p.Arrange(placement); crossing() >= before {
			t.Errorf("%v: %d edges cross regions, and %d did", regions, crossing(), before)
		}

		clear(placement.Owners) // as a job's own Place might have it
		if p.Arrange(placement); slices.Max(placement.Owners) != 0 {
			t.Errorf("%v: another's placement was changed", regions)
		}
	}
}
