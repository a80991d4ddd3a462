package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A Following is all that one follower committed.
type Following struct {
	Name, Source string
	// Check returns an error unless the follower's own keys are right for the keys under Source. It may be nil.
	Check func(sources, own State) error `json:"-"`
	Steps []Step                         // in stamp order
}

// A Step is one of a follower's transactions. The one that takes the lead has the Number zero.
type Step struct {
	Standing
	Stamp  hlc.Stamp
	Run    int // the process that sent it
	Writes State
}

// A Standing is what a step writes in its job's record. A step without an AsOf repeats the one before.
type Standing struct {
	Term   string
	Number int       `json:"step"`
	AsOf   hlc.Stamp `json:"as_of"`
}

// A followerState is a follower's part of the store after some commit.
type followerState struct {
	stamp hlc.Stamp
	last  Step // that wrote the record; zero if the job has no record, or is being deleted
	own   State
}

// Followed checks that the steps which each lead committed are a prefix of those that it sent, with no other lead, restore or
// deletion between them, and that a follower's keys are right for its sources at each new AsOf.
func Followed(h *History) error {
	for _, f := range h.Followers {
		if err := h.checkFollowing(f); err != nil {
			return fmt.Errorf("follower %s: %w", f.Name, err)
		}
	}
	return nil
}

func (h *History) checkFollowing(f Following) error {
	others := slices.DeleteFunc(h.inOrder(FateCommitted), Attempt.isTask)
	states := []followerState{{own: State{}}}
	for _, step := range f.Steps {
		for len(others) > 0 && others[0].Stamp.Before(step.Stamp) {
			states, others = append(states, f.after(others[0], states)), others[1:]
		}
		before := states[len(states)-1]
		last := before.last
		if step.Number > 0 && (last.Term != step.Term || last.Run != step.Run || last.Number != step.Number-1) {
			return fmt.Errorf("step %d of run %d committed at %v, though the record had step %d of run %d in term %q",
				step.Number, step.Run, step.Stamp, last.Number, last.Run, last.Term)
		}
		own := maps.Clone(before.own)
		maps.Copy(own, step.Writes)
		states = append(states, followerState{step.Stamp, step, own})
		if step.Number == 0 || step.AsOf == last.AsOf || f.Check == nil {
			continue
		}
		sources := h.at(step.AsOf).values
		maps.DeleteFunc(sources, func(key, _ string) bool { return !strings.HasPrefix(key, f.Source) })
		if err := f.Check(sources, own); err != nil {
			return fmt.Errorf("the step at %v is as of %v, when %w", step.Stamp, step.AsOf, err)
		}
	}
	return nil
}

// after returns the follower's state after a restore or a step of a deletion, given all its states before that.
func (f Following) after(a Attempt, states []followerState) followerState {
	state := states[len(states)-1]
	if a.Restores != nil {
		for _, earlier := range states {
			if !earlier.stamp.After(*a.Restores) {
				state = earlier
			}
		}
	} else if a.DeletedJob == f.Name {
		state.last, state.own = Step{}, maps.Clone(state.own)
		for _, key := range a.DeletedFiller {
			delete(state.own, key)
		}
	}
	state.stamp = a.Stamp
	return state
}
