package monitor

import (
	"context"
	"iter"
	"slices"

	"github.com/mulligan-kv/mulligan/kv"
)

// Find returns the first violation among the committed states of a stretch of history, or nil. It blames the write
// that completed it. If a predicate is broken at the start already, that is the last write of the witness.
//
// It is a [Guard] that is loaded from the first state and then shown each commit, so it is exact.
func Find(ctx context.Context, history *kv.Replay, predicates ...Predicate) (*Violation, error) {
	g, err := NewGuard(predicates)
	if err != nil {
		return nil, err
	}
	state, err := g.LoadFrom(func(prefix string) iter.Seq2[kv.Item, error] { return history.Scan(ctx, prefix) })
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(state, func(a, b Attempt) int { return a.Stamp.Compare(b.Stamp) })
	for i := range state {
		if v := g.Check(&state[i]); v != nil {
			return v, nil
		}
		g.Admit(&state[i])
	}
	for commit, err := range history.Commits(ctx, kv.Selection{Prefixes: g.set.Prefixes()}) {
		if err != nil {
			return nil, err
		}
		a := &Attempt{Stamp: commit.Stamp}
		for _, w := range commit.Writes {
			a.Writes = append(a.Writes, Write{w.Key, g.Facts(w.Key, w.Value)})
		}
		if v := g.Check(a); v != nil {
			return v, nil
		}
		g.Admit(a)
	}
	return nil, nil
}
