package snapshot

import (
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A scanner is a store or a view.
type scanner interface {
	Scan(start string, visit func(string, retrolog.Versions) bool) error
}

func list(t *testing.T, s scanner, start string) (lines []string) {
	t.Helper()
	must(t, s.Scan(start, func(key string, versions retrolog.Versions) bool {
		lines = append(lines, key+"="+show(versions))
		return true
	}))
	return lines
}

func expectAll(t *testing.T, s scanner, want string) {
	t.Helper()
	if got := strings.Join(list(t, s, ""), " "); got != want {
		t.Fatalf("a scan gives %q, want %q", got, want)
	}
}

// plainWrite is like task, but final on arrival.
func plainWrite(t hlc.Time, value string, keys ...string) retrolog.Write {
	return retrolog.Write{Changes: task(t, value, keys...).Changes}
}

// commit writes a task and moves the horizon up to it.
func commit(t *testing.T, s *Store, when hlc.Time, value string, keys ...string) {
	t.Helper()
	must(t, s.Write(task(when, value, keys...)))
	s.Advance(retrolog.Mark{Horizon: at(when)})
}

// fence undoes every task after t.
func fence(t hlc.Time) retrolog.Undo {
	return retrolog.Undo{Fences: []retrolog.Fence{{Last: 1, After: at(t)}}}
}

func getAt(s *Store, key string, stamp hlc.Stamp) (retrolog.Versions, error) {
	past := s.At(stamp)
	defer past.Close()
	return past.Get(key)
}
