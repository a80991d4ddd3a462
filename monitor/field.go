package monitor

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// wholeRow is the Field that names a JSON value itself.
const wholeRow = "."

// The limits on a field's path.
const (
	maxPathBytes = 1024
	maxPathSteps = 32
)

// A path leads from a JSON row to one of its fields. With no steps it stays at the row.
type path []string

func parsePath(source string) (p path, err error) {
	if source == wholeRow {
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

// String is the inverse of parsePath.
func (p path) String() string {
	if len(p) == 0 {
		return wholeRow
	}
	escape := strings.NewReplacer(`\`, `\\`, `.`, `\.`)
	steps := make([]string, len(p))
	for i, step := range p {
		steps[i] = escape.Replace(step)
	}
	return strings.Join(steps, ".")
}

// follow goes along p as far as row allows, and returns what is there and how many steps it took.
func (p path) follow(row jsonValue) (_ jsonValue, steps int) {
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
func (p path) find(value []byte) (_ jsonValue, ok bool) {
	field, steps := p.follow(parseJSON(value))
	return field, steps == len(p) && field.kind() != jsonNull && field.kind() != notJSON
}

// A jsonValue is valid JSON without padding, or else nil.
type jsonValue json.RawMessage

// A jsonKind is one of JSON's types, as a warning names it.
type jsonKind string

const (
	notJSON     jsonKind = "not JSON"
	jsonNull    jsonKind = "null"
	jsonBoolean jsonKind = "a boolean"
	jsonNumber  jsonKind = "a number"
	jsonString  jsonKind = "a JSON string"
	jsonArray   jsonKind = "a JSON array"
	jsonObject  jsonKind = "a JSON object"
)

func parseJSON(data []byte) jsonValue {
	if !json.Valid(data) {
		return nil
	}
	return bytes.TrimSpace(data)
}

func (v jsonValue) kind() jsonKind {
	if len(v) == 0 {
		return notJSON
	}
	switch v[0] {
	case 'n':
		return jsonNull
	case 't', 'f':
		return jsonBoolean
	case '"':
		return jsonString
	case '[':
		return jsonArray
	case '{':
		return jsonObject
	}
	return jsonNumber
}

// members returns nil unless v is an object.
func (v jsonValue) members() (members map[string]json.RawMessage) {
	if json.Unmarshal(v, &members) != nil {
		return nil
	}
	return members
}

func (v jsonValue) child(step string) (_ jsonValue, ok bool) {
	if v.kind() != jsonArray {
		member, ok := v.members()[step]
		return jsonValue(member), ok
	}
	var elements []json.RawMessage
	i, ok := arrayIndex(step)
	if !ok || json.Unmarshal(v, &elements) != nil || i >= len(elements) {
		return nil, false
	}
	return jsonValue(elements[i]), true
}

func arrayIndex(step string) (i int, ok bool) {
	n, err := strconv.ParseUint(step, 10, 31)
	return int(n), err == nil
}

// text returns what a literal compares: a string's content, or else the JSON itself.
func (v jsonValue) text() []byte {
	var content string
	if v.kind() != jsonString || json.Unmarshal(v, &content) != nil {
		return v
	}
	return []byte(content)
}
