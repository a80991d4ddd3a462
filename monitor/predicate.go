package monitor

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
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
	AnyClause = Form(rule.AnyClause)
	// TwoClauses is violated when two or more hold at once.
	TwoClauses = Form(rule.TwoClauses)
	// TwoHolders is the form that [MutualExclusion] gives.
	TwoHolders = Form(rule.TwoHolders)
)

// A Clause holds when all its literals do.
type Clause []Literal

// A Literal is a condition on one key. It never holds if the key is absent.
type Literal struct {
	// Key is a key, or a pattern with variables. A variable is a name in braces, and matches at least one byte. It matches
	// up to the first place where the text after it fits, or all the rest of the key if it ends the pattern. To match a
	// brace itself, double it.
	Key string
	Op  Op
	// Value is what Op compares the stored value with. The operators <, <=, > and >= read both sides as decimal numbers,
	// without rounding. They never hold if the stored value is not a number.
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
	OpEqual    = Op(rule.OpEqual)
	OpNotEqual = Op(rule.OpNotEqual)
	OpLess     = Op(rule.OpLess)
	OpAtMost   = Op(rule.OpAtMost)
	OpGreater  = Op(rule.OpGreater)
	OpAtLeast  = Op(rule.OpAtLeast)
	OpPresent  = Op(rule.OpPresent)
	OpFunc     = Op(rule.OpFunc)
)

// The limits on predicates.
const (
	MaxPredicates = rule.MaxSpecs // monitored together
	MaxLiterals   = rule.MaxTerms // in one predicate
)

// ErrPredicate is wrapped by the error for a predicate that makes no sense.
var ErrPredicate = rule.ErrSpec

// Never returns a predicate that is violated when all the literals hold at once.
func Never(name string, literals ...Literal) Predicate {
	return Predicate{Name: name, Clauses: []Clause{literals}}
}

// Shared is the value that marks a shared hold in a [MutualExclusion]. Holders with this value do not exclude each
// other.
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

// Compare returns a literal that holds while key's value is a number, and "value op n" is true.
//
// A whole n in the range of int64 or uint64 is taken exactly. Any other n is taken as Go prints it and JSON stores it,
// so 0.1 is one tenth. Converting an integer above 2⁵³ to a float64 may round it before Compare sees it, so use
// [CompareInt] for those.
func Compare(key string, op Op, n float64) Literal {
	decimals := -1 // the fewest digits that identify n, which would turn 2⁶² into 4611686018427388000
	if n == math.Trunc(n) && math.Abs(n) <= 1<<64 {
		decimals = 0
	}
	return Literal{Key: key, Op: op, Value: strconv.FormatFloat(n, 'f', decimals, 64)}
}

// CompareInt is [Compare] with a bound that a float64 might round, such as a time in nanoseconds.
func CompareInt(key string, op Op, n int64) Literal {
	return Literal{Key: key, Op: op, Value: strconv.FormatInt(n, 10)}
}

// Satisfies holds while f is true of key's value.
func Satisfies(key string, f func(value []byte) bool) Literal {
	return Literal{Key: key, Op: OpFunc, Func: f}
}

// Exact returns the pattern that matches key and nothing else.
func Exact(key string) string { return strings.NewReplacer("{", "{{", "}", "}}").Replace(key) }

// Validate returns an error, which wraps [ErrPredicate], unless p can be monitored.
func (p Predicate) Validate() error {
	_, err := rule.Compile(p.spec())
	return err
}

// String says what p means.
func (p Predicate) String() string {
	if p.Validate() != nil {
		return "a bad predicate"
	}
	first, _ := rule.ParsePattern(p.Clauses[0][0].Key)
	var b strings.Builder
	if vars := first.Vars; p.Form == TwoHolders && len(vars) > 1 {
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
		fmt.Fprintf(&b, "violated when %s for more than one %s, unless all are %q", clauses[0], first.Vars[len(first.Vars)-1], Shared)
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
	if l.Field == rule.WholeRow {
		key += " as JSON"
	} else if l.Field != "" {
		key = text.Printable(l.Field) + " in " + key
	}
	numeric := rule.IsNumber([]byte(l.Value))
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

func (p Predicate) spec() rule.Spec {
	s := rule.Spec{Name: p.Name, Form: rule.Form(p.Form), Clauses: make([][]rule.Term, len(p.Clauses))}
	for i, clause := range p.Clauses {
		for _, l := range clause {
			s.Clauses[i] = append(s.Clauses[i], l.term())
		}
	}
	return s
}

func specs(predicates []Predicate) (all []rule.Spec) {
	for _, p := range predicates {
		all = append(all, p.spec())
	}
	return all
}

func compile(predicates []Predicate) (*rule.Set, error) { return rule.NewSet(specs(predicates)) }

func (l Literal) term() rule.Term {
	return rule.Term{Key: l.Key, Op: rule.Op(l.Op), Value: l.Value, Func: l.Func, Field: l.Field}
}
