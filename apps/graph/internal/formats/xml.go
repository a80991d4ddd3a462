package formats

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// An element is one of XML, with its names in lower case.
type element struct {
	name       string
	attributes []attribute
	text       []byte
	// data are the attributes of the graph's that elements inside it have given.
	data []attribute
}

func (e *element) get(key string) string { return valueOf(e.attributes, key) }

// An xmlFormat hears of each element as it opens and as it closes. The path ends with that element.
type xmlFormat interface {
	open(path []element) error
	close(path []element) error
}

// walkXML follows no entity and no reference to another file, as encoding/xml knows of neither.
func walkXML(in *input, format xmlFormat) error {
	decoder := xml.NewDecoder(in.stream)
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // the input has seen to that
	var path []element
	for {
		token, err := decoder.Token()
		switch t := token.(type) {
		case xml.StartElement:
			e := element{name: strings.ToLower(t.Name.Local)}
			for _, a := range t.Attr {
				e.attributes = append(e.attributes, attribute{strings.ToLower(a.Name.Local), a.Value})
			}
			if path = append(path, e); len(path) > MaxNesting {
				err = errTooDeep
			} else if len(e.attributes) > maxShared {
				err = errManyAttributes
			} else {
				err = format.open(path)
			}
		case xml.CharData:
			if n := len(path); n > 0 && len(path[n-1].text) < MaxLineBytes {
				path[n-1].text = append(path[n-1].text, t...)
			}
		case xml.EndElement:
			err, path = format.close(path), path[:len(path)-1]
		}
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok && strings.HasPrefix(syntax.Msg, "unexpected EOF") {
			err = errCutShort
		} else if ok {
			err = fmt.Errorf("malformed XML (%.200s); save the file again, with no entities of its own", text.Printable(syntax.Msg))
		} else if err != nil && strings.HasPrefix(err.Error(), "xml: ") {
			err = fmt.Errorf("%.200s; save the file again", text.Printable(err.Error()))
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if line, _ := decoder.InputPos(); err != nil {
			return in.placed(line, err)
		}
	}
}

// within returns the nearest element on path, before its last, that has one of two names.
func within(path []element, a, b string) *element {
	for i := len(path) - 2; i >= 0; i-- {
		if path[i].name == a || path[i].name == b {
			return &path[i]
		}
	}
	return &element{}
}

// A graphML is the state of reading GraphML. A graph inside a vertex becomes part of the whole.
type graphML struct {
	document
	keys     map[string]string // the attributes' names, by id
	defaults []attribute       // of edges
	graphs   int
}

func readGraphML(in *input, out *collector) error {
	g := &graphML{document: document{in: in, out: out}, keys: map[string]string{}}
	if err := walkXML(in, g); err != nil {
		return err
	}
	return g.finish()
}

func keyName(key *element) string {
	return strings.ToLower(clipped(cmp.Or(key.get("attr.name"), key.get("id"))))
}

func (g *graphML) open(path []element) error {
	switch e := &path[len(path)-1]; e.name {
	case "key":
		g.keys[e.get("id")] = keyName(e)
	case "graph":
		if within(path, "graph", "graph").name == "" {
			if g.graphs++; g.graphs > 1 {
				return errTwoGraphs
			}
		}
	case "hyperedge":
		return errors.New("a hyperedge; give each edge two ends")
	case "locator", "include":
		return errors.New("a reference to another file, which is not followed; put the whole graph in one")
	case "node":
		_, err := g.vertex(e.get("id")) // before any that it holds
		return err
	}
	return nil
}

func (g *graphML) close(path []element) (err error) {
	e, owner := &path[len(path)-1], within(path, "node", "edge")
	value := strings.TrimSpace(string(e.text))
	switch e.name {
	case "default":
		key := within(path, "key", "key")
		if kind := strings.ToLower(cmp.Or(key.get("for"), "all")); kind == "edge" || kind == "all" {
			g.defaults, err = withShared(g.defaults, attribute{keyName(key), value})
		}
	case "data":
		if value != "" && len(path) > 1 && owner == &path[len(path)-2] { // and not of a port, or of a graph inside the owner
			owner.data = append(owner.data, attribute{cmp.Or(g.keys[e.get("key")], strings.ToLower(e.get("key"))), value})
		}
	case "nodelabel": // yEd's
		owner.data = append(owner.data, attribute{"label", value})
	case "node":
		return g.node(e.get("id"), e.data)
	case "edge":
		undirected := strings.EqualFold(within(path, "graph", "graph").get("edgedefault"), "undirected")
		if own := strings.ToLower(e.get("directed")); own != "" {
			undirected = own == "false" || own == "0"
		}
		return g.edge(e.get("source"), e.get("target"), slices.Concat(g.defaults, e.data), orientation(undirected))
	}
	return err
}

// A gexf is the state of reading GEXF, in which an edge weighs 1 unless it says otherwise.
type gexf struct {
	document
	titles   map[[2]string]string // of the attributes, by class and id
	defaults []attribute          // of edges
	graphs   int
}

func readGEXF(in *input, out *collector) error {
	g := &gexf{document: document{in: in, out: out}, titles: map[[2]string]string{}}
	out.unitDefault = true
	if err := walkXML(in, g); err != nil {
		return err
	}
	return g.finish()
}

func (g *gexf) open(path []element) error {
	e, owner := &path[len(path)-1], within(path, "node", "edge")
	if e.name == "spell" || e.get("start") != "" || e.get("end") != "" {
		g.in.warnOnce("the graph changes with time; took all that it ever has, from the first %s on", []byte(e.name))
	}
	switch e.name {
	case "graph":
		if g.graphs++; g.graphs > 1 {
			return errTwoGraphs
		}
	case "attribute":
		g.titles[[2]string{strings.ToLower(clipped(within(path, "attributes", "attributes").get("class"))), e.get("id")}] = clipped(strings.ToLower(e.get("title")))
	case "attvalue":
		id := cmp.Or(e.get("for"), e.get("id"))
		owner.data = append(owner.data, attribute{cmp.Or(g.titles[[2]string{owner.name, id}], strings.ToLower(id)), e.get("value")})
	case "node":
		return g.node(e.get("id"), e.attributes)
	}
	return nil
}

func (g *gexf) close(path []element) (err error) {
	e := &path[len(path)-1]
	if e.name == "default" && strings.EqualFold(within(path, "attributes", "attributes").get("class"), "edge") {
		declared := within(path, "attribute", "attribute")
		g.defaults, err = withShared(g.defaults, attribute{strings.ToLower(cmp.Or(declared.get("title"), declared.get("id"))), string(e.text)})
		return err
	}
	if e.name != "edge" {
		return nil
	}
	if weight := e.get("weight"); weight != "" {
		e.data = append(e.data, attribute{"weight", weight})
	}
	kind := cmp.Or(e.get("type"), within(path, "graph", "graph").get("defaultedgetype"))
	return g.edge(e.get("source"), e.get("target"), slices.Concat(g.defaults, e.data), orientation(!strings.EqualFold(kind, "directed")))
}
