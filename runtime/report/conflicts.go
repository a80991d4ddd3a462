package report

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	maxTracked = 100_000 // keys whose conflicts are counted
	hotKeys    = 10
	maxNamed   = 4 // clients, tasks or keys in one list
)

// A conflict is the record of one key's part in violations.
type conflict struct {
	Key                string
	Stale, Undone, Cut int
	Clients, Tasks     few // that raced on it, and that were redone for it
	plain              int // stale reads that missed a plain write
}

// few has the first few distinct names of some things, and one more if there are more.
type few []string

func (f *few) add(name string) {
	if len(*f) <= maxNamed && !slices.Contains(*f, name) {
		*f = append(*f, name)
	}
}

func (f few) String() string {
	if len(f) > maxNamed {
		return strings.Join(f[:maxNamed], ", ") + " and others"
	}
	return strings.Join(f, ", ")
}

// conflicts sums up a run's violations.
type conflicts struct {
	byKey       map[string]*conflict
	byPredicate map[string]int // of those that have a cut
	stale       int            // reads that missed a write
}

func newConflicts() *conflicts {
	return &conflicts{byKey: map[string]*conflict{}, byPredicate: map[string]int{}}
}

func (cs *conflicts) count(r runtime.Rollback) {
	attempts := map[hlc.Stamp]runtime.UndoneAttempt{}
	for _, a := range r.Undone {
		attempts[a.Stamp] = a
	}
	for _, v := range r.Violations {
		for _, c := range cs.countOne(v) {
			if a, ok := attempts[v.Blamed[0]]; ok {
				c.Tasks.add(short(text.TaskLabel(a.Task, a.TaskName)))
			}
		}
	}
}

// countOne returns the conflicts that v adds to.
func (cs *conflicts) countOne(v monitor.Violation) (touched []*conflict) {
	of := func(key string, parties ...hlc.Stamp) *conflict {
		c := cs.byKey[key]
		if c == nil {
			if c = (&conflict{Key: short(key)}); len(cs.byKey) < maxTracked {
				cs.byKey[key] = c
			}
		}
		for _, s := range parties {
			if client, ok := wire.ClientOf(s.Origin); ok && !s.IsZero() {
				c.Clients.add(strconv.Itoa(client))
			}
		}
		touched = append(touched, c)
		return c
	}
	switch s := v.Witness.Stale; {
	case s == nil:
		cs.byPredicate[v.Predicate]++
		for _, h := range v.Witness.Cut {
			of(h.Key, h.Stamp).Cut++
		}
	case strings.HasPrefix(s.Key, wire.Reserved): // it only followed an undone task
	case s.Undone:
		of(s.Key).Undone++
	default:
		c := of(s.Key, s.Missed, v.Blamed[0])
		if c.Stale, cs.stale = c.Stale+1, cs.stale+1; wire.Plain(s.Missed) {
			c.plain++
		}
	}
	return touched
}

// top returns the first few keys by a count, of those that have any.
func (cs *conflicts) top(most int, count func(*conflict) int) []*conflict {
	all := slices.SortedFunc(maps.Values(cs.byKey), func(a, b *conflict) int {
		return cmp.Or(count(b)-count(a), b.Undone-a.Undone, strings.Compare(a.Key, b.Key))
	})
	all = slices.DeleteFunc(all, func(c *conflict) bool { return count(c) == 0 })
	return all[:min(len(all), most)]
}

// hottest ranks by the violations that a key caused, before those that it only passed on.
func (cs *conflicts) hottest() []*conflict {
	return cs.top(hotKeys, func(c *conflict) int { return 1 + c.Stale + c.Cut })
}
