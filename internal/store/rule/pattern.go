package rule

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// A Pattern is prefix, then each variable followed by its separator.
type Pattern struct {
	Prefix     string
	Vars, seps []string // only the last separator may be empty
}

// ParsePattern reads a Term.Key.
func ParsePattern(source string) (p Pattern, err error) {
	if source == "" || len(source) > wire.MaxKeyBytes {
		return p, fmt.Errorf("a key has from 1 to %d bytes", wire.MaxKeyBytes)
	}
	plain := &p.Prefix
	for rest := source; rest != ""; {
		switch brace := strings.IndexAny(rest, "{}"); {
		case brace < 0:
			*plain, rest = *plain+rest, ""
		case brace > 0:
			*plain, rest = *plain+rest[:brace], rest[brace:]
		case strings.HasPrefix(rest, "{{"), strings.HasPrefix(rest, "}}"):
			*plain, rest = *plain+rest[:1], rest[2:]
		default:
			name, after, closed := strings.Cut(rest[1:], "}")
			switch {
			case rest[0] == '}' || !closed || name == "" || strings.ContainsFunc(name, notInName):
				return p, errors.New("a brace must enclose a variable's name, or be doubled")
			case slices.Contains(p.Vars, name):
				return p, fmt.Errorf("the variable %s appears twice", text.Quote(name))
			case len(p.Vars) > 0 && *plain == "":
				return p, errors.New("two variables need some text between them")
			}
			p.Vars, p.seps = append(p.Vars, name), append(p.seps, "")
			plain, rest = &p.seps[len(p.seps)-1], after
		}
	}
	return p, nil
}

func notInName(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_' }

// Match appends the variables' values to values, if what follows the prefix in a
// key fits the pattern.
func (p *Pattern) Match(rest string, values []string) (_ []string, ok bool) {
	for i, sep := range p.seps {
		if rest == "" {
			return nil, false
		}
		end := len(rest) - len(sep)
		if i < len(p.seps)-1 {
			end = strings.Index(rest[1:], sep) + 1
		}
		if end < 1 || !strings.HasPrefix(rest[end:], sep) {
			return nil, false
		}
		values, rest = append(values, rest[:end]), rest[end+len(sep):]
	}
	return values, rest == ""
}

// A Trie finds, in one walk along a key, the patterns whose prefix it has. Most keys
// leave it at their first byte.
type Trie[T any] struct {
	items    []T
	branches []byte
	children []*Trie[T]
}

// Insert files item under prefix.
func (t *Trie[T]) Insert(prefix string, item T) {
	for i := range len(prefix) {
		j := slices.Index(t.branches, prefix[i])
		if j < 0 {
			j, t.branches, t.children = len(t.branches), append(t.branches, prefix[i]), append(t.children, &Trie[T]{})
		}
		t = t.children[j]
	}
	t.items = append(t.items, item)
}

// Along calls visit with each item whose prefix key has, and the rest of key.
func (t *Trie[T]) Along(key string, visit func(item T, rest string)) {
	for {
		for _, item := range t.items {
			visit(item, key)
		}
		if key == "" {
			return
		}
		j := slices.Index(t.branches, key[0])
		if j < 0 {
			return
		}
		t, key = t.children[j], key[1:]
	}
}
