package sim

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/mulligan-kv/mulligan/hlc"
)

var endOfTime = hlc.EndOf(math.MaxInt64)

// A model is the store as a serial run of the committed attempts leaves it. Plain writes take no part in that
// run: each may show, or not yet, wherever it is newer than the last attempt's write.
type model struct {
	h      *History
	values State // a deleted key stays, as Absent
	// others has what else a counter may hold, since a step may or may not have built on a plain write.
	others  map[string][]string
	writers map[string]hlc.Stamp
	done    map[Task]hlc.Stamp
}

func (h *History) newModel() *model {
	return &model{h, State{}, map[string][]string{}, map[string]hlc.Stamp{}, map[Task]hlc.Stamp{}}
}

// at returns the model after the attempts up to horizon.
func (h *History) at(horizon hlc.Stamp) *model {
	m := h.newModel()
	for _, a := range h.inOrder(FateCommitted) {
		if !a.Stamp.After(horizon) {
			m.apply(a)
		}
	}
	return m
}

func (m *model) apply(a Attempt) {
	for _, w := range a.Writes {
		m.values[w.Key], m.others[w.Key], m.writers[w.Key] = w.Value, nil, a.Stamp
	}
	for _, s := range a.Steps {
		var results []string
		for _, old := range m.bases(s.Key, a) {
			results = append(results, step(old, s.Value))
		}
		results = slices.Compact(slices.Sorted(slices.Values(results)))
		m.values[s.Key], m.others[s.Key], m.writers[s.Key] = results[0], results[1:], a.Stamp
	}
	for _, t := range a.Forgets {
		delete(m.done, t)
	}
	if a.isTask() {
		m.done[a.Task] = a.Stamp
	}
	if a.Restores == nil {
		return
	}
	maps.DeleteFunc(m.done, func(t Task, _ hlc.Stamp) bool { return m.h.Jobs[t.Job].Named })
	for t, stamp := range m.h.at(*a.Restores).done {
		if m.h.Jobs[t.Job].Named {
			m.done[t] = stamp
		}
	}
}

// step returns what a step such as "+5" makes of a counter.
func step(value, step string) string {
	n, _ := strconv.Atoi(step[1:])
	if old, err := strconv.Atoi(value); err == nil {
		n = map[byte]int{'+': old + n, '<': min(old, n), '>': max(old, n)}[step[0]]
	}
	return strconv.Itoa(n)
}

// bases returns the values that a's step on key may build on. None is older than a plain write that a majority had
// acknowledged before a was stamped.
func (m *model) bases(key string, a Attempt) []string {
	bases := append([]string{m.values[key]}, m.others[key]...)
	plain := m.h.plainBetween(key, m.writers[key], a.Stamp)
	slices.SortFunc(plain, func(p, q PlainWrite) int { return p.Stamp.Compare(q.Stamp) })
	for _, p := range plain {
		if p.acknowledgedBefore(a) {
			bases = nil
		}
		bases = append(bases, p.Value)
	}
	return bases
}

func (p PlainWrite) acknowledgedBefore(a Attempt) bool {
	return !p.Fragile && !p.Majority.IsZero() && p.Majority.Before(a.Stamped)
}

// version returns the stamp of the write that accounts for a key's having a value, given the plain writes up to at.
func (m *model) version(seen Access, at hlc.Stamp) (_ hlc.Stamp, ok bool) {
	for _, p := range m.h.plainBetween(seen.Key, m.writers[seen.Key], at) {
		if p.Value == seen.Value {
			return p.Stamp, true
		}
	}
	return m.writers[seen.Key], m.values[seen.Key] == seen.Value || slices.Contains(m.others[seen.Key], seen.Value)
}

func (h *History) plainBetween(key string, after, through hlc.Stamp) []PlainWrite {
	return slices.DeleteFunc(slices.Clone(h.Plain), func(p PlainWrite) bool {
		return p.Key != key || !p.Stamp.After(after) || p.Stamp.After(through)
	})
}

// accounts checks that state has a node's share of the model, and nothing else.
func (m *model) accounts(holds func(key string) bool, state State, at hlc.Stamp) error {
	for _, keys := range []State{m.values, state} {
		for key := range keys {
			if _, ok := m.version(Access{key, state[key]}, at); !ok && (holds == nil || holds(key)) {
				return fmt.Errorf("holds %s as %q, but a serial run leaves %q", key, state[key], m.values[key])
			}
		}
	}
	return nil
}

func (m *model) finished(job int) bool {
	for number := range m.h.Jobs[job].Tasks {
		if m.done[Task{job, number}].IsZero() {
			return false
		}
	}
	return true
}
