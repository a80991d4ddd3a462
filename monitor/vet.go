package monitor

import (
	"iter"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/store/rule"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
)

// A State is the store as a transaction would leave it.
//
// It is part of the runtime's machinery, and programs need not use it.
type State interface {
	Get(key string) ([]byte, error)
	Scan(prefix string) iter.Seq2[kv.Item, error]
}

// Vet returns a violation that the write of value to key is part of in state, or nil. It reads only the keys that could
// complete one, and uses nothing that the guard has admitted. The violation has no stamps. Vet is safe for concurrent use.
func (g *Guard) Vet(key string, value []byte, state State) (v *Violation, err error) {
	g.set.Index.Along(key, func(l *rule.Literal, rest string) {
		id, ok := l.Instance(rest)
		if v != nil || err != nil || !ok || value == nil || !l.Holds(value) {
			return
		}
		r, w := g.set.Rules[l.Rule], vetting{state, l, rest, id}
		var cut []Holding
		if r.Form == rule.TwoHolders {
			cut, err = w.rival(r, holding(l, key, value))
		} else {
			cut, err = w.conjunction(r)
		}
		if cut != nil {
			v = &Violation{Predicate: r.Name, Witness: Witness{Cut: cut}}
		}
	})
	return v, err
}

// A vetting is that of one literal, which holds in the instance id of the key that ends in rest.
type vetting struct {
	state    State
	literal  *rule.Literal
	rest, id string
}

func holding(l *rule.Literal, key string, value []byte) Holding {
	return Holding{Key: key, Value: excerpt(value), Node: InStampOrder, literal: l.Index}
}

// fits reports whether l puts key in the same instance. A value may hold what another pattern takes for a separator.
func (w vetting) fits(l *rule.Literal, key string) bool {
	id, ok := l.Instance(strings.TrimPrefix(key, l.Pattern.Prefix))
	return ok && id == w.id && wire.CheckKey(key) == nil
}

func (w vetting) conjunction(r *rule.Rule) (cut []Holding, err error) {
	broken := r.Conjunctions(w.literal.Index, func(literals []int) bool {
		cut = nil
		for _, i := range literals {
			l := r.Literals[i]
			key := w.literal.Sibling(w.rest, l)
			if err != nil || !w.fits(l, key) {
				return false
			}
			var value []byte
			if value, err = w.state.Get(key); value == nil || !l.Holds(value) {
				return false
			}
			cut = append(cut, holding(l, key, value))
		}
		return true
	})
	if !broken {
		return nil, err
	}
	return cut, nil
}

func (w vetting) rival(r *rule.Rule, own Holding) ([]Holding, error) {
	for item, err := range w.state.Scan(w.literal.Sibling(w.rest, w.literal)) {
		if err != nil {
			return nil, err
		}
		if h := holding(w.literal, item.Key, item.Value); w.fits(w.literal, item.Key) && w.literal.Holds(item.Value) && excludes(r, &own, &h) {
			return []Holding{h, own}, nil
		}
	}
	return nil, nil
}
