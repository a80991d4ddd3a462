package snapshot

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func expectKept(t *testing.T, s *Store, want ...string) {
	t.Helper()
	kept, err := s.Kept()
	must(t, err)
	var got []string
	for _, k := range kept {
		got = append(got, k.Name)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the snapshots are %q, want %q", got, want)
	}
}

func TestKeptSnapshotsShareTheirTables(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	// Pebble rewrites tables whose keys overlap. Every batch has the applied index, and
	// an ingested file does not.
	must(t, s.db.ingest([]row{{"k", retrolog.Versions{{Stamp: at(1), Value: []byte("v")}}}}))
	tables, err := filepath.Glob(filepath.Join(s.db.dir, "*.sst"))
	if err != nil || len(tables) != 1 {
		t.Fatalf("the tables are %q, %v; want one", tables, err)
	}
	live, err := os.Stat(tables[0])
	must(t, err)
	for _, name := range []string{"first", "second"} {
		must(t, s.Keep(Kept{Name: name, Moment: Moment{At: at(1)}}))
		kept, err := os.Stat(filepath.Join(s.keptDir(name), live.Name()))
		if must(t, err); !os.SameFile(live, kept) {
			t.Errorf("%s has its own copy of %s", name, live.Name())
		}
	}
}

func TestOnlyTheLatestPeriodicSnapshotsStay(t *testing.T) {
	s := open(t, t.TempDir(), Options{KeepPeriodic: 2})
	must(t, s.Keep(Kept{Name: "named", Moment: s.Now()}))
	for n := range 4 {
		commit(t, s, hlc.Time(n+1), "v", "k")
		must(t, s.Keep(Kept{Name: fmt.Sprint("auto", n), Moment: s.Now(), Periodic: true}))
	}
	expectKept(t, s, "named", "auto2", "auto3")
	if entries, err := os.ReadDir(s.keptDir("")); err != nil || len(entries) != 3 {
		t.Errorf("the folder has %v, %v; want those three", entries, err)
	}
}

func TestBadNames(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	for _, name := range []string{"", ".", "..", "../data", "a/b", `a\b`, "/a", "a b", "a\n", "a\x00", "é", "2026", "-1s", "Latest", unfinished + "a", strings.Repeat("a", 101)} {
		_, openErr := s.Open(name)
		_, rollErr := s.Roll(name, s.Now())
		for call, err := range map[string]error{"Keep": s.Keep(Kept{Name: name}), "Drop": s.Drop(name), "Open": openErr, "Roll": rollErr} {
			if !errors.Is(err, ErrName) {
				t.Errorf("%s(%q): got %v, want ErrName", call, name, err)
			}
		}
	}
	expectKept(t, s)
}

func TestANameHoldsOneMoment(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	k := Kept{Name: "v1.0_a-b", Moment: s.Now()}
	must(t, s.Keep(k))
	commit(t, s, 1, "v", "k")
	must(t, s.Keep(k))
	if err := s.Keep(Kept{Name: k.Name, Moment: s.Now()}); !errors.Is(err, ErrName) {
		t.Errorf("Keep of another moment: got %v, want ErrName", err)
	}
	must(t, s.Drop(k.Name))
	must(t, s.Drop(k.Name))
	if _, err := s.Open(k.Name); !errors.Is(err, ErrName) {
		t.Errorf("Open after Drop: got %v, want ErrName", err)
	}
}

func TestOnlyACommittedStateIsKept(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	must(t, s.Write(task(1, "open", "k")))
	for _, m := range []Moment{{At: at(1), Horizon: at(1)}, {At: at(1), AsSeen: true}} {
		if s.Keep(Kept{Name: "x", Moment: m}) == nil {
			t.Errorf("%+v was kept", m)
		}
	}
	expectKept(t, s)
}

func TestAReadOnlyStoreRefusesChanges(t *testing.T) {
	dir := t.TempDir()
	must(t, open(t, dir, Options{}).Close())
	s := open(t, dir, Options{Log: retrolog.Options{ReadOnly: true}})
	for call, err := range map[string]error{"Write": s.Write(task(1, "v", "k")), "Keep": s.Keep(Kept{Name: "x"}), "Drop": s.Drop("x")} {
		if !errors.Is(err, ErrReadOnly) {
			t.Errorf("%s: got %v, want ErrReadOnly", call, err)
		}
	}
}
