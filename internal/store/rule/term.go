package rule

import (
	"errors"
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A Spec is a monitor.Predicate as it is compiled, and as it crosses a network.
type Spec struct {
	Name    string
	Form    Form
	Clauses [][]Term
}

// A Form says how clauses make a violation.
type Form uint8

// The forms, which package monitor explains.
const (
	AnyClause Form = iota
	TwoClauses
	TwoHolders
)

// A Term is a monitor.Literal.
type Term struct {
	Key   string
	Op    Op
	Value string
	Func  func(value []byte) bool `cbor:"-"`
	Field string                  `cbor:",omitempty"`
}

// An Op is a kind of condition.
type Op string

// The kinds of condition.
const (
	OpEqual    Op = "="
	OpNotEqual Op = "!="
	OpLess     Op = "<"
	OpAtMost   Op = "<="
	OpGreater  Op = ">"
	OpAtLeast  Op = ">="
	OpPresent  Op = "present"
	OpFunc     Op = "func"
)

// The limits.
const (
	MaxSpecs = 4096
	MaxTerms = 1024
)

// ErrSpec is wrapped by the error for a spec that makes no sense.
var ErrSpec = errors.New("bad predicate")

// Orders reports whether op is one of the order comparisons.
func (op Op) Orders() bool {
	return op == OpLess || op == OpAtMost || op == OpGreater || op == OpAtLeast
}

// Test returns the literal's condition on a value that is present.
func (l Term) Test() (func(value []byte) bool, error) {
	holds, err := l.comparison()
	if err != nil || l.Field == "" {
		return holds, err
	}
	path, err := ParsePath(l.Field)
	if err != nil {
		return nil, fmt.Errorf("field %s: %w", text.Quote(l.Field), err)
	}
	wanted, numeric := parseNumber([]byte(l.Value))
	equatesNumbers := (l.Op == OpEqual || l.Op == OpNotEqual) && numeric && wanted.canBeBound()
	return func(value []byte) bool {
		field, ok := path.find(value)
		if ok && equatesNumbers && spells(field, wanted) {
			return l.Op == OpEqual
		}
		return ok && holds(field.Text())
	}, nil
}

// spells reports whether text is a way to write wanted.
func spells(text []byte, wanted number) bool {
	n, ok := parseNumber(text)
	return ok && n.compare(wanted) == 0
}

// comparison returns the literal's condition on the text that it compares.
func (l Term) comparison() (func(value []byte) bool, error) {
	bound, numeric := parseNumber([]byte(l.Value))
	ordered := func(holds func(order int) bool) (func([]byte) bool, error) {
		if !numeric {
			return nil, fmt.Errorf("%s needs a number, not %s", l.Op, text.Quote(l.Value))
		}
		if !bound.canBeBound() {
			return nil, fmt.Errorf("%s needs a number with an exponent within ±%g, not %s", l.Op, maxBoundExponent, text.Quote(l.Value))
		}
		return func(value []byte) bool {
			n, ok := parseNumber(value)
			return ok && holds(n.compare(bound))
		}, nil
	}
	switch l.Op {
	case OpEqual:
		return func(value []byte) bool { return string(value) == l.Value }, nil
	case OpNotEqual:
		return func(value []byte) bool { return string(value) != l.Value }, nil
	case OpLess:
		return ordered(func(order int) bool { return order < 0 })
	case OpAtMost:
		return ordered(func(order int) bool { return order <= 0 })
	case OpGreater:
		return ordered(func(order int) bool { return order > 0 })
	case OpAtLeast:
		return ordered(func(order int) bool { return order >= 0 })
	case OpPresent:
		return func([]byte) bool { return true }, nil
	case OpFunc:
		if l.Func == nil {
			return nil, errors.New("its Func is nil")
		}
		return l.Func, nil
	}
	return nil, fmt.Errorf("%s is no comparison", text.Quote(l.Op))
}
