package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"unicode"
	"unicode/utf8"
)

// newJSON returns an encoder whose output is safe for a terminal.
func newJSON(w io.Writer) *json.Encoder {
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

// textOrBase64 returns b for one of two omitempty fields: the first as a string, or as null
// if b is nil; the second if a JSON string would mangle it.
func textOrBase64(b []byte) (plain any, binary []byte) {
	switch {
	case b == nil:
		return json.RawMessage("null"), nil
	case utf8.Valid(b):
		return string(b), nil
	}
	return nil, b
}

type keyJSON struct {
	Key       any    `json:"key,omitempty"`
	KeyBase64 []byte `json:"key_base64,omitempty"`
}

func jsonKey(key string) (j keyJSON) {
	j.Key, j.KeyBase64 = textOrBase64([]byte(key))
	return j
}

type valueJSON struct {
	Value       any    `json:"value,omitempty"`
	ValueBase64 []byte `json:"value_base64,omitempty"`
}

func jsonValue(value []byte) (j valueJSON) {
	j.Value, j.ValueBase64 = textOrBase64(value)
	return j
}

type itemJSON struct {
	keyJSON
	valueJSON
}

func jsonItem(key string, value []byte) itemJSON { return itemJSON{jsonKey(key), jsonValue(value)} }
