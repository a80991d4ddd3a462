package monitor

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"strings"
	"unicode"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// maxXMLDepth is the limit on the nesting of elements. A predicate needs six levels.
const maxXMLDepth = 16

// An xmlElement is what matters of an element. Unmarshalling into structs was turned
// down: it loses the lines, and passes over a misspelt element in silence.
type xmlElement struct {
	name       string // without its namespace
	line       int
	attributes []string // their names, but for those that only serve namespaces
	children   []*xmlElement
	text       []byte
	textLine   int // where text starts, or 0 if it is all padding
}

func (e *xmlElement) is(name string) bool { return strings.EqualFold(e.name, name) }

// An xmlTree gathers tokens into elements.
type xmlTree struct {
	root  *xmlElement
	open  []*xmlElement // outermost first
	begun bool          // there has been something other than padding
}

// parseXML returns the root of a well-formed document.
func parseXML(r io.Reader) (*xmlElement, error) {
	d, err := newXMLDecoder(r)
	if err != nil {
		return nil, err
	}
	var t xmlTree
	for {
		line, _ := d.InputPos()
		token, err := d.RawToken() // Token would match end tags by their letter case
		reached, _ := d.InputPos()
		switch inner := t.innermost(); {
		case err == nil:
			if err := t.add(token, line); err != nil {
				return nil, err
			}
		case !errors.Is(err, io.EOF) && inner != nil && inner.is("op"):
			return nil, faultAt(reached, "broken XML in <op>; write < as lt and <= as le")
		case !errors.Is(err, io.EOF):
			return nil, decoderFault(reached, err)
		case inner != nil:
			return nil, faultAt(inner.line, "the file ends before %s is closed", text.Quote(inner.name))
		case t.root == nil:
			return nil, faultAt(1, "the file has no <predicate>")
		default:
			return t.root, nil
		}
	}
}

// innermost returns nil outside the root.
func (t *xmlTree) innermost() *xmlElement {
	if len(t.open) == 0 {
		return nil
	}
	return t.open[len(t.open)-1]
}

func (t *xmlTree) add(token xml.Token, line int) error {
	switch token := token.(type) {
	case xml.StartElement:
		t.begun = true
		return t.start(token, line)
	case xml.EndElement:
		return t.end(token.Name.Local, line)
	case xml.CharData:
		return t.write(token, line)
	case xml.Directive:
		return faultAt(line, "a DOCTYPE or other <!...> declaration is not allowed; remove it")
	case xml.ProcInst:
		// A later one would change the encoding part of the way through.
		if token.Target == "xml" && t.begun {
			return faultAt(line, "<?xml ...?> may only start the file")
		}
		t.begun = true
	}
	return nil
}

func (t *xmlTree) start(tag xml.StartElement, line int) error {
	e := &xmlElement{name: tag.Name.Local, line: line}
	for _, a := range tag.Attr {
		switch a.Name.Local {
		case "xmlns", "schemaLocation", "noNamespaceSchemaLocation":
		default:
			if a.Name.Space != "xmlns" {
				e.attributes = append(e.attributes, a.Name.Local)
			}
		}
	}
	switch parent := t.innermost(); {
	case len(t.open) == maxXMLDepth:
		return faultAt(line, "elements are nested deeper than the limit of %d", maxXMLDepth)
	case parent != nil:
		parent.children = append(parent.children, e)
	case t.root != nil:
		return faultAt(line, "a second root element, %s; give each predicate its own file", text.Quote(e.name))
	default:
		t.root = e
	}
	t.open = append(t.open, e)
	return nil
}

func (t *xmlTree) end(name string, line int) error {
	switch e := t.innermost(); {
	case e == nil:
		return faultAt(line, "%s is closed, but was never opened", text.Quote(name))
	case !e.is(name):
		return faultAt(line, "%s is closed while %s of line %d is open", text.Quote(name), text.Quote(e.name), e.line)
	}
	t.open = t.open[:len(t.open)-1]
	return nil
}

func (t *xmlTree) write(data []byte, line int) error {
	content := bytes.TrimLeftFunc(data, unicode.IsSpace)
	line += bytes.Count(data[:len(data)-len(content)], []byte("\n"))
	e := t.innermost()
	if e == nil {
		if len(content) > 0 {
			return faultAt(line, "stray text %s outside <predicate>", text.Quote(bytes.TrimSpace(content)))
		}
		return nil
	}
	if e.textLine == 0 && len(content) > 0 {
		e.textLine = line
	}
	e.text = append(e.text, data...)
	return nil
}
