// Package dump writes a state of the store as lines of JSON, and reads it back. Reading takes nothing on trust:
// a line is read as the very bytes that were exported, or is refused.
package dump

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
)

type versionJSON struct {
	render.ValueJSON
	Stamp hlc.Stamp `json:"stamp"`
}

type lineJSON struct {
	render.KeyJSON
	versionJSON
	// Concurrent has the versions that lost to this one, newest first.
	Concurrent []versionJSON `json:"concurrent,omitempty"`
}

// Write writes a line for each of items.
func Write(w io.Writer, items iter.Seq2[kv.Item, error]) (keys int, err error) {
	encoder := render.NewJSON(w)
	err = render.Each(items, func(it kv.Item) error {
		versions := make([]versionJSON, len(it.Versions))
		for i, v := range it.Versions {
			versions[i] = versionJSON{render.JSONValue(v.Value), v.Stamp}
		}
		keys++
		return encoder.Encode(lineJSON{render.JSONKey(it.Key), versions[0], versions[1:]})
	})
	return keys, err
}

// An Entry is what one line says.
type Entry struct {
	Line int
	Key  string
	// Values has the key's concurrent versions, newest first. Only the older ones can be nil, for a deletion.
	Values [][]byte
}

func (e Entry) size() (n int) {
	for _, value := range e.Values {
		n += len(e.Key) + len(value)
	}
	return n
}

func parseLine(line []byte) (e Entry, err error) {
	if !utf8.Valid(line) {
		return e, errors.New("it is not UTF-8; other bytes belong in key_base64 or value_base64")
	}
	o, err := parseObject(line)
	if err != nil {
		return e, err
	}
	key, err := o.takeBytes("key")
	if err != nil {
		return e, err
	}
	var older []json.RawMessage
	if list := o.take("concurrent"); list != nil && json.Unmarshal(list, &older) != nil {
		return e, errors.New(`"concurrent" is not a list of versions`)
	}
	newest, err := o.version()
	if err != nil {
		return e, err
	} else if newest == nil {
		return e, errors.New(`"value" is null, and an import deletes nothing`)
	}
	e = Entry{Key: string(key), Values: [][]byte{newest}}
	for i, raw := range older {
		var value []byte
		if o, err = parseObject(raw); err == nil {
			value, err = o.version()
		}
		if err != nil {
			return e, fmt.Errorf("concurrent version %d: %w", i+1, err)
		}
		e.Values = append(e.Values, value)
	}
	for _, value := range e.Values {
		if err := wire.CheckWrite(e.Key, value); err != nil {
			return e, err
		}
	}
	if e.size() > kv.MaxRequestBytes {
		return e, fmt.Errorf("the versions of %s have %d bytes together, and the limit is %d", text.Quote(e.Key), e.size(), kv.MaxRequestBytes)
	}
	return e, nil
}

// An object has the fields of a JSON object that have yet to be taken.
type object map[string]json.RawMessage

// parseObject refuses a repeated field, of which json.Unmarshal would keep the last.
func parseObject(data []byte) (o object, err error) {
	if data = bytes.TrimSpace(data); !bytes.HasPrefix(data, []byte("{")) {
		return nil, fmt.Errorf(`%s is not an object such as {"key":"a","value":"1"}`, text.Quote(data))
	} else if !json.Valid(data) {
		return nil, fmt.Errorf("it is not one whole JSON object: %w", json.Unmarshal(data, new(json.RawMessage)))
	}
	o = object{}
	gjson.ParseBytes(data).ForEach(func(name, value gjson.Result) bool {
		if o[name.Str] != nil {
			err = fmt.Errorf("it has %s twice", text.Quote(name.Str))
		}
		o[name.Str] = json.RawMessage(value.Raw)
		return err == nil
	})
	return o, err
}

func (o object) take(name string) json.RawMessage {
	defer delete(o, name)
	return o[name]
}

// version takes a value and its stamp, which must be all that is left. The stamp is only checked.
func (o object) version() ([]byte, error) {
	value, err := o.takeBytes("value")
	if err != nil {
		return nil, err
	}
	if stamp := o.take("stamp"); stamp != nil && json.Unmarshal(stamp, new(hlc.Stamp)) != nil {
		return nil, fmt.Errorf(`"stamp" has %s, which is not a stamp`, text.Quote(bytes.Trim(stamp, `"`)))
	}
	for name := range o {
		return nil, fmt.Errorf("it has a field %s, which no export has", text.Quote(name))
	}
	return value, nil
}

// takeBytes takes the field with this name, or its twin in base64. Null gives nil.
func (o object) takeBytes(name string) ([]byte, error) {
	raw, encoded := o.take(name), o.take(name+"_base64")
	if (raw == nil) == (encoded == nil) {
		return nil, fmt.Errorf(`it needs either "%s" or "%[1]s_base64"`, name)
	} else if encoded != nil {
		raw, name = encoded, name+"_base64"
	}
	var s *string
	switch {
	case json.Unmarshal(raw, &s) != nil:
		return nil, fmt.Errorf("%q has %s, which is not a string; put it in quotes", name, text.Quote(raw))
	case s == nil:
		return nil, nil
	case encoded != nil:
		b, err := base64.StdEncoding.Strict().DecodeString(*s)
		if err != nil {
			return nil, fmt.Errorf("%q: %w", name, err)
		}
		return b, nil
	case !text.Valid([]byte(*s)) && hasLoneSurrogate(raw):
		return nil, fmt.Errorf("%q has half of a surrogate pair, which is no character", name)
	}
	return []byte(*s), nil
}

// escape matches each escape of a JSON string. Its group is a surrogate without its other half.
var escape = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)|\\.`)

// hasLoneSurrogate reports whether json.Unmarshal has put U+FFFD in place of part of a string.
func hasLoneSurrogate(raw []byte) bool {
	for _, match := range escape.FindAllSubmatch(raw, -1) {
		if match[1] != nil {
			return true
		}
	}
	return false
}
