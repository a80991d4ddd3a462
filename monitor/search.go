package monitor

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/rule"
)

// Both searches look for a violating cut through last, the interval that has just
// opened, and return its holdings or nil. The paper's algorithms move forwards from
// the first states to the earliest such cut. These are their mirror images, moving
// back from the latest states, which is where a cut through last will be.

func (m *cuts) precedes(a, b *span) bool { return a.Compare(b.Interval, m.epsilon) == hlc.Precedes }

// semilinear is Algorithm 2, for predicates that two literals can violate. No state
// is forbidden, since any may pair with any other. Taking in eligible candidates has
// advanced past the semi-forbidden ones, and what remains is to find a partner.
func (m *cuts) semilinear(r *rule.Rule, last *span) []Holding {
	for _, t := range last.track.instance.tracks {
		for _, s := range slices.Backward(t.spans) {
			if m.precedes(s, last) {
				break
			}
			if excludes(r, &s.Holding, &last.Holding) {
				return []Holding{s.Holding, last.Holding}
			}
		}
	}
	return nil
}

// linear is Algorithm 1, run for each conjunction that would violate the predicate.
// A disjunction is not linear, so to search it as one would miss violations.
func (m *cuts) linear(r *rule.Rule, last *span) (cut []Holding) {
	// A literal's tracks are its key's replicas. One whose latest interval precedes
	// last has nothing to offer.
	s := &m.search
	s.byLiteral = slices.Grow(s.byLiteral[:0], len(r.Literals))[:len(r.Literals)]
	replicas := s.byLiteral
	for l := range replicas {
		replicas[l] = replicas[l][:0]
	}
	for _, t := range last.track.instance.tracks {
		if !m.precedes(t.spans[len(t.spans)-1], last) {
			replicas[t.literal] = append(replicas[t.literal], t)
		}
	}
	r.Conjunctions(last.literal, func(literals []int) bool {
		s.epsilon, s.budget, s.replicas, s.stuck = m.epsilon, searchBudget, s.replicas[:0], nil
		for _, l := range literals {
			if l == last.literal {
				continue
			}
			if len(replicas[l]) == 0 {
				return false
			}
			s.replicas = append(s.replicas, replicas[l])
		}
		state := s.extend(globalState{{last}})
		cut = slices.Grow(cut, len(state))
		for _, spans := range state {
			cut = append(cut, spans[len(spans)-1].Holding)
		}
		return state != nil
	})
	return cut
}

// With one replica a literal there is one global state to follow. Choosing among
// several is NP-hard, so after this many dead ends the search gives the benefit of
// the doubt to a violation: it may raise a false alarm, but misses nothing.
const searchBudget = 4096

// A conjunctionSearch keeps its slices from one search to the next.
type conjunctionSearch struct {
	epsilon   time.Duration
	budget    int
	byLiteral [][]*track
	replicas  [][]*track    // for each literal of the conjunction but that of last
	states    []globalState // one for each depth
	unchecked []int
	stuck     *track // the first of the literal that last had no replica to fit
}

// A globalState has one interval for each literal so far: the last of each list. The
// rest of the list is where that literal can still go back to.
type globalState [][]*span

// extend adds the remaining literals to a consistent state, or returns nil.
func (s *conjunctionSearch) extend(state globalState) globalState {
	if len(state) > len(s.replicas) {
		return state
	}
	depth := len(state) - 1
	if depth == len(s.states) {
		s.states = append(s.states, make(globalState, depth+2))
	}
	// The literal at the last dead end goes first, so that choices which have no bearing on it are not tried in every combination.
	rest := s.replicas[depth:]
	if i := slices.IndexFunc(rest, func(replicas []*track) bool { return replicas[0] == s.stuck }); i > 0 {
		rest[0], rest[i] = rest[i], rest[0]
	}
	fits := false
	for _, t := range rest[0] {
		next := append(append(s.states[depth][:0], state...), t.spans)
		if s.budget > 0 && !s.makeConsistent(next, len(state)) {
			s.budget--
		} else if whole := s.extend(next); whole != nil {
			return whole
		} else {
			fits = true
		}
	}
	if !fits {
		s.stuck = rest[0][0]
	}
	return nil
}

// makeConsistent steps back from forbidden intervals until none is left, given that
// only the one at moved may be at odds with the others. An interval is forbidden if
// it follows another's, for the other has no later one to offer.
func (s *conjunctionSearch) makeConsistent(state globalState, moved int) bool {
	current := func(i int) *span { return state[i][len(state[i])-1] }
	s.unchecked = append(s.unchecked[:0], moved)
	for next := 0; next < len(s.unchecked); next++ {
		for i, j := s.unchecked[next], 0; j < len(state); j++ {
			var forbidden int
			switch current(i).Compare(current(j).Interval, s.epsilon) {
			case hlc.Precedes:
				forbidden = j
			case hlc.Follows:
				forbidden = i
			default:
				continue
			}
			if state[forbidden] = state[forbidden][:len(state[forbidden])-1]; len(state[forbidden]) == 0 {
				return false
			}
			s.unchecked = append(s.unchecked, forbidden)
		}
	}
	return true
}
