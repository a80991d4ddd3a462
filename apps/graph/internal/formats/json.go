package formats

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A nodeLink is the state of reading node-link JSON, a token at a time:
//
//	{"directed": false, "nodes": [{"id": "a"}], "links": [{"source": "a", "target": "b", "weight": 2}]}
//
// The links may be called edges. Gephi calls an id a key and puts the rest under attributes, and Cytoscape puts
// each item under data and both lists under elements.
type nodeLink struct {
	document
	*json.Decoder
	undirected bool
	lists      int
	nodes      int
	numberedID bool // some id has been a number
	item       []attribute
	numbers    map[string]bool // whether the item's id, source and target are
}

func readJSON(in *input, out *collector) error {
	n := nodeLink{document: document{in: in, out: out}, Decoder: json.NewDecoder(newStrictJSON(in.stream)), numbers: map[string]bool{}}
	n.UseNumber()
	err := n.graph(1)
	if _, after := n.Token(); err == nil && !errors.Is(after, io.EOF) {
		err = cmp.Or(after, errTwoGraphs)
	}
	if _, malformed := errors.AsType[*json.SyntaxError](err); malformed {
		err = fmt.Errorf("malformed JSON after byte %d (%s); save the file again", n.InputOffset(), text.Printable(err.Error()))
	} else if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errCutShort
	} else if err == nil && n.lists == 0 {
		err = errors.New(`JSON with no "links" or "edges"; save the graph in node-link form`)
	}
	if err != nil {
		return in.placed(0, err)
	}
	if n.undirected {
		out.mirror(nil)
	}
	return n.finish()
}

// each calls read for each member or element of the object or array that comes next.
func (n *nodeLink) each(opening json.Delim, read func(key string) error) error {
	if t, err := n.Token(); err != nil {
		return err
	} else if t != opening {
		return fmt.Errorf("no %v at byte %d; save the graph in node-link form", opening, n.InputOffset())
	}
	return n.rest(opening, read)
}

// rest is each, after the opening.
func (n *nodeLink) rest(opening json.Delim, read func(key string) error) error {
	for n.More() {
		var key string
		if opening == '{' {
			t, err := n.Token()
			if err != nil {
				return err
			}
			key, _ = t.(string)
		}
		if err := read(strings.ToLower(key)); err != nil {
			return err
		}
	}
	_, err := n.Token()
	return err
}

func (n *nodeLink) graph(depth int) error {
	return n.each('{', func(key string) error {
		switch {
		case key == "nodes":
			return n.items(n.addNode)
		case key == "links" || key == "edges":
			n.lists++
			return n.items(n.addLink)
		case depth == 1 && (key == "elements" || key == "options"):
			return n.graph(depth + 1)
		}
		value, _, err := n.value(depth, nil)
		n.undirected = n.undirected || key == "directed" && value == "false" || key == "type" && value == "undirected"
		return err
	})
}

func (n *nodeLink) items(add func() error) error {
	var member func(depth int) func(string) error
	member = func(depth int) func(string) error {
		return func(key string) error {
			var inner func(string) error
			if depth == 3 && (key == "data" || key == "attributes") {
				inner = member(depth + 1)
			}
			value, number, err := n.value(depth, inner)
			if n.item = append(n.item, attribute{key, value}); key == "id" || key == "source" || key == "target" {
				n.numbers[key] = number
			}
			return err
		}
	}
	return n.each('[', func(string) error {
		n.item = n.item[:0]
		clear(n.numbers)
		if err := n.each('{', member(3)); err != nil {
			return err
		} else if err := add(); err != nil {
			return fmt.Errorf("before byte %d: %w", n.InputOffset(), err)
		}
		return nil
	})
}

// value returns the next one as text. An array comes as NetworkX would print the tuple that it was, and an
// object as nothing; its members go to members, if that is not nil.
func (n *nodeLink) value(depth int, members func(key string) error) (_ string, number bool, _ error) {
	t, err := n.Token()
	switch t := t.(type) {
	case string:
		return t, false, nil
	case json.Number:
		return string(wholeNumber([]byte(t))), true, nil
	case bool:
		return strconv.FormatBool(t), false, nil
	case json.Delim:
		if depth >= MaxNesting {
			return "", false, errTooDeep
		} else if t == '{' && members != nil {
			return "", false, n.rest(t, members)
		}
		var parts []string
		err = n.rest(t, func(string) error {
			part, number, err := n.value(depth+1, nil)
			if !number && !strings.HasPrefix(part, "(") {
				part = "'" + part + "'"
			}
			if t == '[' && len(parts) < maxTupleBytes {
				parts = append(parts, part)
			}
			return err
		})
		if t == '[' {
			return "(" + strings.Join(parts, ", ") + ")", false, err
		}
	}
	return "", false, err
}

func (n *nodeLink) addNode() error {
	id := cmp.Or(valueOf(n.item, "id"), valueOf(n.item, "key"))
	n.numberedID = n.numberedID || n.numbers["id"] || isInteger([]byte(id))
	if id == "" { // D3's links may name it, or count to it
		id = cmp.Or(valueOf(n.item, "name"), strconv.Itoa(n.nodes))
		if _, taken := n.out.names.lookup([]byte(id)); taken && n.lists == 0 {
			id = strconv.Itoa(n.nodes)
		}
	}
	n.nodes++
	return n.node(id, n.item)
}

func (n *nodeLink) addLink() (err error) {
	var e csr.Edge
	if e.U, err = n.end("source"); err != nil {
		return err
	}
	if e.V, err = n.end("target"); err != nil {
		return err
	}
	return n.join(e, n.item, orientation(valueOf(n.item, "undirected") == "true"))
}

func (n *nodeLink) end(key string) (csr.Vertex, error) {
	id := valueOf(n.item, key)
	if i, ok := natural([]byte(id)); ok && n.numbers[key] && !n.numberedID && n.lists == 1 && i < n.nodes {
		return csr.Vertex(i), nil // no id is a number, so this counts from the first vertex
	}
	return n.vertex(id)
}
