package monitor

import (
	"cmp"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// xmlPredicate returns what a document means.
func xmlPredicate(root *xmlElement, defaultName string) (p Predicate, err error) {
	e, err := findPredicate(root)
	if err != nil {
		return p, err
	}
	if err := e.conform("predicate"); err != nil {
		return p, err
	}
	// The type is not kept, as the clauses show which algorithm they need.
	if _, err := xmlChoice(e, "type", xmlTypes, "linear or semilinear"); err != nil {
		return p, err
	}
	p.Name = cmp.Or(e.child("name").value(), defaultName)
	if p.Form, err = xmlChoice(e, "subclass", xmlForms, "ConjunctivePredicate or GraphEdgePredicate"); err != nil {
		return p, err
	}
	clauses := e.all("conjClause")
	switch list := e.child("clauseList"); {
	case list != nil && len(clauses) > 0:
		return p, faultAt(clauses[0].line, "<conjClause> is outside the <clauseList>")
	case list != nil:
		clauses = list.children
	case len(clauses) == 0:
		return p, faultAt(e.line, "<predicate> has no <conjClause>")
	}
	if p.Clauses, err = xmlClauses(clauses, p.Name); err != nil {
		return p, err
	}
	if err := p.Validate(); err != nil {
		return p, faultAt(e.line, "%w", err)
	}
	return p, nil
}

// findPredicate also looks inside the root, because the prototype of the paper's
// authors reads its predicates from there, whatever the root is called.
func findPredicate(root *xmlElement) (*xmlElement, error) {
	if root.is("predicate") {
		return root, nil
	}
	e := root.child("predicate")
	switch {
	case e == nil:
		return nil, faultAt(root.line, "unknown element %s; the root is <predicate>, or holds one", text.Quote(root.name))
	case len(root.attributes) > 0:
		return nil, faultAt(root.line, "unknown attribute %s; the root takes none", text.Quote(root.attributes[0]))
	case root.textLine > 0:
		return nil, faultAt(root.textLine, "stray text %s outside <predicate>", text.Quote(root.value()))
	}
	for _, other := range root.children {
		if !other.is("predicate") {
			return nil, faultAt(other.line, "unknown element %s outside <predicate>", text.Quote(other.name))
		}
		if other != e {
			return nil, faultAt(other.line, "a second <predicate>; give each its own file")
		}
	}
	return e, nil
}

// The words that an element may hold, in lower case.
var (
	xmlTypes = map[string]struct{}{"linear": {}, "semilinear": {}, "semi-linear": {}}
	xmlForms = map[string]Form{"conjunctivepredicate": AnyClause, "graphedgepredicate": TwoClauses}
	// xmlOps has words as well as signs, because XML does not allow a bare "<".
	xmlOps = map[string]Op{
		"=": OpEqual, "!=": OpNotEqual, "<": OpLess, "<=": OpAtMost, ">": OpGreater, ">=": OpAtLeast,
		"eq": OpEqual, "ne": OpNotEqual, "lt": OpLess, "le": OpAtMost, "gt": OpGreater, "ge": OpAtLeast,
	}
)

// xmlChoice returns what the word in parent's named child means, or zero if there is no such child.
func xmlChoice[T any](parent *xmlElement, name string, words map[string]T, advice string) (T, error) {
	e := parent.child(name)
	meaning, known := words[strings.ToLower(e.value())]
	if e != nil && !known {
		return meaning, faultAt(e.line, "unknown %s %s; use %s", name, text.Quote(e.value()), advice)
	}
	return meaning, nil
}

func xmlClauses(elements []*xmlElement, predicate string) ([]Clause, error) {
	clauses := make([]Clause, len(elements))
	literals := 0
	for i, e := range elements {
		for _, v := range e.all("var") {
			if literals++; literals > MaxLiterals {
				return nil, faultAt(v.line, "more than the limit of %d <var> elements; a key pattern lets one cover many", MaxLiterals)
			}
			op, err := xmlChoice(v, "op", xmlOps, "eq, ne, lt, le, gt or ge")
			if err != nil {
				return nil, err
			}
			field := v.child("field")
			if field != nil && field.value() == "" {
				return nil, faultAt(field.line, "<field> is empty; name a field, write . for the whole row, or leave it out")
			}
			l := Literal{Key: v.child("name").value(), Field: field.value(), Op: cmp.Or(op, OpEqual), Value: v.child("value").value()}
			clauses[i] = append(clauses[i], l)
			// A literal can be at fault only alone or against the first, so trying the
			// pair finds its line without a second copy of the rules.
			if err := Never(predicate, clauses[0][0], l).Validate(); err != nil {
				return nil, faultAt(v.line, "%w", err)
			}
		}
	}
	return clauses, nil
}
