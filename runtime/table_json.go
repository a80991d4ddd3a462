package runtime

// This file finds what encoding/json would change in a row without saying so.

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"unicode/utf8"
)

// mayHaveLost reports whether JSON has the marks that a loss leaves: a replacement character, or an object with nothing in it.
// Few rows have either, so the others need no closer look.
func mayHaveLost(data []byte) bool {
	return bytes.Contains(data, []byte(`\ufffd`)) || bytes.ContainsRune(data, utf8.RuneError) || bytes.Contains(data, []byte("{}"))
}

// findLoss returns an error for the first part of v that JSON does not keep. The path says where v is in its row.
func findLoss(v reflect.Value, path string, depth int) error {
	const deepest = 10_000 // which is as far as encoding/json reads
	if !v.IsValid() || depth > deepest {
		return nil
	}
	if own, ok := ownEncoding(v); ok {
		return checkUTF8(own, path)
	}
	switch v.Kind() {
	case reflect.String:
		return checkUTF8(v.String(), path)
	case reflect.Pointer, reflect.Interface:
		return findLoss(v.Elem(), path, depth+1)
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			if err := findLoss(v.Index(i), path+"[]", depth+1); err != nil {
				return err
			}
		}
	case reflect.Map:
		for key, value := range v.Seq2() {
			if err := findLoss(key, "a key of "+path, depth+1); err != nil {
				return err
			}
			if err := findLoss(value, path+"[]", depth+1); err != nil {
				return err
			}
		}
	case reflect.Struct:
		return findLossInFields(v, path, depth)
	}
	return nil
}

// ownEncoding reports whether v's type encodes itself. If it does so as text, ownEncoding returns that text too.
func ownEncoding(v reflect.Value) (text string, own bool) {
	if v.CanAddr() && v.Kind() != reflect.Pointer {
		v = v.Addr()
	}
	if !v.CanInterface() || v.Kind() == reflect.Interface || v.Kind() == reflect.Pointer && v.IsNil() {
		return "", false
	}
	switch m := v.Interface().(type) {
	case json.Marshaler:
		return "", true
	case encoding.TextMarshaler:
		data, _ := m.MarshalText() // encoding/json has reported any error
		return string(data), true
	}
	return "", false
}

func checkUTF8(text, path string) error {
	if utf8.ValidString(text) {
		return nil
	}
	return fmt.Errorf("%s is %.40q, which is not UTF-8, so JSON would change it; use []byte", path, text)
}

func findLossInFields(v reflect.Value, path string, depth int) error {
	exported := false
	for _, field := range reflect.VisibleFields(v.Type()) {
		if !field.IsExported() {
			continue
		}
		value, err := v.FieldByIndexErr(field.Index)
		if field.Anonymous && reflect.Indirect(value).Kind() == reflect.Struct { // its own fields are among the visible ones
			continue
		}
		exported = true
		if err != nil || field.Tag.Get("json") == "-" {
			continue
		}
		if err := findLoss(value, path+"."+field.Name, depth+1); err != nil {
			return err
		}
	}
	if exported || v.IsZero() {
		return nil
	}
	return fmt.Errorf("%s is a %v, which has no exported field, so JSON would keep nothing of it; export its fields, or give it MarshalJSON and UnmarshalJSON", path, v.Type())
}

// floatDigits is how many decimal digits a float64 always keeps.
const floatDigits = 15

// hasLongNumber reports whether JSON may have a number with more digits than that.
func hasLongNumber(data []byte) bool {
	digits := 0
	for _, c := range data {
		switch {
		case '0' <= c && c <= '9':
			digits++
		case c != '.':
			digits = 0
		}
		if digits > floatDigits {
			return true
		}
	}
	return false
}

// decodeExactly is json.Unmarshal, except that a number which goes into an interface is a float64 only if that keeps its value.
func decodeExactly(data []byte, target any) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	if err := decoder.Decode(target); err != nil {
		return err
	}
	typeNumbers(reflect.ValueOf(target))
	return nil
}

// typeNumbers replaces each json.Number in an interface under v with the result of exactNumber.
func typeNumbers(v reflect.Value) {
	if _, decodesItself := reflect.Zero(reflect.PointerTo(v.Type())).Interface().(json.Unmarshaler); decodesItself {
		return
	}
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		switch {
		case v.IsNil():
		case v.Kind() == reflect.Interface && v.Elem().Type() == reflect.TypeFor[json.Number]() && v.CanSet():
			v.Set(reflect.ValueOf(exactNumber(v.Elem().String())))
		default:
			typeNumbers(v.Elem())
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			typeNumbers(v.Index(i))
		}
	case reflect.Map:
		for key, value := range v.Seq2() {
			settable := reflect.New(value.Type()).Elem()
			settable.Set(value)
			typeNumbers(settable)
			v.SetMapIndex(key, settable)
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() || field.Anonymous && reflect.Indirect(value).Kind() == reflect.Struct {
				typeNumbers(value)
			}
		}
	}
}

// exactNumber returns the first of a float64, an int64, a uint64 and a json.Number that keeps a number's value.
func exactNumber(text string) any {
	float, err := strconv.ParseFloat(text, 64)
	if err == nil && strconv.FormatFloat(float, 'f', 0, 64) == text {
		return float
	}
	if n, err := strconv.ParseInt(text, 10, 64); err == nil {
		return n
	}
	if n, err := strconv.ParseUint(text, 10, 64); err == nil {
		return n
	}
	// Any other float64 was written as the shortest text that reads back to it.
	digits, _, _ := strings.Cut(strings.ToLower(text), "e")
	shortest, _, _ := strings.Cut(strconv.FormatFloat(float, 'e', -1, 64), "e")
	if err == nil && significant(digits) == significant(shortest) {
		return float
	}
	return json.Number(text)
}

// significant returns a decimal's digits without its sign, its point, and the zeros at either end.
func significant(decimal string) string {
	return strings.Trim(strings.Replace(decimal, ".", "", 1), "-0")
}
