package render

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"unicode"
	"unicode/utf8"
)

// NewJSON returns an encoder whose output is safe for a terminal.
func NewJSON(w io.Writer) *json.Encoder {
	encoder := json.NewEncoder(inertJSON{w})
	encoder.SetEscapeHTML(false)
	return encoder
}

// inertJSON escapes the controls that encoding/json lets through: DEL, C1, and those that
// reorder text. They can only be inside strings. No write may split a character, and an
// Encoder's never do.
type inertJSON struct{ w io.Writer }

func isRawControl(r rune) bool {
	return r >= 0x7f && (unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r))
}

func (j inertJSON) Write(p []byte) (int, error) {
	safe := p
	if bytes.ContainsFunc(p, isRawControl) {
		safe = nil
		for _, r := range string(p) {
			if isRawControl(r) {
				safe = fmt.Appendf(safe, `\u%04x`, r)
			} else {
				safe = utf8.AppendRune(safe, r)
			}
		}
	}
	if _, err := j.w.Write(safe); err != nil {
		return 0, err
	}
	return len(p), nil
}

// TextOrBase64 returns b for one of two omitempty fields: the first as a string, or as null
// if b is nil; the second if a JSON string would mangle it.
func TextOrBase64(b []byte) (plain any, binary []byte) {
	switch {
	case b == nil:
		return json.RawMessage("null"), nil
	case utf8.Valid(b):
		return string(b), nil
	}
	return nil, b
}

// KeyJSON is a key, as text if it can be.
type KeyJSON struct {
	Key       any    `json:"key,omitempty"`
	KeyBase64 []byte `json:"key_base64,omitempty"`
}

// JSONKey returns key for JSON.
func JSONKey(key string) (j KeyJSON) {
	j.Key, j.KeyBase64 = TextOrBase64([]byte(key))
	return j
}

// ValueJSON is a value, as text if it can be.
type ValueJSON struct {
	Value       any    `json:"value,omitempty"`
	ValueBase64 []byte `json:"value_base64,omitempty"`
}

// JSONValue returns value for JSON.
func JSONValue(value []byte) (j ValueJSON) {
	j.Value, j.ValueBase64 = TextOrBase64(value)
	return j
}

// ItemJSON is a key and its value.
type ItemJSON struct {
	KeyJSON
	ValueJSON
}

// JSONItem returns both for JSON.
func JSONItem(key string, value []byte) ItemJSON { return ItemJSON{JSONKey(key), JSONValue(value)} }
