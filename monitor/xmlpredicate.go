package monitor

import (
	"cmp"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/text"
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
	if err := checkXMLType(e.child("type")); err != nil {
		return p, err
	}
	p.Name = cmp.Or(e.child("name").value(), defaultName)
	if p.Form, err = xmlForm(e.child("subclass")); err != nil {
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

// checkXMLType keeps nothing, as the clauses show which algorithm they need.
func checkXMLType(e *xmlElement) error {
	switch word := strings.ToLower(e.value()); {
	case e == nil, word == "linear", word == "semilinear", word == "semi-linear":
		return nil
	}
	return faultAt(e.line, "unknown type %s; use linear or semilinear", text.Quote(e.value()))
}

func xmlForm(e *xmlElement) (Form, error) {
	switch word := strings.ToLower(e.value()); {
	case e == nil, word == "conjunctivepredicate":
		return AnyClause, nil
	case word == "graphedgepredicate":
		return TwoClauses, nil
	}
	return 0, faultAt(e.line, "unknown subclass %s; use ConjunctivePredicate or GraphEdgePredicate", text.Quote(e.value()))
}

// xmlOps has words as well as signs, because XML does not allow a bare "<".
var xmlOps = map[string]Op{
	"=": OpEqual, "!=": OpNotEqual, "<": OpLess, "<=": OpAtMost, ">": OpGreater, ">=": OpAtLeast,
	"eq": OpEqual, "ne": OpNotEqual, "lt": OpLess, "le": OpAtMost, "gt": OpGreater, "ge": OpAtLeast,
}

func xmlOp(e *xmlElement) (Op, error) {
	if e == nil {
		return OpEqual, nil
	}
	if op, ok := xmlOps[strings.ToLower(e.value())]; ok {
		return op, nil
	}
	return "", faultAt(e.line, "unknown op %s; use eq, ne, lt, le, gt or ge", text.Quote(e.value()))
}

func xmlClauses(elements []*xmlElement, predicate string) ([]Clause, error) {
	clauses := make([]Clause, len(elements))
	literals := 0
	for i, e := range elements {
		for _, v := range e.all("var") {
			if literals++; literals > MaxLiterals {
				return nil, faultAt(v.line, "more than the limit of %d <var> elements; a key pattern lets one cover many", MaxLiterals)
			}
			op, err := xmlOp(v.child("op"))
			if err != nil {
				return nil, err
			}
			field := v.child("field")
			if field != nil && field.value() == "" {
				return nil, faultAt(field.line, "<field> is empty; name a field, write . for the whole row, or leave it out")
			}
			l := Literal{Key: v.child("name").value(), Field: field.value(), Op: op, Value: v.child("value").value()}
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
