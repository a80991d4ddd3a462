package rule

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// WholeRow is the Field that names a JSON value itself.
const WholeRow = "."

// The limits on a field's path.
const (
	maxPathBytes = 1024
	maxPathSteps = 32
)

// A Path leads from a JSON row to one of its fields. With no steps it stays at the row.
type Path []string

// ParsePath reads a Term.Field.
func ParsePath(source string) (p Path, err error) {
	if source == WholeRow {
		return nil, nil
	}
	if len(source) > maxPathBytes {
		return nil, fmt.Errorf("a path has at most %d bytes", maxPathBytes)
	}
	var step []byte
	for i := 0; i <= len(source); i++ {
		switch {
		case i == len(source) || source[i] == '.':
			if len(step) == 0 {
				return nil, errors.New(`a dot needs a name on each side, as in "size.width"; "." alone is the whole row`)
			}
			p, step = append(p, string(step)), step[:0]
		case source[i] != '\\':
			step = append(step, source[i])
		case strings.HasPrefix(source[i:], `\.`), strings.HasPrefix(source[i:], `\\`):
			i++
			step = append(step, source[i])
		default:
			return nil, errors.New("a backslash must be followed by a dot or another backslash")
		}
	}
	if len(p) > maxPathSteps {
		return nil, fmt.Errorf("a path has at most %d names", maxPathSteps)
	}
	return p, nil
}

// String is the inverse of [ParsePath].
func (p Path) String() string {
	if len(p) == 0 {
		return WholeRow
	}
	escape := strings.NewReplacer(`\`, `\\`, `.`, `\.`)
	steps := make([]string, len(p))
	for i, step := range p {
		steps[i] = escape.Replace(step)
	}
	return strings.Join(steps, ".")
}

// Follow goes along p as far as row allows, and returns what is there and how many steps it took.
func (p Path) Follow(row JSONValue) (_ JSONValue, steps int) {
	for i, step := range p {
		next, ok := row.child(step)
		if !ok {
			return row, i
		}
		row = next
	}
	return row, len(p)
}

// find returns the field of a stored value, unless it is missing or null.
func (p Path) find(value []byte) (_ JSONValue, ok bool) {
	field, steps := p.Follow(ParseJSON(value))
	return field, steps == len(p) && field.Kind() != JSONNull && field.Kind() != NotJSON
}

// A JSONValue is valid JSON without padding, or else nil.
type JSONValue json.RawMessage

// A JSONKind is one of JSON's types, as a warning names it.
type JSONKind string

// The kinds.
const (
	NotJSON     JSONKind = "not JSON"
	JSONNull    JSONKind = "null"
	JSONBoolean JSONKind = "a boolean"
	JSONNumber  JSONKind = "a number"
	JSONString  JSONKind = "a JSON string"
	JSONArray   JSONKind = "a JSON array"
	JSONObject  JSONKind = "a JSON object"
)

// ParseJSON returns nil unless data is JSON.
func ParseJSON(data []byte) JSONValue {
	if !json.Valid(data) {
		return nil
	}
	return bytes.TrimSpace(data)
}

// Kind returns v's type.
func (v JSONValue) Kind() JSONKind {
	if len(v) == 0 {
		return NotJSON
	}
	switch v[0] {
	case 'n':
		return JSONNull
	case 't', 'f':
		return JSONBoolean
	case '"':
		return JSONString
	case '[':
		return JSONArray
	case '{':
		return JSONObject
	}
	return JSONNumber
}

// Members returns nil unless v is an object.
func (v JSONValue) Members() (members map[string]json.RawMessage) {
	if json.Unmarshal(v, &members) != nil {
		return nil
	}
	return members
}

func (v JSONValue) child(step string) (_ JSONValue, ok bool) {
	if v.Kind() != JSONArray {
		member, ok := v.Members()[step]
		return JSONValue(member), ok
	}
	var elements []json.RawMessage
	i, ok := ArrayIndex(step)
	if !ok || json.Unmarshal(v, &elements) != nil || i >= len(elements) {
		return nil, false
	}
	return JSONValue(elements[i]), true
}

// ArrayIndex reads a step as an index.
func ArrayIndex(step string) (i int, ok bool) {
	n, err := strconv.ParseUint(step, 10, 31)
	return int(n), err == nil
}

// Text returns what a literal compares: a string's content, or else the JSON itself.
func (v JSONValue) Text() []byte {
	var content string
	if v.Kind() != JSONString || json.Unmarshal(v, &content) != nil {
		return v
	}
	return []byte(content)
}
