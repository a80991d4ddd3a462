package contention

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

func at(ms int) time.Time { return time.Unix(1, 0).Add(time.Duration(ms) * time.Millisecond) }

// conflicts gives so many conflicts to each of the keys that format makes of the numbers below keys.
func conflicts(k *Keys, format string, keys, each int, until time.Time) {
	for i := range keys * each {
		k.Conflict(fmt.Sprintf(format, i%keys), until)
	}
}

func TestWhichKeysAreContested(t *testing.T) {
	type group struct {
		format     string
		keys, each int
	}
	for _, c := range []struct {
		name            string
		groups          []group
		scopes          int
		contested, free string
	}{
		{"two conflicts are bad luck", []group{{"t/%d", 1, 2}}, 0, "", "t/0"},
		{"three make a key hot", []group{{"t/%d", 1, 3}}, 1, "t/0", "t/1"},
		{"warm keys alone count for nothing", []group{{"t/%d", 100, 1}}, 0, "", "t/0"},
		{"eight hot and eight warm keys widen", []group{{"t/%d", 8, 3}, {"t/w%d", 8, 1}}, 1, "t/other", "u/0"},
		{"seven hot keys do not", []group{{"t/%d", 7, 3}, {"t/w%d", 8, 1}}, 7, "t/6", "t/w0"},
		{"seven warm keys do not", []group{{"t/%d", 8, 3}, {"t/w%d", 7, 1}}, 8, "t/7", "t/w0"},
		{"warm keys of another table do not", []group{{"t/%d", 8, 3}, {"u/%d", 8, 1}}, 8, "t/7", "t/other"},
		{"64 hot keys are listed", []group{{"t/%d", 64, 3}}, 64, "t/63", "t/other"},
		{"65 give way to their table", []group{{"t/%d", 65, 3}}, 1, "t/other", "u/0"},
		{"a message has room for so many scopes", []group{{"%d/k", protocol.MaxScopes, 3}}, protocol.MaxScopes, "0/k", "other"},
		{"one more makes all keys contested", []group{{"%d/k", protocol.MaxScopes + 1, 3}}, 1, "other", ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			var k Keys
			for _, g := range c.groups {
				conflicts(&k, g.format, g.keys, g.each, at(100))
			}
			if scopes := k.Scopes(at(0)); len(scopes) != c.scopes || !slices.IsSorted(scopes) || k.Any() != (c.scopes > 0) {
				t.Errorf("the scopes are %v and Any is %t, want %d in order", scopes, k.Any(), c.scopes)
			}
			if c.contested != "" && !k.Has(c.contested) {
				t.Errorf("%s is not contested", c.contested)
			}
			if c.free != "" && k.Has(c.free) {
				t.Errorf("%s is contested", c.free)
			}
		})
	}
}

// expect checks which of a few keys are contested at a time.
func expect(t *testing.T, k *Keys, ms int, want ...string) {
	t.Helper()
	k.Scopes(at(ms))
	got := slices.DeleteFunc([]string{"t/0", "t/other", "u/0"}, func(key string) bool { return !k.Has(key) })
	if !slices.Equal(got, want) {
		t.Errorf("at %d ms %q are contested, want %q", ms, got, want)
	}
}

func TestTableNarrowsAgainAndCools(t *testing.T) {
	var k Keys
	conflicts(&k, "t/%d", 8, 3, at(200))
	conflicts(&k, "t/w%d", 8, 1, at(100))
	expect(t, &k, 100, "t/0", "t/other")
	expect(t, &k, 150, "t/0")
	k.Conflict("t/0", at(400)) // one more conflict keeps a hot key hot
	expect(t, &k, 300, "t/0")
	expect(t, &k, 450)
	if len(k.conflicts) != 0 {
		t.Errorf("%d conflicts are still remembered", len(k.conflicts))
	}
	k.Conflict("t/0", at(600)) // the count has begun again
	expect(t, &k, 500)
}

func TestHotKeyShowsAtOnceAndCoolsAtTheNextReview(t *testing.T) {
	var k Keys
	expect(t, &k, 0)
	conflicts(&k, "t/%d", 1, 3, at(10))
	expect(t, &k, 1, "t/0")
	expect(t, &k, 50, "t/0")
	expect(t, &k, 51)
}

func TestInsist(t *testing.T) {
	var k Keys
	expect(t, &k, 0)
	k.Insist(ScopeOf("t/0"), at(300))
	k.Insist(ScopeOf("t/0"), at(5)) // does not shorten the first
	expect(t, &k, 1, "t/0")
	k.Insist(TableOf("t/0"), at(200))
	expect(t, &k, 2, "t/0", "t/other")
	k.Insist(protocol.Everything, at(100))
	expect(t, &k, 3, "t/0", "t/other", "u/0")
	expect(t, &k, 150, "t/0", "t/other")
	expect(t, &k, 250, "t/0")
	expect(t, &k, 350)
}

// Engines that repeated what they heard would keep each other's keys contested for ever.
func TestHeardScopesAreContestedButNotBid(t *testing.T) {
	var k Keys
	k.Hear([]protocol.Scope{ScopeOf("u/0")})
	expect(t, &k, 0, "u/0")
	if scopes := k.Scopes(at(100)); len(scopes) != 0 {
		t.Errorf("the engine bids %v", scopes)
	}
	k.Hear(nil)
	expect(t, &k, 101)
}

func TestTableOf(t *testing.T) {
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{"user/1", "user/Ab9", true},
		{"user:1", "user:2", true},
		{"x", "y", true},
		{"user/1", "item/1", false},
		{"user/1/name", "user/2/name", false},
	} {
		if got := TableOf(c.a) == TableOf(c.b); got != c.same {
			t.Errorf("%s and %s share a table: %t", c.a, c.b, got)
		}
	}
}
