package formats

import (
	"html"
	"strings"
)

// A gml is the state of reading GML, which is lists of keys and values:
//
//	graph [ directed 1 node [ id 0 label "a" ] edge [ source 0 target 1 weight 2.5 ] ]
type gml struct {
	document
	*lexer
	explicit map[int]bool // the collector's arcs whose edges say for themselves whether they are directed
}

func readGML(in *input, out *collector) error {
	g, graphs := gml{document{in: in, out: out}, newLexer(in.stream, false), map[int]bool{}}, 0
	var top []attribute
	for g.ahead.kind != endToken {
		if !g.ahead.isKeyword("graph") {
			g.pair(nil, 0)
		} else if graphs++; graphs > 1 {
			g.fail(errTwoGraphs)
		} else {
			g.take()
			top = g.graph()
		}
	}
	if g.err != nil {
		return in.placed(g.line, g.err)
	}
	if !saysDirected(top) { // it may come after the edges
		out.mirror(g.explicit)
	}
	return g.finish()
}

// graph returns the graph's own attributes.
func (g *gml) graph() (own []attribute) {
	var item []attribute
	for g.expect("["); g.err == nil && !g.skip("]"); {
		var err error
		switch {
		case g.ahead.isKeyword("node"):
			g.take()
			if item = g.list(item[:0], 2); g.err == nil {
				err = g.node(valueOf(item, "id"), item)
			}
		case g.ahead.isKeyword("edge"):
			g.take()
			if item = g.list(item[:0], 2); g.err == nil {
				err = g.addEdge(item)
			}
		case g.ahead.isKeyword("directed"):
			own = g.pair(own[:0], 1)
		default:
			g.pair(nil, 1)
		}
		if err != nil {
			g.fail(err)
		}
	}
	return own
}

func saysDirected(attributes []attribute) bool {
	directed := valueOf(attributes, "directed")
	return directed == "1" || strings.EqualFold(directed, "true")
}

// addEdge lets an edge overrule the graph's direction, as Gephi's do where it is mixed.
func (g *gml) addEdge(item []attribute) error {
	own, before := valueOf(item, "directed") != "", len(g.out.Edges)
	err := g.edge(valueOf(item, "source"), valueOf(item, "target"), item, orientation(own && !saysDirected(item)))
	for i := before; own && i < len(g.out.Edges); i++ {
		g.explicit[i] = true
	}
	return err
}

// list appends the plain values of a list that is so deep.
func (g *gml) list(to []attribute, depth int) []attribute {
	if depth > MaxNesting {
		g.fail(errTooDeep)
	}
	for g.expect("["); g.err == nil && !g.skip("]"); {
		to = g.pair(to, depth)
	}
	return to
}

func (g *gml) pair(to []attribute, depth int) []attribute {
	if g.ahead.kind != wordToken {
		g.unexpected("a key")
	}
	switch key := g.take(); {
	case g.ahead.is("["):
		g.list(nil, depth+1)
	case g.ahead.isValue():
		return append(to, attribute{strings.ToLower(key.text), html.UnescapeString(g.take().text)})
	default:
		g.unexpected("a value")
	}
	return to
}
