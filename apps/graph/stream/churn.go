package stream

import (
	"fmt"
	"math/rand/v2"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/graph"
)

const (
	// One addition in newcomerOdds brings a new vertex. Half of the new vertices are visitors, which soon lose their edge again.
	newcomerOdds = 50
	// maxDraws is how many pairs are tried for a new edge. If none is free, as in a complete graph, the edge goes to a new vertex.
	maxDraws = 64
)

// A pair is an edge between numbered vertices. In an undirected graph, from is the smaller number.
type pair struct{ from, to int }

// A Churn is an endless stream of changes to a graph, for tests and benchmarks. Each change removes an edge that is there or
// adds one that is not, about equally often. The ends of new edges are drawn by degree, so the graph keeps its size and shape.
// Now and then a new vertex appears, or a vertex loses its last edge. A Churn is not safe for concurrent use.
type Churn struct {
	g      *graph.Graph
	random *rand.Rand
	// An edge belongs to this Churn if the larger number of its ends, modulo shares, is share.
	share, shares int

	edges    []pair       // this share's edges that are in the graph now
	position map[pair]int // of each in edges
	visits   []pair       // the first edges of visitors, oldest first; some may have been removed already

	// firstEnds has both ends of each edge that the share began with. One end of a new edge is drawn from it, since drawing
	// both by their present degrees would in time gather all edges at a few vertices.
	firstEnds []graph.Vertex
	weights   []float64 // of those edges; nil if g has none
	unused    int       // the number of this share's next new vertex
}

// NewChurn returns a stream of changes that begins from g. The same arguments always give the same stream.
// Churns of one graph with the same shares and a different share, from 0 to shares-1, never touch the same edge,
// so their changes may be applied in any interleaving. A new edge has the weight of a random edge of g.
func NewChurn(g *graph.Graph, seed uint64, share, shares int) *Churn {
	if share < 0 || share >= shares {
		panic(fmt.Sprintf("stream: there is no share %d of %d", share, shares))
	}
	c := &Churn{g: g, random: rand.New(rand.NewPCG(seed, uint64(share))), share: share, shares: shares, position: map[pair]int{}}
	c.unused = (g.Vertices()/shares+1)*shares + share
	for v := range graph.Vertex(g.Vertices()) {
		weights := g.Weights(v)
		for i, u := range g.Neighbors(v) {
			e := pair{int(v), int(u)}
			if e != c.edge(e.from, e.to) || !c.owns(e) {
				continue
			}
			c.insert(e)
			c.firstEnds = append(c.firstEnds, v, u)
			if weights != nil {
				c.weights = append(c.weights, weights[i])
			}
		}
	}
	return c
}

// Next returns the next change.
func (c *Churn) Next() graph.Change {
	// The more edges there are, the likelier a removal is, which holds their number near to what it was at first.
	usual := max(len(c.firstEnds)/2, 1)
	if c.random.IntN(len(c.edges)+usual) < len(c.edges) {
		e := c.drawPresent()
		c.remove(e)
		return graph.Change{From: c.name(e.from), To: c.name(e.to), Remove: true}
	}
	e := c.drawAbsent()
	c.insert(e)
	change := graph.Change{From: c.name(e.from), To: c.name(e.to), Weight: 1}
	if c.weights != nil {
		change.Weight = c.weights[c.random.IntN(len(c.weights))]
	}
	return change
}

// drawPresent picks an edge to remove.
func (c *Churn) drawPresent() pair {
	if len(c.visits) > 0 && c.random.IntN(newcomerOdds) == 0 {
		e := c.visits[0]
		c.visits = c.visits[1:]
		if c.has(e) {
			return e
		}
	}
	return c.edges[c.random.IntN(len(c.edges))]
}

// drawAbsent picks an edge to add.
func (c *Churn) drawAbsent() pair {
	if len(c.edges) > 0 && c.random.IntN(newcomerOdds) != 0 {
		for range maxDraws {
			e := c.eitherWay(c.drawByFirstDegree(), c.drawByPresentDegree())
			if e.from != e.to && c.owns(e) && !c.has(e) {
				return e
			}
		}
	}
	known := c.drawByFirstDegree()
	e := c.eitherWay(known, c.newVertex())
	if c.random.IntN(2) == 0 {
		c.visits = append(c.visits, e)
	}
	return e
}

func (c *Churn) drawByFirstDegree() int {
	switch {
	case len(c.firstEnds) > 0:
		return int(c.firstEnds[c.random.IntN(len(c.firstEnds))])
	case c.g.Vertices() > 0:
		return c.random.IntN(c.g.Vertices())
	}
	return c.newVertex()
}

func (c *Churn) drawByPresentDegree() int {
	e := c.edges[c.random.IntN(len(c.edges))]
	if c.random.IntN(2) == 0 {
		return e.from
	}
	return e.to
}

// newVertex returns a number that is above all so far, and whose name no vertex of g has.
func (c *Churn) newVertex() int {
	for {
		v := c.unused
		c.unused += c.shares
		if _, taken := c.g.Find(c.name(v)); !taken {
			return v
		}
	}
}

func (c *Churn) name(v int) string {
	if v < c.g.Vertices() {
		return c.g.Name(graph.Vertex(v))
	}
	return strconv.Itoa(v)
}

// eitherWay returns an edge between u and v, in a random direction if the graph is directed.
func (c *Churn) eitherWay(u, v int) pair {
	if c.random.IntN(2) == 0 {
		return c.edge(u, v)
	}
	return c.edge(v, u)
}

func (c *Churn) edge(from, to int) pair {
	if !c.g.Directed() && to < from {
		return pair{to, from}
	}
	return pair{from, to}
}

func (c *Churn) owns(e pair) bool { return max(e.from, e.to)%c.shares == c.share }

func (c *Churn) has(e pair) bool {
	_, ok := c.position[e]
	return ok
}

func (c *Churn) insert(e pair) {
	c.position[e] = len(c.edges)
	c.edges = append(c.edges, e)
}

func (c *Churn) remove(e pair) {
	i, last := c.position[e], c.edges[len(c.edges)-1]
	c.edges[i] = last
	c.position[last] = i
	c.edges = c.edges[:len(c.edges)-1]
	delete(c.position, e)
}
