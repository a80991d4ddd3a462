package formats

import (
	"cmp"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// A dot is the state of reading Graphviz's DOT. An edge to a subgraph is one to each of its vertices, ports are
// ignored, and an edge weighs 1 unless it says otherwise.
type dot struct {
	document
	*lexer
	orientation orientation
}

// A dotScope is a graph or a subgraph.
type dotScope struct {
	depth    int
	defaults []attribute  // of edges
	vertices []csr.Vertex // not kept for the whole graph, which no edge can have for an end
}

func readDOT(in *input, out *collector) error {
	d := dot{document: document{in: in, out: out, implicit: true}, lexer: newLexer(in.stream, true)}
	out.unitDefault = true
	if d.ahead.isKeyword("strict") {
		d.take()
	}
	if d.orientation = orientation(d.ahead.isKeyword("graph")); !d.ahead.isKeyword("graph") && !d.ahead.isKeyword("digraph") {
		d.unexpected("graph or digraph")
	}
	if d.take(); d.ahead.isValue() {
		d.take()
	}
	d.block(&dotScope{})
	if d.skip(";"); d.ahead.kind != endToken {
		d.fail(errTwoGraphs)
	}
	if d.err != nil {
		return in.placed(d.line, d.err)
	}
	return d.finish()
}

func (d *dot) block(scope *dotScope) {
	if scope.depth > MaxNesting {
		d.fail(errTooDeep)
	}
	for d.expect("{"); d.err == nil && !d.skip("}"); {
		if !d.skip(";") && !d.skip(",") {
			d.statement(scope)
		}
	}
}

func (d *dot) statement(scope *dotScope) {
	if t := d.ahead; t.isKeyword("edge") || t.isKeyword("node") || t.isKeyword("graph") {
		d.take()
		if t.isKeyword("edge") {
			scope.defaults = d.edgeAttributes(scope.defaults)
		} else {
			d.attributes()
		}
		return
	}
	first, lone := d.end(scope)
	ends := [][]csr.Vertex{first}
	for d.skip("--") || d.skip("->") {
		next, _ := d.end(scope)
		ends = append(ends, next)
	}
	if len(ends) == 1 {
		own := slices.DeleteFunc(d.attributes(), func(a attribute) bool { return a.value == `\N` })
		label := cmp.Or(valueOf(own, "label"), valueOf(own, "name"))
		if len(first) > 1 {
			label = clipped(label)
		}
		for i := 0; lone && i < len(first); i++ {
			d.check(d.node(string(d.out.names.At(first[i])), []attribute{{"label", label}}))
		}
		return
	}
	attributes := d.edgeAttributes(scope.defaults)
	for i := 1; i < len(ends); i++ {
		for _, source := range ends[i-1] {
			for j := 0; j < len(ends[i]) && d.err == nil; j++ {
				d.check(d.join(csr.Edge{U: source, V: ends[i][j]}, attributes, d.orientation))
			}
		}
	}
}

func (d *dot) check(err error) {
	if err != nil {
		d.fail(err)
	}
}

// end reads a subgraph, or else vertices with commas between them, and returns the vertices. An assignment has none.
func (d *dot) end(scope *dotScope) (ids []csr.Vertex, lone bool) {
	if d.ahead.isKeyword("subgraph") || d.ahead.is("{") {
		if d.ahead.isKeyword("subgraph") {
			if d.take(); d.ahead.isValue() {
				d.take()
			}
		}
		inner := dotScope{depth: scope.depth + 1, defaults: scope.defaults}
		d.block(&inner)
		slices.Sort(inner.vertices)
		ids = slices.Compact(inner.vertices)
	} else {
		ids, lone = d.vertices(), true
	}
	if scope.depth > 0 {
		scope.vertices = append(scope.vertices, ids...)
	}
	return ids, lone
}

func (d *dot) vertices() (ids []csr.Vertex) {
	for more := true; more && d.err == nil; more = d.skip(",") && d.ahead.isValue() {
		id := d.value()
		if d.skip("=") {
			d.value()
			return ids
		}
		for d.skip(":") {
			d.value()
		}
		if id == `\n` { // pydot leaves a vertex of this name for a file's last line break
			continue
		}
		v, err := d.vertex(id)
		if err != nil {
			d.fail(err)
			return nil
		}
		ids = append(ids, v)
	}
	return ids
}

func (d *dot) value() string {
	if !d.ahead.isValue() {
		d.unexpected("a name")
	}
	return d.take().text
}

// edgeAttributes returns the defaults, with the attributes that come next laid over them.
func (d *dot) edgeAttributes(defaults []attribute) []attribute {
	for _, a := range d.attributes() {
		var err error
		defaults, err = withShared(defaults, a)
		d.check(err)
	}
	return defaults
}

func (d *dot) attributes() (to []attribute) {
	for d.skip("[") {
		for d.err == nil && !d.skip("]") {
			if d.skip(",") || d.skip(";") {
				continue
			}
			if key := strings.ToLower(d.value()); d.skip("=") {
				to = append(to, attribute{key, d.value()})
			}
		}
	}
	return to
}
