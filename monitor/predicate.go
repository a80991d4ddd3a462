package monitor

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/text"
)

// A Predicate states what may never be true of the store.
//
// Its keys may be patterns, such as "account/{id}/frozen". It then stands for one
// predicate for each value of the variables, made when a key first matches. All
// its literals must use the same variables.
type Predicate struct {
	// Name is what violations, rollbacks and spans call it.
	Name    string
	Form    Form
	Clauses []Clause
}

// A Form says how a predicate's clauses make a violation.
type Form uint8

// The forms.
const (
	// AnyClause is violated when any one clause holds.
	AnyClause Form = iota
	// TwoClauses is violated when two or more hold at once.
	TwoClauses
	// TwoHolders is the form that [MutualExclusion] gives.
	TwoHolders
)

// A Clause holds when all its literals do.
type Clause []Literal

// A Literal is a condition on one key. It never holds of an absent key.
type Literal struct {
	// Key is a key or a pattern. A variable is a name in braces, and matches at least
	// one byte: up to the first place where the text after it fits, or, if it ends the
	// pattern, all the rest. A brace that is meant as itself is doubled.
	Key string
	Op  Op
	// Value is what Op compares with. The order comparisons read both sides as
	// decimal numbers, and do not hold of a value that is none.
	Value string
	// Func is the condition of OpFunc. It must depend on the value alone, leave it
	// unchanged, and be safe for concurrent use.
	Func func(value []byte) bool `cbor:"-"`
	// Field, if not empty, has the condition apply to one field of a value that is JSON.
	// It is a path of names joined by dots, such as "size.width". Digits index an array, a
	// backslash escapes a dot or a backslash, and "." alone is the whole value.
	//
	// A string is compared, or given to Func, without its quotes and escapes; anything
	// else as its JSON, except that 1.5 equals 1.50. The literal never holds of a field that is
	// missing or null.
	Field string `cbor:",omitempty"`
}

// In returns l as a condition on one field of a JSON row; see [Literal.Field].
func (l Literal) In(field string) Literal {
	l.Field = field
	return l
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

// orders reports whether op is one of the order comparisons.
func (op Op) orders() bool {
	return op == OpLess || op == OpAtMost || op == OpGreater || op == OpAtLeast
}

// The limits on predicates.
const (
	MaxPredicates = 4096 // monitored together
	MaxLiterals   = 1024 // in one predicate
)

// ErrPredicate is wrapped by the error for a predicate that makes no sense.
var ErrPredicate = errors.New("bad predicate")

// Never returns the predicate that the literals never hold all at once.
func Never(name string, literals ...Literal) Predicate {
	return Predicate{Name: name, Clauses: []Clause{literals}}
}

// Shared is the value with which holders do not exclude each other.
const Shared = "shared"

// MutualExclusion returns the predicate that nothing has two holders at once. A
// holder says so with a key that matches pattern, and deletes it afterwards. The
// last variable names the holder and the others name the thing held, as in
// "held/{file}/{worker}". Keys whose value is [Shared] exclude only those whose
// value is not.
func MutualExclusion(name, pattern string) Predicate {
	return Predicate{Name: name, Form: TwoHolders, Clauses: []Clause{{{Key: pattern, Op: OpPresent}}}}
}

// Equal holds while key has value.
func Equal(key, value string) Literal { return Literal{Key: key, Op: OpEqual, Value: value} }

// Compare holds while key's value, as a number, stands to n as op says.
func Compare(key string, op Op, n float64) Literal {
	return Literal{Key: key, Op: op, Value: strconv.FormatFloat(n, 'f', -1, 64)}
}

// Satisfies holds while f is true of key's value.
func Satisfies(key string, f func(value []byte) bool) Literal {
	return Literal{Key: key, Op: OpFunc, Func: f}
}

// Exact returns the pattern that matches key and nothing else.
func Exact(key string) string { return strings.NewReplacer("{", "{{", "}", "}}").Replace(key) }

func number(text []byte) (float64, bool) {
	n, err := strconv.ParseFloat(string(bytes.TrimSpace(text)), 64)
	return n, err == nil && !bytes.ContainsAny(text, "xXnN_") // no hexadecimal, NaN or infinity
}

// test returns the literal's condition on a value that is present.
func (l Literal) test() (func(value []byte) bool, error) {
	holds, err := l.comparison()
	if err != nil || l.Field == "" {
		return holds, err
	}
	path, err := parsePath(l.Field)
	if err != nil {
		return nil, fmt.Errorf("field %s: %w", text.Quote(l.Field), err)
	}
	equates := l.Op == OpEqual || l.Op == OpNotEqual
	return func(value []byte) bool {
		field, ok := path.find(value)
		if ok && equates && sameNumber(field, []byte(l.Value)) {
			return l.Op == OpEqual
		}
		return ok && holds(field.text())
	}, nil
}

// sameNumber reports whether a and b spell one number. It denies that of any so large that
// rounding could confuse two integers.
func sameNumber(a, b []byte) bool {
	x, okX := number(a)
	y, okY := number(b)
	return okX && okY && x == y && math.Abs(x) < 1<<53
}

// comparison returns the literal's condition on the text that it compares.
func (l Literal) comparison() (func(value []byte) bool, error) {
	bound, numeric := number([]byte(l.Value))
	ordered := func(holds func(n float64) bool) (func([]byte) bool, error) {
		if !numeric {
			return nil, fmt.Errorf("%s needs a number, not %s", l.Op, text.Quote(l.Value))
		}
		return func(value []byte) bool {
			n, ok := number(value)
			return ok && holds(n)
		}, nil
	}
	switch l.Op {
	case OpEqual:
		return func(value []byte) bool { return string(value) == l.Value }, nil
	case OpNotEqual:
		return func(value []byte) bool { return string(value) != l.Value }, nil
	case OpLess:
		return ordered(func(n float64) bool { return n < bound })
	case OpAtMost:
		return ordered(func(n float64) bool { return n <= bound })
	case OpGreater:
		return ordered(func(n float64) bool { return n > bound })
	case OpAtLeast:
		return ordered(func(n float64) bool { return n >= bound })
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

// Validate returns an error, which wraps [ErrPredicate], unless p can be monitored.
func (p Predicate) Validate() error {
	_, err := compileRule(p)
	return err
}

// String says what p means.
func (p Predicate) String() string {
	if p.Validate() != nil {
		return "a bad predicate"
	}
	first, _ := parsePattern(p.Clauses[0][0].Key)
	var b strings.Builder
	if vars := first.vars; p.Form == TwoHolders && len(vars) > 1 {
		fmt.Fprintf(&b, "for any %s, ", strings.Join(vars[:len(vars)-1], " and "))
	} else if p.Form != TwoHolders && len(vars) > 0 {
		fmt.Fprintf(&b, "for any %s, ", strings.Join(vars, " and "))
	}
	clauses := make([]string, len(p.Clauses))
	for i, c := range p.Clauses {
		if clauses[i] = c.String(); len(c) > 1 && len(p.Clauses) > 1 {
			clauses[i] = "(" + clauses[i] + ")"
		}
	}
	switch p.Form {
	case AnyClause:
		b.WriteString("violated when " + strings.Join(clauses, " or "))
	case TwoClauses:
		b.WriteString("violated when two or more of these hold at once: " + strings.Join(clauses, "; "))
	case TwoHolders:
		fmt.Fprintf(&b, "violated when %s for more than one %s, unless all are %q", clauses[0], first.vars[len(first.vars)-1], Shared)
	}
	return b.String()
}

func (c Clause) String() string {
	literals := make([]string, len(c))
	for i, l := range c {
		literals[i] = l.String()
	}
	return strings.Join(literals, " and ")
}

func (l Literal) String() string {
	key := text.Printable(l.Key)
	if l.Field == wholeRow {
		key += " as JSON"
	} else if l.Field != "" {
		key = text.Printable(l.Field) + " in " + key
	}
	_, numeric := number([]byte(l.Value))
	switch {
	case l.Op == OpPresent:
		return key + " is present"
	case l.Op == OpFunc:
		return key + " satisfies a function"
	case numeric && l.Value == strings.TrimSpace(l.Value):
		return fmt.Sprintf("%s %s %s", key, l.Op, l.Value)
	}
	return fmt.Sprintf("%s %s %q", key, l.Op, l.Value)
}

// withoutFuncs returns p as it can cross a network. A function gives way to the
// weaker condition that the key is present.
func (p Predicate) withoutFuncs() Predicate {
	p.Clauses = slices.Clone(p.Clauses)
	for i, c := range p.Clauses {
		p.Clauses[i] = slices.Clone(c)
		for j, l := range c {
			if l.Op == OpFunc {
				l.Op = OpPresent
			}
			p.Clauses[i][j] = Literal{Key: l.Key, Op: l.Op, Value: l.Value, Field: l.Field}
		}
	}
	return p
}
