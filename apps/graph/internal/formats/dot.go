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

// A dotScope is a graph or a subgraph. A subgraph with a name keeps its vertices and its own defaults when it is opened again.
type dotScope struct {
	parent *dotScope
	depth  int
	named  map[string]*dotScope // the subgraphs in it
	// own has the edges' defaults that were set in it. defaults has those that it inherits too.
	own, defaults []attribute
	// These are not kept for the whole graph, which no edge can have for an end.
	vertices []csr.Vertex
	has      map[csr.Vertex]bool
}

// add puts a vertex in the scope, and in those around it.
func (s *dotScope) add(v csr.Vertex) {
	for ; s.parent != nil && !s.has[v]; s = s.parent {
		s.has[v] = true
		s.vertices = append(s.vertices, v)
	}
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
			set := d.attributes()
			scope.own, scope.defaults = d.overlay(scope.own, set), d.overlay(scope.defaults, set)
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
	attributes := d.overlay(scope.defaults, d.attributes())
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
		inner := d.openSubgraph(scope)
		d.block(inner)
		return slices.Clip(inner.vertices), false
	}
	ids = d.vertices()
	for _, v := range ids {
		scope.add(v)
	}
	return ids, true
}

// openSubgraph reads what comes before a subgraph's brace.
func (d *dot) openSubgraph(parent *dotScope) *dotScope {
	inner := &dotScope{parent: parent, depth: parent.depth + 1, has: map[csr.Vertex]bool{}}
	hasKeyword := d.ahead.isKeyword("subgraph")
	if hasKeyword {
		d.take()
	}
	if hasKeyword && d.ahead.isValue() {
		name := d.take().text
		if parent.named == nil {
			parent.named = map[string]*dotScope{}
		}
		inner = cmp.Or(parent.named[name], inner)
		parent.named[name] = inner
	}
	inner.defaults = d.overlay(parent.defaults, inner.own)
	return inner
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

// overlay returns the defaults, with some attributes laid over them.
func (d *dot) overlay(defaults, attributes []attribute) []attribute {
	for _, a := range attributes {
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
