package monitor

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/codec"
	"github.com/mulligan-kv/mulligan/internal/text"
)

// A rule is a predicate made ready for use.
type rule struct {
	name     string
	form     Form
	literals []*literal // of all its clauses, in order
	clauses  [][]int    // indexes into literals
}

type literal struct {
	rule, index, clause int
	pattern             pattern
	holds               func(value []byte) bool
	// binds has the positions, among the pattern's variables, of those that pick the
	// predicate's instance, in an order that all its literals agree on.
	binds []int
}

func compileRule(p Predicate) (*rule, error) {
	r := &rule{name: p.Name, form: p.Form}
	if err := r.compile(p); err != nil {
		return nil, fmt.Errorf("%w %s: %w", ErrPredicate, text.Quote(p.Name), err)
	}
	return r, nil
}

func (r *rule) compile(p Predicate) error {
	switch {
	case p.Name == "":
		return errors.New("it has no name")
	case p.Form > TwoHolders:
		return fmt.Errorf("there is no form %d", p.Form)
	case len(p.Clauses) == 0 || slices.ContainsFunc(p.Clauses, func(c Clause) bool { return len(c) == 0 }):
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
			if len(r.literals) == MaxLiterals {
				return fmt.Errorf("it has more than %d literals", MaxLiterals)
			}
			l, vars, err := compileLiteral(source, p.Form)
			if len(r.literals) == 0 {
				family = vars
			}
			if err == nil && !slices.Equal(vars, family) {
				err = fmt.Errorf("its variables are %v, but the first key's are %v", vars, family)
			}
			if err != nil {
				return fmt.Errorf("key %s: %w", text.Quote(source.Key), err)
			}
			l.index, l.clause = len(r.literals), i
			r.literals, r.clauses[i] = append(r.literals, l), append(r.clauses[i], l.index)
		}
	}
	return nil
}

// compileLiteral also returns the variables that pick an instance, sorted.
func compileLiteral(source Literal, form Form) (l *literal, vars []string, err error) {
	l = &literal{}
	if l.pattern, err = parsePattern(source.Key); err != nil {
		return nil, nil, err
	}
	if vars = l.pattern.vars; form == TwoHolders {
		if len(vars) == 0 {
			return nil, nil, errors.New("it needs a variable for the holder")
		}
		vars = vars[:len(vars)-1]
	}
	vars = slices.Sorted(slices.Values(vars))
	for _, name := range vars {
		l.binds = append(l.binds, slices.Index(l.pattern.vars, name))
	}
	l.holds, err = source.test()
	return l, vars, err
}

// instance returns which of its predicate's instances a key belongs to, given what
// follows the pattern's prefix in it.
func (l *literal) instance(rest string) (id string, ok bool) {
	values, ok := l.pattern.match(rest, make([]string, 0, 4))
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

// A ruleSet is several predicates, indexed by the keys that they depend on.
type ruleSet struct {
	rules []*rule
	index trie[*literal]
}

func compile(predicates []Predicate) (*ruleSet, error) {
	if len(predicates) > MaxPredicates {
		return nil, fmt.Errorf("%w: %d predicates, and the limit is %d; a key pattern lets one cover many", ErrPredicate, len(predicates), MaxPredicates)
	}
	s := &ruleSet{}
	for i, p := range predicates {
		r, err := compileRule(p)
		if err != nil {
			return nil, err
		}
		for _, l := range r.literals {
			l.rule = i
			s.index.insert(l.pattern.prefix, l)
		}
		s.rules = append(s.rules, r)
	}
	return s, nil
}

// prefixes returns disjoint prefixes that cover every key the rules depend on.
func (s *ruleSet) prefixes() []string {
	var all []string
	for _, r := range s.rules {
		for _, l := range r.literals {
			all = append(all, l.pattern.prefix)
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

// An instanceID names one predicate of a rule's family.
type instanceID struct {
	rule int
	id   string
}

// conjunctions calls try with each smallest set of literals that includes the given
// one and is a violation if they hold at once, until it returns true.
func (r *rule) conjunctions(with int, try func(literals []int) bool) bool {
	own := r.literals[with].clause
	if r.form == AnyClause {
		return try(r.clauses[own])
	}
	for other := range r.clauses {
		if other != own && try(slices.Concat(r.clauses[own], r.clauses[other])) {
			return true
		}
	}
	return false
}

// pairwise reports whether every violation is one of just two literals.
func (r *rule) pairwise() bool {
	return r.form == TwoHolders || r.form == TwoClauses && len(r.literals) == len(r.clauses)
}

// excludes reports whether two holdings of a pairwise rule may not coexist.
func (r *rule) excludes(a, b *Holding) bool {
	if r.form == TwoHolders {
		return a.Key != b.Key && (a.Value != Shared || b.Value != Shared)
	}
	return a.literal != b.literal
}
