package rule

import (
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// valuesIn returns what a pattern's variables are in key.
func valuesIn(t *testing.T, source, key string) (values []string, ok bool) {
	t.Helper()
	p, err := ParsePattern(source)
	if err != nil {
		t.Fatalf("%q: %v", source, err)
	}
	rest, ok := strings.CutPrefix(key, p.Prefix)
	if !ok {
		return nil, false
	}
	return p.Match(rest, nil)
}

func TestPatternsMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, key string
		want         []string
	}{
		{"x", "x", nil},
		{"{all}", "a/b", []string{"a/b"}},
		{"color/{v}", "color/1/2", []string{"1/2"}},
		{"{a}/{b}", "1/2/3", []string{"1", "2/3"}},
		{"{a}/{b}", "//2", []string{"/", "2"}},
		{"a/{id}/z", "a/1/z/z", []string{"1/z"}},
		{"{{{größe_1}}}", "{7}", []string{"7"}},
		{"{{a}}}}", "{a}}", nil},
	} {
		if got, ok := valuesIn(t, c.pattern, c.key); !ok || !slices.Equal(got, c.want) {
			t.Errorf("%q on %q gives %q, %v; want %q", c.pattern, c.key, got, ok, c.want)
		}
	}
}

func TestPatternsMiss(t *testing.T) {
	for pattern, keys := range map[string][]string{
		"x":        {"", "X", "xy"},
		"a/{id}":   {"a", "a/", "b/1"},
		"a/{id}/z": {"a//z", "a/z", "a/1", "a/1/zz"},
		"{a}/{b}":  {"1", "1/", "/2"},
	} {
		for _, key := range keys {
			if got, ok := valuesIn(t, pattern, key); ok {
				t.Errorf("%q matches %q, with %q", pattern, key, got)
			}
		}
	}
}

func TestBadPatterns(t *testing.T) {
	for cause, sources := range map[string][]string{
		"a key has from 1": {"", strings.Repeat("k", wire.MaxKeyBytes+1)},
		"a brace must":     {"{", "}", "{}", "{a", "a}", "}a}", "{a b}", "{a{b}}", "{a}}"},
		"appears twice":    {"{a}/{a}"},
		"text between":     {"{a}{b}"},
	} {
		for _, source := range sources {
			if _, err := ParsePattern(source); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("%.20q gives %v, want %q", source, err, cause)
			}
		}
	}
}

// shortKey draws on two letters, so that near misses are common.
func shortKey(rng *rand.Rand, least, most int) string {
	key := make([]byte, least+rng.IntN(most-least+1))
	for i := range key {
		key[i] = "a/"[rng.IntN(2)]
	}
	return string(key)
}

func TestPatternsAgreeWithRegularExpressions(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	for range 500 {
		source := shortKey(rng, 0, 2)
		for _, name := range []string{"{x}", "{y}"}[:rng.IntN(3)] {
			source += name + shortKey(rng, 1, 2)
		}
		source += "{z}" + shortKey(rng, 0, 2)
		twin := regexp.MustCompile("^" + regexp.MustCompile(`\{.\}`).ReplaceAllString(source, "(.+?)") + "$")
		for range 100 {
			key := shortKey(rng, 0, 12)
			got, ok := valuesIn(t, source, key)
			if want := twin.FindStringSubmatch(key); ok != (want != nil) || ok && !slices.Equal(got, want[1:]) {
				t.Fatalf("%q on %q gives %q, %v; %v gives %q", source, key, got, ok, twin, want)
			}
		}
	}
}

func TestTrieFindsEveryPrefix(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 0))
	for range 1000 {
		key := shortKey(rng, 0, 5)
		var index Trie[string]
		var got, want []string
		for range 10 {
			prefix := shortKey(rng, 0, 4)
			index.Insert(prefix, prefix)
			if rest, ok := strings.CutPrefix(key, prefix); ok {
				want = append(want, prefix+"|"+rest)
			}
		}
		index.Along(key, func(prefix, rest string) { got = append(got, prefix+"|"+rest) })
		slices.Sort(got)
		slices.Sort(want)
		if !slices.Equal(got, want) {
			t.Fatalf("along %q are %q, want %q", key, got, want)
		}
	}
}
