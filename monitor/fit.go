package monitor

import (
	"cmp"
	"encoding/json"
	"reflect"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/store/rule"
)

// A fit is what a key and its value show of whether a literal can match. A greater one
// overrules a lesser: one value of the right kind outweighs any number of the wrong.
type fit uint8

const (
	noKey           fit = iota // nothing has matched the pattern
	keyOnly                    // a key has, but there is no value to judge
	noFields                   // the row is not JSON, or JSON of a kind that has no fields
	fieldMissing               // the row lacks the field, but a later one may have it
	fieldUndeclared            // the row's type lacks the field
	fieldEmpty                 // the field exists, and is null or left out
	wrongKind                  // the value is of a kind that the literal cannot match
	rightKind
)

// misfit reports whether the literal cannot match what was seen.
func (f fit) misfit() bool { return f == fieldMissing || f.lasting() }

// lasting reports whether f is a misfit that more rows of the same type would not overrule.
func (f fit) lasting() bool { return f == noFields || f == fieldUndeclared || f == wrongKind }

// A suspect is a literal of a valid predicate, as an audit sees it.
type suspect struct {
	Literal
	predicate string
	pattern   rule.Pattern
	path      rule.Path
}

// suspects returns p's literals, each once, or none if p is not valid.
func (p Predicate) suspects() (suspects []suspect) {
	if p.Validate() != nil {
		return nil
	}
	type identity struct {
		key, field, value string
		op                Op
	}
	seen := map[identity]bool{}
	for _, clause := range p.Clauses {
		for _, l := range clause {
			if id := (identity{l.Key, l.Field, l.Value, l.Op}); !seen[id] {
				seen[id] = true
				s := suspect{Literal: l, predicate: p.Name}
				if s.pattern, _ = rule.ParsePattern(l.Key); l.Field != "" {
					s.path, _ = rule.ParsePath(l.Field)
				}
				suspects = append(suspects, s)
			}
		}
	}
	return suspects
}

// fitOf judges a matching key's value, which is nil if the key is deleted. It never
// calls the literal's function.
func (s *suspect) fitOf(value []byte) fit {
	if value == nil {
		return keyOnly
	}
	row := rule.ParseJSON(value)
	field, steps := s.path.Follow(row)
	switch kind := row.Kind(); {
	case s.Field == "" && s.suits(kind, value):
		return rightKind
	case kind == rule.JSONNull:
		return keyOnly
	case s.Field == "":
		return wrongKind
	case kind == rule.NotJSON, steps < len(s.path) && kind != rule.JSONObject && kind != rule.JSONArray:
		return noFields
	case steps < len(s.path):
		return fieldMissing
	case field.Kind() == rule.JSONNull:
		return fieldEmpty
	case s.suits(field.Kind(), field.Text()):
		return rightKind
	}
	return wrongKind
}

// suits reports whether the literal's comparison means something for a value of this kind.
func (s *suspect) suits(kind rule.JSONKind, compared []byte) bool {
	if s.Op == OpPresent || s.Op == OpFunc {
		return true
	}
	if rule.Op(s.Op).Orders() {
		return rule.IsNumber(compared)
	}
	wanted := rule.ParseJSON([]byte(s.Value)).Kind()
	switch {
	case kind == wanted:
		return true
	case s.Field == "": // bytes that look like a number or a boolean may be any text
		return wanted == rule.JSONNull || kind == rule.NotJSON || kind == rule.JSONNumber || kind == rule.JSONBoolean
	case kind == rule.JSONNumber:
		return rule.IsNumber([]byte(s.Value))
	}
	return kind == rule.JSONString
}

// fitOfType returns what it shows of p that rows are JSON encodings of t. Values alone
// cannot tell a misspelt field from one that omitempty has so far left out.
func fitOfType(p rule.Path, t reflect.Type) fit {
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
			_, ok = rule.ArrayIndex(step)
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
