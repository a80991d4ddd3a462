package runtime

// This file finds what encoding/json would change in a row without saying so.

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"unicode/utf8"
)

// mayHaveLost reports whether JSON has the marks that a loss leaves: a replacement character, or an object with nothing in it.
// Few rows have either, so the others need no closer look.
func mayHaveLost(data []byte) bool {
	return bytes.Contains(data, []byte(`\ufffd`)) || bytes.ContainsRune(data, utf8.RuneError) || bytes.Contains(data, []byte("{}"))
}

// deepestRow is as far as encoding/json reads.
const deepestRow = 10_000

// findLoss returns an error for the first part of v that JSON does not keep. The path says where v is in its row.
func findLoss(v reflect.Value, path string, depth int) error {
	if !v.IsValid() || depth > deepestRow {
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
