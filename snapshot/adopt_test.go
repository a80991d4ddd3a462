package snapshot

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/retrolog"
)

type visitor = func(string, retrolog.Versions) bool

// rowsOf returns a scan of keys that each have value.
func rowsOf(value string, keys ...string) func(visitor) error {
	return func(visit visitor) error {
		for _, c := range task(1, value, keys...).Changes {
			if !visit(c.Key, retrolog.Versions{c.Version}) {
				break
			}
		}
		return nil
	}
}

func openKept(t *testing.T, s *Store, name string) *View {
	t.Helper()
	v, err := s.Open(name)
	must(t, err)
	return v
}

func expectNoFiles(t *testing.T, s *Store) {
	t.Helper()
	if entries, _ := os.ReadDir(s.keptDir("")); len(entries) > 0 {
		t.Errorf("the folder has %v", entries)
	}
}

func TestAnAdoptedSnapshotShowsItsOwnMomentAndNoOther(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	commit(t, s, 2, "own", "a")
	k := Kept{Name: "x", Moment: Moment{At: at(5), Horizon: at(5)}, Index: 99}
	must(t, s.Adopt(k, rowsOf("theirs", "a", "b")))
	must(t, s.Adopt(k, rowsOf("again", "c")))
	must(t, s.Adopt(Kept{Name: "empty"}, rowsOf("")))
	must(t, s.Abandon())

	s = open(t, dir, Options{})
	expectAll(t, openKept(t, s, "x"), "a=[theirs] b=[theirs]")
	expectAll(t, openKept(t, s, "empty"), "")
	if _, err := s.Roll("x", s.Now()); !errors.Is(err, retrolog.ErrOutsideWindow) {
		t.Errorf("Roll: got %v, want ErrOutsideWindow", err)
	}
}

func TestALargeSnapshotIsAdoptedInPieces(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	keys, value := make([]string, 10), strings.Repeat("v", pieceBytes/4)
	for i := range keys {
		keys[i] = fmt.Sprint(i)
	}
	must(t, s.Adopt(Kept{Name: "x"}, rowsOf(value, keys...)))
	got := list(t, openKept(t, s, "x"), "")
	if len(got) != len(keys) || got[9] != "9=["+value+"]" {
		t.Errorf("got %d keys, want %d", len(got), len(keys))
	}
}

func TestAnAdoptionThatFailsLeavesNothing(t *testing.T) {
	s, cut := open(t, t.TempDir(), Options{}), errors.New("cut off")
	err := s.Adopt(Kept{Name: "x"}, func(visit visitor) error {
		must(t, rowsOf(strings.Repeat("v", pieceBytes), "a")(visit))
		expectKept(t, s)
		return cut
	})
	if !errors.Is(err, cut) {
		t.Errorf("got %v, want %v", err, cut)
	}
	expectNoFiles(t, s)
}

func TestASnapshotRevokedWhileItIsAdoptedIsNotKept(t *testing.T) {
	s, k := open(t, t.TempDir(), Options{}), Kept{Name: "x", ID: 1}
	err := s.Adopt(k, func(visit visitor) error { return errors.Join(rowsOf("v", "a")(visit), s.Revoke(k)) })
	if !errors.Is(err, ErrName) {
		t.Errorf("got %v, want ErrName", err)
	}
	expectNoFiles(t, s)
}

func TestRevokingOutlastsARestartAndSparesASuccessor(t *testing.T) {
	dir := t.TempDir()
	s, first, second := open(t, dir, Options{}), Kept{Name: "x", ID: 1}, Kept{Name: "x", ID: 2}
	must(t, s.Keep(first))
	must(t, s.Revoke(first))
	must(t, s.Abandon())

	s = open(t, dir, Options{})
	if err := s.Keep(first); !errors.Is(err, ErrName) {
		t.Errorf("got %v, want ErrName", err)
	}
	must(t, s.Keep(second))
	must(t, s.Revoke(first))
	expectKept(t, s, "x")
}
