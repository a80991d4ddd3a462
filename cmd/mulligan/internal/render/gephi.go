package render

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph"
)

// An xmlDialect has the formats of each part of a file that Gephi opens. Every argument is escaped.
type xmlDialect struct {
	head   string // the type of the values, and the edges' direction
	vertex string // id, label, and the value's own part
	value  string
	middle string
	edge   string // number, source, target, and the weight's own part
	weight string
	tail   string
}

var graphML = xmlDialect{
	head: `<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="label" for="node" attr.name="label" attr.type="string"/>
<key id="value" for="node" attr.name="value" attr.type="%s"/>
<key id="weight" for="edge" attr.name="weight" attr.type="double"/>
<graph edgedefault="%s">
`,
	vertex: `<node id="%s"><data key="label">%s</data>%s</node>` + "\n",
	value:  `<data key="value">%s</data>`,
	edge:   `<edge id="e%d" source="%s" target="%s">%s</edge>` + "\n",
	weight: `<data key="weight">%v</data>`,
	tail:   "</graph>\n</graphml>\n",
}

var gexf = xmlDialect{
	head: `<gexf xmlns="http://www.gexf.net/1.2draft" version="1.2">
<graph mode="static" defaultedgetype="%[2]s">
<attributes class="node"><attribute id="value" title="value" type="%[1]s"/></attributes>
<nodes>
`,
	vertex: `<node id="%s" label="%s">%s</node>` + "\n",
	value:  `<attvalues><attvalue for="value" value="%s"/></attvalues>`,
	middle: "</nodes>\n<edges>\n",
	edge:   `<edge id="%d" source="%s" target="%s"%s/>` + "\n",
	weight: ` weight="%v"`,
	tail:   "</edges>\n</graph>\n</gexf>\n",
}

// GraphWriterFor returns what writes a graph alone as GraphML or GEXF, by path's extension. For any other it returns nil.
func GraphWriterFor(path string) func(io.Writer, *graph.Graph) error {
	switch strings.ToLower(filepath.Ext(path)) {
	case ".graphml":
		return graphML.writeGraph
	case ".gexf":
		return gexf.writeGraph
	}
	return nil
}

// writeGraph writes g with no value at any vertex.
func (d xmlDialect) writeGraph(w io.Writer, g *graph.Graph) error {
	return d.write(w, g, func(yield func(string, Cell) bool) {
		for v := range graph.Vertex(g.Vertices()) {
			if !yield(g.Name(v), Cell{}) {
				return
			}
		}
	})
}

// write takes rows in the order of g's vertices. A vertex's id is its name, unless XML cannot hold some name.
func (d xmlDialect) write(w io.Writer, g *graph.Graph, rows iter.Seq2[string, Cell]) error {
	valueType, id := "", func(v graph.Vertex) string { return escape(g.Name(v)) }
	for name, cell := range rows {
		if strings.Contains(escape(name), "\uFFFD") {
			id = func(v graph.Vertex) string { return strconv.Itoa(int(v)) }
		}
		if _, err := strconv.ParseInt(cell.Text, 10, 64); cell.IsName {
			valueType = "string"
		} else if err != nil && cell.Text != "" {
			valueType = "double"
		}
	}
	direction := "undirected"
	if g.Directed() {
		direction = "directed"
	}
	fmt.Fprintf(w, xml.Header+d.head, cmp.Or(valueType, "long"), direction)
	var v graph.Vertex
	for name, cell := range rows {
		value := ""
		if cell != (Cell{}) {
			value = fmt.Sprintf(d.value, escape(cell.Text))
		}
		fmt.Fprintf(w, d.vertex, id(v), escape(name), value)
		v++
	}
	fmt.Fprint(w, d.middle)
	edges := 0
	for v := range graph.Vertex(g.Vertices()) {
		source, weights := id(v), g.Weights(v)
		for i, u := range g.Neighbors(v) {
			if u < v && !g.Directed() {
				continue
			}
			weight := ""
			if weights != nil {
				weight = fmt.Sprintf(d.weight, weights[i])
			}
			fmt.Fprintf(w, d.edge, edges, source, id(u), weight)
			edges++
		}
	}
	_, err := io.WriteString(w, d.tail) // a File remembers any earlier error
	return err
}

func escape(s string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(s)) // a Builder never fails
	return b.String()
}
