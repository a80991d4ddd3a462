package monitor

import (
	"cmp"
	"encoding/json"
	"reflect"
	"strings"
)

// fitOfType returns what it shows of p that rows are JSON encodings of t. Values alone
// cannot tell a misspelt field from one that omitempty has so far left out.
func (p path) fitOfType(t reflect.Type) fit {
	for _, step := range p {
		for t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		if reflect.PointerTo(t).Implements(reflect.TypeFor[json.Marshaler]()) {
			return keyOnly
		}
		var ok bool
		switch t.Kind() {
		case reflect.Map, reflect.Interface:
			return keyOnly
		case reflect.Slice, reflect.Array:
			_, ok = arrayIndex(step)
			t = t.Elem()
		case reflect.Struct:
			t, ok = memberType(t, step)
		}
		if !ok {
			return fieldUndeclared
		}
	}
	return fieldEmpty
}

// memberType returns the type of the field that JSON calls name in a struct.
func memberType(t reflect.Type, name string) (_ reflect.Type, ok bool) {
	for _, f := range reflect.VisibleFields(t) {
		tag := f.Tag.Get("json")
		renamed, _, _ := strings.Cut(tag, ",")
		if f.IsExported() && tag != "-" && cmp.Or(renamed, f.Name) == name {
			return f.Type, true
		}
	}
	return nil, false
}
