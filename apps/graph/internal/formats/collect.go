package formats

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A collector gathers edges, whatever format they came in. Their ends are either
// named, or numbered from 1 up to a count that a header declared.
type collector struct {
	csr.EdgeSet
	weighted    bool // weights are wanted
	summed      bool // see Options; Edges then has the loops too
	unitDefault bool // an edge without a weight has 1, whatever the others have
	parser      weightParser
	columns     []string // those that were read, where there was a choice
	progress    int      // grows with each vertex or edge that is read

	names      *nameTable // nil once the vertices are numbered
	numbered   int
	vertexFile string // if set, it listed every name

	listed, loops int  // edges as the input gave them, and the loops among them
	listsTwice    bool // the format gives each edge from both ends, so that is no repeat
	promised      int  // edges, by the header
	promisedAt    int  // the header's line, or 0

	// These tell what the input has that may not be wanted: the arcs that it gives one way, and any weight but 1.
	arcs       balance
	hasWeights bool
}

// An orientation is what a format says of an edge's direction.
type orientation bool

const (
	oneWay   orientation = false
	bothWays orientation = true
)

// Where a graph has two sides that are each numbered, a letter before the number keeps them apart.
const (
	rowSide, columnSide = 'r', 'c'
	twoSides            = "the matrix has %d rows and %d columns, so those are two sets of vertices, whose names begin with r and c"
)

var (
	errTooManyVertices = fmt.Errorf("more than %d vertices; use a smaller graph", MaxVertices)
	errTooManyEdges    = fmt.Errorf("more than %d edges; use a smaller graph", MaxEdges)
)

func newCollector(opts Options) *collector {
	return &collector{EdgeSet: csr.EdgeSet{Directed: opts.Directed}, weighted: opts.Weighted || opts.Summed, summed: opts.Summed, names: newNameTable()}
}

// parseSizes returns a header's counts, if they are within the limits.
func parseSizes(vertices, edges []byte) (n, m int, err error) {
	n, nOK := natural(vertices)
	m, mOK := natural(edges)
	switch {
	case !nOK || !mOK:
		err = fmt.Errorf("%s and %s are not counts of vertices and edges; correct the header, or choose another --format", text.Quote(vertices), text.Quote(edges))
	case n > MaxVertices:
		err = fmt.Errorf("the header declares more than %d vertices; use a smaller graph", MaxVertices)
	case m > MaxEdges:
		err = fmt.Errorf("the header declares more than %d edges; use a smaller graph", MaxEdges)
	}
	return n, m, err
}

// declare numbers the vertices, as the header at the given line says.
func (c *collector) declare(line int, vertices, edges []byte) (err error) {
	c.names, c.promisedAt = nil, line
	if c.numbered, c.promised, err = parseSizes(vertices, edges); err == nil && c.numbered == 0 {
		return errors.New("the header declares no vertices; give a graph with at least one")
	}
	return err
}

// vertex returns the vertex with the given name or number.
func (c *collector) vertex(name []byte) (csr.Vertex, error) {
	switch c.progress++; {
	case c.names == nil:
		return numberedVertex(name, c.numbered)
	case c.vertexFile != "":
		v, ok := c.names.lookup(name)
		if !ok {
			return 0, fmt.Errorf("the vertex %s is not in %s; add it there", text.Quote(name), text.Printable(c.vertexFile))
		}
		return v, nil
	}
	return c.names.intern(name)
}

func numberedVertex(number []byte, count int) (csr.Vertex, error) {
	n, ok := natural(number)
	if !ok {
		n, ok = natural(wholeNumber(number))
	}
	if !ok || n < 1 || n > count {
		return 0, fmt.Errorf("%s is not a vertex from 1 to %d; correct it or the header", text.Quote(number), count)
	}
	return csr.Vertex(n - 1), nil
}

// addNamed is add, for ends that are yet to be looked up.
func (c *collector) addNamed(from, to, weight []byte, o orientation) (err error) {
	var e csr.Edge
	if e.U, err = c.vertex(from); err != nil {
		return err
	}
	if e.V, err = c.vertex(to); err != nil {
		return err
	}
	return c.add(e, weight, o)
}

// add takes an edge and the text of its weight, which is empty if it has none.
func (c *collector) add(e csr.Edge, weight []byte, o orientation) (err error) {
	var w float64
	c.noteWeight(weight)
	hasWeight := c.weighted && len(weight) > 0
	if hasWeight {
		if w, err = c.parser.parse(weight); err != nil {
			return err
		}
	}
	return c.addWeighed(e, w, hasWeight, o)
}

// noteWeight takes the text of a weight, whether or not weights are wanted.
func (c *collector) noteWeight(weight []byte) {
	if c.weighted || c.hasWeights || len(weight) == 0 || string(weight) == "1" {
		return
	}
	w, err := (&weightParser{commaIsDecimal: true}).parse(weight)
	c.hasWeights = err == nil && w != 1
}

func (c *collector) addWeighed(e csr.Edge, w float64, hasWeight bool, o orientation) error {
	c.progress++
	if c.unitDefault && hasWeight && c.Weights == nil {
		c.Weights = append(make([]float64, 0, len(c.Edges)+1), slices.Repeat([]float64{1}, len(c.Edges))...)
	} else if c.unitDefault && !hasWeight && c.Weights != nil {
		w, hasWeight = 1, true
	}
	switch c.listed++; {
	case c.listed > MaxEdges:
		return errTooManyEdges
	case e.U == e.V && !c.summed:
		c.loops++
		return nil
	case hasWeight && len(c.Weights) < len(c.Edges):
		return errors.New("this edge has a weight and earlier ones have none; give every edge one, or use --unweighted")
	case !hasWeight && c.Weights != nil:
		return errors.New("this edge has no weight and earlier ones do; give every edge one, or use --unweighted")
	}
	c.Edges = append(c.Edges, e)
	if o == oneWay && !c.Directed {
		c.arcs.add(int32(e.U), int32(e.V))
	}
	if c.Directed && o == bothWays && e.U != e.V {
		c.Edges = append(c.Edges, csr.Edge{U: e.V, V: e.U})
	}
	for hasWeight && len(c.Weights) < len(c.Edges) {
		c.Weights = append(c.Weights, w)
	}
	return nil
}

// mirror has every edge so far go both ways, except some that are given by their index.
func (c *collector) mirror(except map[int]bool) {
	if len(except) == 0 {
		c.arcs = balance{}
	}
	for i := range len(c.Edges) * btoi(c.Directed) {
		if except[i] || c.Edges[i].U == c.Edges[i].V {
			continue
		}
		if c.Edges = append(c.Edges, csr.Edge{U: c.Edges[i].V, V: c.Edges[i].U}); c.Weights != nil {
			c.Weights = append(c.Weights, c.Weights[i])
		}
	}
}

// finish returns the graph and warns of how it differs from the input. The
// collector cannot be used again.
func (c *collector) finish(ctx context.Context, in *input, format Format) (*csr.Graph, error) {
	vertices := c.numbered
	var names *csr.Names
	if c.names != nil {
		if a, b := c.names.twins(); a != nil {
			in.warnf(0, "%+.40q and %+.40q look alike but are different vertices", a, b)
		}
		var err error
		if names, err = c.names.sorted(ctx, c.Edges); err != nil {
			return nil, err
		}
		vertices, c.names = names.Len(), nil // lets the table go before the graph is allocated
	}
	if vertices == 0 {
		return nil, in.errorAt(0, errors.New("no edges; "+wantEdgeList))
	}
	build := c.Build
	if c.summed {
		build = func(ctx context.Context, vertices int) (*csr.Graph, error) {
			return c.buildSummed(ctx, vertices, format)
		}
	}
	g, err := build(ctx, vertices)
	if err != nil {
		return nil, err
	}
	g.DroppedDirection, g.DroppedWeights = c.arcs.sum != 0, c.hasWeights
	g.Names = names
	if names == nil {
		g.FirstName = 1
	}
	c.warnOfChanges(in, g.Edges())
	return g, nil
}

func (c *collector) warnOfChanges(in *input, kept int) {
	listed, merged := c.listed, len(c.Edges)-kept
	if c.listsTwice {
		listed /= 2
		if !c.Directed {
			merged = len(c.Edges)/2 - kept
		}
	}
	if c.promisedAt > 0 && c.promised != listed {
		in.warnf(c.promisedAt, "the header counts %s, but the file lists %d", text.Count(c.promised, "edge"), listed)
	}
	switch {
	case c.summed: // nothing is lost
	case merged > 0 && c.Directed:
		in.warnf(0, "merged %s", text.Count(merged, "repeated arc"))
	case merged > 0:
		in.warnf(0, "merged %s", text.Count(merged, "repeated or reverse edge"))
	}
	if c.loops > 0 {
		in.warnf(0, "dropped %s, keeping every vertex", text.Count(c.loops, "loop"))
	}
}
