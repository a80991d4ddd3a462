package monitor

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
	"github.com/mulligan-kv/mulligan/kv"
)

// A Guard evaluates predicates on the surviving writes in stamp order. That order
// can pass through a state which no replica ever held, and which no search of cuts
// would find. It is also the order that commits, so this check is the exact one.
//
// The work has two halves, which may be done by two guards in different processes:
// Facts needs the predicates' functions and no state, and Check the reverse.
//
// It is part of the runtime's machinery, and programs need not use it.
type Guard struct {
	set   *rule.Set
	holds map[rule.InstanceID][]Holding
}

// A Fact says whether one literal holds of a key's new value.
//
// It is part of the runtime's machinery, and programs need not use it.
type Fact struct {
	Predicate, Literal int
	// Instance stands for the values of the predicate's variables.
	Instance string
	Holds    bool
	// Value is the start of the value, if Holds.
	Value string
}

// NewGuard returns a guard for a store in which no literal holds.
func NewGuard(predicates []Predicate) (*Guard, error) {
	set, err := compile(predicates)
	if err != nil {
		return nil, err
	}
	return &Guard{set: set, holds: map[rule.InstanceID][]Holding{}}, nil
}

// Portable returns predicates without their functions, for a guard that only checks.
// A function gives way to the weaker condition that the key is present.
//
// It is part of the runtime's machinery, and programs need not use it.
func Portable(predicates []Predicate) []Predicate {
	portable := make([]Predicate, len(predicates))
	for i, p := range predicates {
		p.Clauses = slices.Clone(p.Clauses)
		for j, clause := range p.Clauses {
			p.Clauses[j] = slices.Clone(clause)
			for k, l := range clause {
				if l.Op == OpFunc {
					l.Op = OpPresent
				}
				l.Func = nil
				p.Clauses[j][k] = l
			}
		}
		portable[i] = p
	}
	return portable
}

// Facts returns what writing value to key means for the predicates; nil deletes. It
// is safe for concurrent use.
func (g *Guard) Facts(key string, value []byte) (facts []Fact) {
	g.set.Index.Along(key, func(l *rule.Literal, rest string) {
		if id, ok := l.Instance(rest); ok {
			f := Fact{Predicate: l.Rule, Literal: l.Index, Instance: id, Holds: value != nil && l.Holds(value)}
			if f.Holds {
				f.Value = excerpt(value)
			}
			facts = append(facts, f)
		}
	})
	return facts
}

// Load reads the store, and returns attempts that would leave its literals as they
// stand. A guard that admits them starts from the store's state.
func (g *Guard) Load(ctx context.Context, store *kv.Client) (state []Attempt, err error) {
	return g.LoadFrom(func(prefix string) iter.Seq2[kv.Item, error] { return store.Scan(ctx, prefix) })
}

// LoadFrom is [Guard.Load] for any state that can be scanned, such as a snapshot.
func (g *Guard) LoadFrom(scan func(prefix string) iter.Seq2[kv.Item, error]) (state []Attempt, err error) {
	for _, prefix := range g.set.Prefixes() {
		for item, err := range scan(prefix) {
			if err != nil {
				return nil, fmt.Errorf("read the keys that the predicates depend on: %w", err)
			}
			if facts := slices.DeleteFunc(g.Facts(item.Key, item.Value), func(f Fact) bool { return !f.Holds }); len(facts) > 0 {
				state = append(state, Attempt{Stamp: item.Versions.Newest().Stamp, Writes: []Write{{item.Key, facts}}})
			}
		}
	}
	return state, nil
}

// after returns the holdings of each instance that a changes, as a would leave them.
func (g *Guard) after(a *Attempt) (changed map[rule.InstanceID][]Holding) {
	for _, w := range a.Writes {
		for _, f := range w.Facts {
			if !allows(g.set, w.Key, f) {
				continue
			}
			id := rule.InstanceID{Rule: f.Predicate, ID: f.Instance}
			holds, touched := changed[id]
			if !touched {
				holds = slices.Clone(g.holds[id])
			}
			holds = slices.DeleteFunc(holds, func(h Holding) bool { return h.literal == f.Literal && h.Key == w.Key })
			if f.Holds {
				holds = append(holds, Holding{Key: w.Key, Value: f.Value, Stamp: a.Stamp, Node: InStampOrder, literal: f.Literal})
			}
			if changed == nil {
				changed = map[rule.InstanceID][]Holding{}
			}
			changed[id] = holds
		}
	}
	return changed
}

// Check returns the violation that a's writes would complete, or nil.
func (g *Guard) Check(a *Attempt) *Violation {
	changed := g.after(a)
	for _, w := range a.Writes {
		for _, f := range w.Facts {
			if !f.Holds || !allows(g.set, w.Key, f) {
				continue
			}
			r := g.set.Rules[f.Predicate]
			if cut := brokenBy(r, changed[rule.InstanceID{Rule: f.Predicate, ID: f.Instance}], w.Key, f.Literal); cut != nil {
				v := violationOf(r, cut)
				v.Blamed, v.TViolate = []hlc.Stamp{a.Stamp}, a.Stamp.Prev()
				return v
			}
		}
	}
	return nil
}

// brokenBy returns the holdings that, with the one of this key and literal, violate r.
func brokenBy(r *rule.Rule, holds []Holding, key string, literal int) (cut []Holding) {
	if r.Form == rule.TwoHolders {
		at := slices.IndexFunc(holds, func(h Holding) bool { return h.Key == key })
		if at < 0 {
			return nil // a later fact of the same attempt took it back
		}
		own := holds[at]
		if i := slices.IndexFunc(holds, func(h Holding) bool { return excludes(r, &own, &h) }); i >= 0 {
			return []Holding{holds[i], own}
		}
		return nil
	}
	broken := r.Conjunctions(literal, func(literals []int) bool {
		cut = cut[:0]
		for _, l := range literals {
			i := slices.IndexFunc(holds, func(h Holding) bool { return h.literal == l })
			if i < 0 {
				return false
			}
			cut = append(cut, holds[i])
		}
		return true
	})
	if !broken {
		return nil
	}
	return cut
}

// Admit records that a survives.
func (g *Guard) Admit(a *Attempt) { g.exchange(g.after(a)) }

// AdmitForNow is Admit, and returns what takes it back once all later admissions have been.
func (g *Guard) AdmitForNow(a *Attempt) (retract func()) {
	changed := g.after(a)
	g.exchange(changed)
	return func() { g.exchange(changed) }
}

// exchange swaps the holdings of some instances with the guard's.
func (g *Guard) exchange(changed map[rule.InstanceID][]Holding) {
	for id, holds := range changed {
		if changed[id], g.holds[id] = g.holds[id], holds; len(holds) == 0 {
			delete(g.holds, id)
		}
	}
}

// allows reports whether f could be a fact about key. One from a process with other predicates may not be.
func allows(s *rule.Set, key string, f Fact) bool {
	if !s.Has(f.Predicate, f.Literal) {
		return false
	}
	r := s.Rules[f.Predicate]
	l := r.Literals[f.Literal]
	rest, ok := strings.CutPrefix(key, l.Pattern.Prefix)
	if ok && r.Form == rule.TwoHolders { // the holder is read from the key
		_, ok = l.Instance(rest)
	}
	return ok
}
