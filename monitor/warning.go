package monitor

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
)

// A Warning says that a predicate cannot match what is stored, and so does not guard what its
// author meant it to.
type Warning struct {
	// Predicate is the predicate's name.
	Predicate string
	// Literal is the one at fault. Its Key is empty if the warning is about the whole predicate.
	Literal Literal
	// Cause says what is stored, and what to write instead.
	Cause string
}

// String gives the warning in one line, safe for a terminal.
func (w Warning) String() string {
	if w.Literal.Key == "" {
		return fmt.Sprintf("predicate %q: %s", w.Predicate, text.Printable(w.Cause))
	}
	return fmt.Sprintf("predicate %q: %v: %s", w.Predicate, w.Literal, text.Printable(w.Cause))
}

// Lint returns the warnings that need no store: one for each literal whose key looks like a
// glob. A predicate that is not valid has none.
func (p Predicate) Lint() (warnings []Warning) {
	for _, s := range p.suspects() {
		if s.globbed() {
			warnings = append(warnings, Warning{p.Name, s.Literal, s.globAdvice()})
		}
	}
	return warnings
}

// glob finds what a shell would expand, but not the likes of "page?id=1" and "cell[3]", which
// are common in real keys.
var glob = regexp.MustCompile(`\*+|\?+\B|\[\w-\w\]`)

func (s *suspect) globbed() bool { return glob.MatchString(s.Key) }

func (s *suspect) globAdvice() string {
	n := 0
	example := glob.ReplaceAllStringFunc(s.Key, func(string) string {
		if n++; n > 1 {
			return fmt.Sprintf("{name%d}", n)
		}
		return "{name}"
	})
	return fmt.Sprintf("%s in a key stands only for itself; to match many keys write a variable, as in %s",
		text.Quote(glob.FindString(s.Key)), text.Printable(example))
}

// A sighting is a key that matched a literal's pattern, with its value if that is known.
type sighting struct {
	fit   fit
	key   string
	value []byte
}

// warning explains a misfit, or that no key matched.
func (s *suspect) warning(seen sighting) Warning {
	key, row := text.Printable(seen.key), rule.ParseJSON(seen.value)
	field, steps := s.path.Follow(row)
	var cause string
	switch {
	case seen.fit == noKey && s.globbed():
		cause = "no key matches, as " + s.globAdvice()
	case seen.fit == noKey:
		cause = "no key matches, in the store or among the job's writes; check the spelling, and write {name} for a part that varies"
	case seen.fit == noFields:
		advice := "to compare all of it, name no field"
		if row.Kind() == rule.JSONString {
			advice = "to compare its content, write " + spelling(nil)
		}
		cause = fmt.Sprintf("%s holds %s, which is %s and has no fields; %s", key, sample(seen.value), row.Kind(), advice)
	case seen.fit == fieldUndeclared && seen.value == nil:
		cause = fmt.Sprintf("the type of %s has no such field; spell it as in the row's JSON", key)
	case seen.fit == fieldUndeclared, seen.fit == fieldMissing:
		cause = fmt.Sprintf("no row has that field; %s holds %s; %s", key, sample(seen.value), fieldAdvice(s.path[:steps], field))
	case s.Field == "":
		cause = fmt.Sprintf("%s holds %s, which is %s", key, sample(seen.value), s.kindAdvice(row))
	default:
		cause = fmt.Sprintf("that field of %s holds %s, which is %s", key, sample(field), s.kindAdvice(field))
	}
	return Warning{s.predicate, s.Literal, cause}
}

// kindAdvice names the kind of a value that the literal cannot match, and the remedy.
func (s *suspect) kindAdvice(v rule.JSONValue) string {
	numeric := rule.IsNumber(v.Text())
	switch kind := v.Kind(); {
	case kind == rule.JSONObject, kind == rule.JSONArray:
		return fmt.Sprintf("%s; %s", kind, fieldAdvice(s.path, v))
	case rule.Op(s.Op).Orders() && !numeric:
		return "not a number; compare it with = or !=, or name a key or field that holds a number"
	case kind == rule.JSONString:
		return fmt.Sprintf("%s, quotes and all; to compare its content, write %s", kind, spelling(nil))
	default:
		return fmt.Sprintf("%s; compare it with %[1]s", kind)
	}
}

// fieldAdvice offers the fields of v, which lies at the end of parent.
func fieldAdvice(parent rule.Path, v rule.JSONValue) string {
	const maxOffered = 8
	child := func(step string) rule.Path { return append(slices.Clip(parent), step) }
	names := slices.Sorted(maps.Keys(v.Members()))
	switch {
	case v.Kind() == rule.JSONArray:
		return "name an element, as with " + spelling(child("0"))
	case v.Kind() != rule.JSONObject:
		return "the path ends at " + spelling(parent)
	case len(names) == 0:
		return "name a field that it will have, as with " + spelling(child("name"))
	}
	var offered []string
	for _, name := range names[:min(len(names), maxOffered)] {
		offered = append(offered, text.Quote(child(name).String()))
	}
	if len(names) > maxOffered {
		offered = append(offered, "...")
	}
	return "name one of its fields with In or <field>: " + strings.Join(offered, ", ")
}

// spelling says how to name a field, in Go and in XML.
func spelling(p rule.Path) string {
	return fmt.Sprintf("In(%q) or <field>%s</field>", p, text.Printable(p.String()))
}

// sample shows the start of a value. JSON is left bare, as quoting would hide its own quotes.
func sample(value []byte) string {
	const maxRunes = 60
	if rule.ParseJSON(value) == nil {
		return "the text " + text.Quote(value)
	}
	start := fmt.Sprintf("%.*s", maxRunes, value)
	if len(start) < len(value) {
		start += "..."
	}
	return text.Printable(start)
}
