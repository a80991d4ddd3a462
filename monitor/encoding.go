package monitor

import (
	"strings"

	"github.com/mulligan-kv/mulligan/internal/wire"
)

func init() {
	wire.Register(wire.Format[*subscription]{From: wire.Clients, To: wire.Nodes, Sound: func(s *subscription, _ int) bool {
		return s.Terms == nil || 0 <= s.Terms.Share.Index && s.Terms.Share.Index < s.Terms.Share.Of
	}})
	wire.Register(wire.Format[*batch]{From: wire.Nodes, To: wire.Clients, Sound: func(b *batch, nodes int) bool {
		return len(b.Clock) <= nodes
	}})
}

// has reports whether numbers that came from another process name a literal.
func (s *ruleSet) has(rule, literal int) bool {
	return uint(rule) < uint(len(s.rules)) && uint(literal) < uint(len(s.rules[rule].literals))
}

// allows reports whether f could be a fact about key. One from a process with other predicates may not be.
func (s *ruleSet) allows(key string, f Fact) bool {
	if !s.has(f.Predicate, f.Literal) {
		return false
	}
	r := s.rules[f.Predicate]
	l := r.literals[f.Literal]
	rest, ok := strings.CutPrefix(key, l.pattern.prefix)
	if ok && r.form == TwoHolders { // the holder is read from the key
		_, ok = l.instance(rest)
	}
	return ok
}
