package repair

// This file deals with values whose grounds are gone, in the manner of KickStarter (Vora, Gupta and Xu, ASPLOS 2017).
//
// A program such as shortest paths only ever improves a value. When an edge is lost, updates alone cannot make a value worse
// again: the vertices behind that edge would go on vouching for each other. So each value remembers its parent, the
// neighbour that it came from. Before any update runs, every value whose chain of parents is broken is either given a
// new parent or cleared.

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
)

// suspectIfChild marks v if its value came from parent. Suspects nearer the root are rechecked first.
func (r *repairer) suspectIfChild(v, parent *vertex) {
	if v.Value != nil && v.Parent == parent.Number {
		r.mark(&r.suspects, v, float64(v.Level))
	}
}

// A trial is what an update would have set its own vertex to.
type trial struct {
	value  []byte
	parent *vertex
}

// precedes reports whether u can be v's parent without making a cycle. A value is never better than its parent's, so a
// cycle would have to be of equal values. Among those, every parent precedes its children.
func precedes(u, v *vertex) bool {
	return cmp.Or(cmp.Compare(u.Level, v.Level), cmp.Compare(u.Number, v.Number)) < 0
}

// recheck keeps a suspect's value if some other neighbour gives the same. Otherwise it clears the value, which makes
// suspects of the vertex's children.
func (r *repairer) recheck(t *Task) error {
	v := t.self
	if v.Value != nil {
		kept, err := r.findNewParent(t)
		if kept || err != nil {
			return err
		}
	}
	r.setValue(v, nil, nil)
	r.mark(&r.due, v, 0)
	for _, list := range [...][]neighbor{t.out, t.in} {
		for _, n := range list {
			r.suspectIfChild(n.vertex, v)
		}
	}
	return nil
}

// findNewParent tries the vertex's update, as if only the neighbours that precede it had values.
func (r *repairer) findNewParent(t *Task) (found bool, _ error) {
	v := t.self
	if v.Parent == result.Nobody { // the program has set the value anew since it became a suspect
		return true, nil
	}
	t.trial = new(trial)
	if err := r.update(t); !errors.Is(err, errTrial) {
		return false, err
	}
	parent := t.trial.parent
	if parent == nil || parent.Value == nil || !precedes(parent, v) || !bytes.Equal(t.trial.value, v.Value) {
		return false, nil
	}
	v.Parent = parent.Number
	return true, nil
}
