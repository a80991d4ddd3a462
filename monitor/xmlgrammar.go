package monitor

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// An xmlPart is one kind of child that an element may have.
type xmlPart struct {
	name               string
	required, repeated bool
}

// xmlGrammar has the parts of each element that holds others. The rest hold text.
var xmlGrammar = map[string][]xmlPart{
	"predicate": {
		{name: "id"}, {name: "name"}, {name: "subclass"}, {name: "monitorAddr"}, {name: "type"},
		{name: "clauseList"}, {name: "conjClause", repeated: true},
	},
	"clauseList": {{name: "conjClause", required: true, repeated: true}},
	"conjClause": {{name: "id"}, {name: "var", required: true, repeated: true}},
	"var":        {{name: "name", required: true}, {name: "field"}, {name: "op"}, {name: "value", required: true}},
}

// conform checks e and all within it against the grammar of the named element.
func (e *xmlElement) conform(name string) error {
	parts := xmlGrammar[name]
	switch {
	case name == "monitorAddr":
		return nil // Mulligan places its own monitors, so any address will do
	case len(e.attributes) > 0:
		return faultAt(e.line, "unknown attribute %s; <%s> takes none", text.Quote(e.attributes[0]), name)
	case parts != nil && e.textLine > 0:
		return faultAt(e.textLine, "stray text %s in <%s>", text.Quote(e.value()), name)
	case !text.Valid(e.text):
		return faultAt(e.textLine, "<%s> has a character that was lost in decoding; save the file as UTF-8", name)
	}
	for _, child := range e.children {
		i := slices.IndexFunc(parts, func(p xmlPart) bool { return child.is(p.name) })
		if i < 0 {
			return faultAt(child.line, "unknown element %s; <%s> holds %s", text.Quote(child.name), name, xmlContents(parts))
		}
		part := parts[i]
		if !part.repeated && e.child(part.name) != child {
			return faultAt(child.line, "<%s> has a second <%s>", name, part.name)
		}
		if err := child.conform(part.name); err != nil {
			return err
		}
	}
	for _, part := range parts {
		if part.required && e.child(part.name) == nil {
			return faultAt(e.line, "<%s> has no <%s>", name, part.name)
		}
	}
	return nil
}

func xmlContents(parts []xmlPart) string {
	var names []string
	for _, part := range parts {
		names = append(names, part.name)
	}
	return cmp.Or(strings.Join(names, ", "), "only text")
}

// child returns the first child with the name, or nil.
func (e *xmlElement) child(name string) *xmlElement {
	for _, child := range e.children {
		if child.is(name) {
			return child
		}
	}
	return nil
}

// all returns the children with the name.
func (e *xmlElement) all(name string) []*xmlElement {
	return slices.DeleteFunc(slices.Clone(e.children), func(c *xmlElement) bool { return !c.is(name) })
}

// value returns e's text without its padding. An absent element has none.
func (e *xmlElement) value() string {
	if e == nil {
		return ""
	}
	return string(bytes.TrimSpace(e.text))
}
