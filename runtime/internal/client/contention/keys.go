// Package contention decides which keys are contested between engines, and when an engine may use them.
//
// Passing a key from one region to another costs a one-way delay, so only batches pay. Engines therefore take turns: one
// at a time runs all that it has waiting on contested keys, and the others run only what is not contested. There is one
// turn for all such keys, which cannot deadlock. A mistake here costs time, and breaks no promise.
package contention

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

const (
	// A key is contested after so many conflicts. One or two are bad luck, and a retry costs less than a turn.
	hotAfter = 3
	// A whole table is contested when so many of its keys are, and as many of its other keys have had a conflict. Under such
	// skew, one conflict on a key that was thought safe would doom all that follows it in the turn.
	wideAfter = 8
	// A table is also contested when too many of its keys are to list them.
	mostKeys = protocol.MaxScopes / 4
)

// Keys is one engine's record of which keys are contested. The zero value has none.
type Keys struct {
	conflicts map[string]*heat
	insisted  map[protocol.Scope]time.Time // until when
	// own has the scopes that this engine has found, and heard those of all engines. Both are in order.
	own, heard []protocol.Scope
	changed    bool      // own may be out of date
	reviewed   time.Time // when own was last worked out
}

type heat struct {
	conflicts int
	until     time.Time // when the count is forgotten
}

// ScopeOf returns the scope of one key.
func ScopeOf(key string) protocol.Scope { return protocol.Scope(xxhash.Sum64String(key)<<2 | 1) }

// TableOf returns the scope of key's table: the keys that differ from it only in their last run of letters and digits.
func TableOf(key string) protocol.Scope {
	table := strings.TrimRightFunc(key, func(r rune) bool { return '0' <= r && r <= '9' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' })
	return protocol.Scope(xxhash.Sum64String(table)<<2 | 2)
}

// Conflict notes that this engine and another have used key at about the same time. That is remembered until the given time.
func (k *Keys) Conflict(key string, until time.Time) {
	if k.conflicts == nil {
		k.conflicts = map[string]*heat{}
	}
	h := k.conflicts[key]
	if h == nil {
		h = &heat{}
		k.conflicts[key] = h
	}
	h.conflicts++
	h.until = until
	k.changed = k.changed || h.conflicts == hotAfter
}

// Insist makes a scope contested until the given time, for the sake of a task that keeps losing.
func (k *Keys) Insist(scope protocol.Scope, until time.Time) {
	if k.insisted == nil {
		k.insisted = map[protocol.Scope]time.Time{}
	}
	if until.After(k.insisted[scope]) {
		k.insisted[scope], k.changed = until, true
	}
}

// Hear takes in the scopes that the coordinator has pooled.
func (k *Keys) Hear(scopes []protocol.Scope) { k.heard = scopes }

// Any reports whether some key is contested.
func (k *Keys) Any() bool { return len(k.own)+len(k.heard) > 0 }

// Has reports whether key is contested.
func (k *Keys) Has(key string) bool { return Covers(k.own, key) || Covers(k.heard, key) }

// Covers reports whether key is in one of scopes, which are in order.
func Covers(scopes []protocol.Scope, key string) bool {
	has := func(scope protocol.Scope) bool {
		_, found := slices.BinarySearch(scopes, scope)
		return found
	}
	return len(scopes) > 0 && (has(protocol.Everything) || has(ScopeOf(key)) || has(TableOf(key)))
}

// Scopes returns those that this engine has found to be contested. The caller must not change them.
func (k *Keys) Scopes(now time.Time) []protocol.Scope {
	const reviewEvery = 50 * time.Millisecond // a review walks every recent conflict
	if k.changed || now.Sub(k.reviewed) >= reviewEvery {
		maps.DeleteFunc(k.conflicts, func(_ string, h *heat) bool { return now.After(h.until) })
		maps.DeleteFunc(k.insisted, func(_ protocol.Scope, until time.Time) bool { return now.After(until) })
		k.own, k.changed, k.reviewed = k.review(), false, now
	}
	return k.own
}

func (k *Keys) review() []protocol.Scope {
	hot, warm := map[protocol.Scope][]protocol.Scope{}, map[protocol.Scope]int{} // by table
	for key, h := range k.conflicts {
		if table := TableOf(key); h.conflicts >= hotAfter {
			hot[table] = append(hot[table], ScopeOf(key))
		} else {
			warm[table]++
		}
	}
	scopes := slices.Collect(maps.Keys(k.insisted))
	for table, keys := range hot {
		if len(keys) > mostKeys || len(keys) >= wideAfter && warm[table] >= wideAfter {
			scopes = append(scopes, table)
		} else {
			scopes = append(scopes, keys...)
		}
	}
	return protocol.Pool(scopes)
}
