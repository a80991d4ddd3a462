package runtime

// This file keeps the value of a long number that a row holds in an interface. encoding/json would read it as a float64.

import (
	"bytes"
	"encoding/json"
	"math"
	"reflect"
	"regexp"
	"strconv"
	"strings"
)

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

// withExponents returns a copy of v in which each large float64 in an interface is a json.Number with an exponent.
// Up to 1e21, encoding/json rounds such a float to a whole number, which would be read back as that integer.
func withExponents(v reflect.Value, depth int) reflect.Value {
	if _, own := ownEncoding(v); own || v.IsZero() || depth > deepestRow {
		return v
	}
	c := reflect.New(v.Type()).Elem()
	c.Set(v)
	switch v.Kind() {
	case reflect.Interface:
		if float, ok := v.Interface().(float64); ok && math.Abs(float) >= 1<<53 {
			return reflect.ValueOf(json.Number(strconv.FormatFloat(float, 'e', -1, 64)))
		}
		c.Set(withExponents(v.Elem(), depth+1))
	case reflect.Pointer:
		c.Set(reflect.New(v.Type().Elem()))
		c.Elem().Set(withExponents(v.Elem(), depth+1))
	case reflect.Slice, reflect.Array:
		if v.Kind() == reflect.Slice {
			c.Set(reflect.MakeSlice(v.Type(), v.Len(), v.Len()))
		}
		for i := range v.Len() {
			c.Index(i).Set(withExponents(v.Index(i), depth+1))
		}
	case reflect.Map:
		c.Set(reflect.MakeMap(v.Type()))
		for key, value := range v.Seq2() {
			c.SetMapIndex(key, withExponents(value, depth+1))
		}
	case reflect.Struct:
		giveFieldsExponents(c, depth)
	}
	return c
}

func giveFieldsExponents(copied reflect.Value, depth int) {
	for field, value := range copied.Fields() {
		switch {
		case field.Tag.Get("json") == "-":
		case field.IsExported():
			value.Set(withExponents(value, depth+1))
		case field.Anonymous && value.Kind() == reflect.Struct:
			giveFieldsExponents(value, depth+1)
		}
	}
}

// hasRoundedFloat reports whether JSON may have a float64 that needs an exponent. One that was rounded ends in a zero.
var hasRoundedFloat = regexp.MustCompile(`(^|[:,\[])-?[0-9]{16,20}0($|[,\]}])`).Match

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
