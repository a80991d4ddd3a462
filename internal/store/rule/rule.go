// Package rule compiles predicates, so that a node's detector and a job's monitors agree on which keys and values make
// each literal hold.
package rule

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A Rule is a predicate made ready for use.
type Rule struct {
	Name     string
	Form     Form
	Literals []*Literal // of all its clauses, in order
	clauses  [][]int    // indexes into Literals
}

// A Literal is a term made ready for use.
type Literal struct {
	Rule, Index, clause int
	Pattern             Pattern
	Holds               func(value []byte) bool
	// binds has the positions, among the pattern's variables, of those that pick the
	// predicate's instance, in an order that all its literals agree on.
	binds []int
}

// Compile returns p ready for use.
func Compile(p Spec) (*Rule, error) {
	r := &Rule{Name: p.Name, Form: p.Form}
	if err := r.compile(p); err != nil {
		return nil, fmt.Errorf("%w %s: %w", ErrSpec, text.Quote(p.Name), err)
	}
	return r, nil
}

func (r *Rule) compile(p Spec) error {
	switch {
	case p.Name == "":
		return errors.New("it has no name")
	case p.Form > TwoHolders:
		return fmt.Errorf("there is no form %d", p.Form)
	case len(p.Clauses) == 0 || slices.ContainsFunc(p.Clauses, func(c []Term) bool { return len(c) == 0 }):
		return errors.New("it needs a clause, and each clause a literal")
	case p.Form == TwoClauses && len(p.Clauses) < 2:
		return errors.New("two clauses can never hold at once, as it has only one")
	case p.Form == TwoHolders && (len(p.Clauses) > 1 || len(p.Clauses[0]) > 1):
		return errors.New("mutual exclusion takes one pattern")
	}
	var family []string
	for i, clause := range p.Clauses {
		r.clauses = append(r.clauses, nil)
		for _, source := range clause {
			if len(r.Literals) == MaxTerms {
				return fmt.Errorf("it has more than %d literals", MaxTerms)
			}
			l, vars, err := compileLiteral(source, p.Form)
			if len(r.Literals) == 0 {
				family = vars
			}
			if err == nil && !slices.Equal(vars, family) {
				err = fmt.Errorf("its variables are %v, but the first key's are %v", vars, family)
			}
			if err != nil {
				return fmt.Errorf("key %s: %w", text.Quote(source.Key), err)
			}
			l.Index, l.clause = len(r.Literals), i
			r.Literals, r.clauses[i] = append(r.Literals, l), append(r.clauses[i], l.Index)
		}
	}
	return nil
}

// compileLiteral also returns the variables that pick an instance, sorted.
func compileLiteral(source Term, form Form) (l *Literal, vars []string, err error) {
	l = &Literal{}
	if l.Pattern, err = ParsePattern(source.Key); err != nil {
		return nil, nil, err
	}
	if vars = l.Pattern.Vars; form == TwoHolders {
		if len(vars) == 0 {
			return nil, nil, errors.New("it needs a variable for the holder")
		}
		vars = vars[:len(vars)-1]
	}
	vars = slices.Sorted(slices.Values(vars))
	for _, name := range vars {
		l.binds = append(l.binds, slices.Index(l.Pattern.Vars, name))
	}
	l.Holds, err = source.Test()
	return l, vars, err
}

// Instance returns which of its predicate's instances a key belongs to, given what
// follows the pattern's prefix in it.
func (l *Literal) Instance(rest string) (id string, ok bool) {
	values, ok := l.Pattern.Match(rest, make([]string, 0, 4))
	switch {
	case !ok || len(l.binds) == 0:
		return "", ok
	case len(l.binds) == 1:
		return values[l.binds[0]], true
	}
	var b []byte
	for _, i := range l.binds {
		b = codec.AppendBytes(b, values[i])
	}
	return string(b), true
}

// Sibling returns the key that other has in the instance of l's key, given what follows l's prefix in that, which must fit.
// Where the holder is part of the key, it returns only what all holders' keys begin with.
func (l *Literal) Sibling(rest string, other *Literal) string {
	values, _ := l.Pattern.Match(rest, nil)
	key := other.Pattern.Prefix
	for i := range other.binds {
		key += values[l.binds[slices.Index(other.binds, i)]] + other.Pattern.seps[i]
	}
	return key
}

// A Set is several predicates, indexed by the keys that they depend on.
type Set struct {
	Rules []*Rule
	Index Trie[*Literal]
}

// NewSet compiles predicates.
func NewSet(predicates []Spec) (*Set, error) {
	if len(predicates) > MaxSpecs {
		return nil, fmt.Errorf("%w: %d predicates, and the limit is %d; a key pattern lets one cover many", ErrSpec, len(predicates), MaxSpecs)
	}
	s := &Set{}
	for i, p := range predicates {
		r, err := Compile(p)
		if err != nil {
			return nil, err
		}
		for _, l := range r.Literals {
			l.Rule = i
			s.Index.Insert(l.Pattern.Prefix, l)
		}
		s.Rules = append(s.Rules, r)
	}
	return s, nil
}

// Prefixes returns disjoint prefixes that cover every key the rules depend on.
func (s *Set) Prefixes() []string {
	var all []string
	for _, r := range s.Rules {
		for _, l := range r.Literals {
			all = append(all, l.Pattern.Prefix)
		}
	}
	slices.Sort(all)
	var disjoint []string
	for _, prefix := range all {
		if n := len(disjoint); n == 0 || !strings.HasPrefix(prefix, disjoint[n-1]) {
			disjoint = append(disjoint, prefix)
		}
	}
	return disjoint
}

// An InstanceID names one predicate of a rule's family.
type InstanceID struct {
	Rule int
	ID   string
}

// Conjunctions calls try with each smallest set of literals that includes the given
// one and is a violation if they hold at once, until it returns true.
func (r *Rule) Conjunctions(with int, try func(literals []int) bool) bool {
	own := r.Literals[with].clause
	if r.Form == AnyClause {
		return try(r.clauses[own])
	}
	for other := range r.clauses {
		if other != own && try(slices.Concat(r.clauses[own], r.clauses[other])) {
			return true
		}
	}
	return false
}

// Pairwise reports whether every violation is one of just two literals.
func (r *Rule) Pairwise() bool {
	return r.Form == TwoHolders || r.Form == TwoClauses && len(r.Literals) == len(r.clauses)
}

// Has reports whether numbers that came from another process name a literal.
func (s *Set) Has(rule, literal int) bool {
	return uint(rule) < uint(len(s.Rules)) && uint(literal) < uint(len(s.Rules[rule].Literals))
}
