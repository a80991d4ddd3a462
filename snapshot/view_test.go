package snapshot

import (
	"errors"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A moment may be in the window by its stamp, and yet leave out a write that is trimmed.
func TestATrimmedWriteCannotBeLeftOutOrRolledOver(t *testing.T) {
	for name, write := range map[string]retrolog.Write{"task": task(2, "new", "k"), "late": plainWrite(2, "new", "k")} {
		t.Run(name, func(t *testing.T) {
			dir, opts := t.TempDir(), Options{Now: time.Unix(1, 0).UTC, Log: retrolog.Options{MaxBytes: 1}}
			s := open(t, dir, opts)
			commit(t, s, 1, "old", "k")
			kept := Kept{Name: "old", Moment: Moment{At: hlc.EndOf(9), Horizon: at(1)}}
			must(t, s.Keep(kept))
			must(t, s.Write(write))
			s.Advance(retrolog.Mark{Horizon: at(2)})
			must(t, s.Trim())
			must(t, s.Close())

			s = open(t, dir, opts)
			if _, err := s.Roll("old", s.Now()); !errors.Is(err, retrolog.ErrOutsideWindow) {
				t.Errorf("Roll: got %v, want ErrOutsideWindow", err)
			}
			if _, err := s.View(kept.Moment); write.Tentative && !errors.Is(err, retrolog.ErrOutsideWindow) {
				t.Errorf("View: got %v, want ErrOutsideWindow", err)
			}
			s.UndoBySwap(fence(2), "old")
			expectAll(t, s, "k=[new]")
		})
	}
}

func TestAFenceBelowTheHorizonRewritesNoHistory(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	commit(t, s, 2, "final", "k")
	must(t, s.Write(task(3, "open", "k")))
	s.Undo(fence(1))
	v, err := s.View(s.Now())
	must(t, err)
	expectAll(t, v, "k=[final]")
}

func TestAViewComesThroughASwapUnchanged(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	commit(t, s, 2, "early", "a")
	v, err := s.View(s.Now())
	must(t, err)
	must(t, s.Write(plainWrite(1, "late", "b")))
	s.UndoBySwap(fence(2), "")
	expectAll(t, s, "a=[early] b=[late]")
	expectAll(t, v, "a=[early]")
}

func TestAViewDoesNotPassToAnotherSnapshotOfTheSameName(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	commit(t, s, 1, "first", "k")
	must(t, s.Keep(Kept{Name: "x", Moment: s.Now()}))
	v, err := s.Open("x")
	must(t, err)
	commit(t, s, 2, "second", "k")
	must(t, s.Drop("x"))
	must(t, s.Keep(Kept{Name: "x", Moment: s.Now()}))
	if got, err := v.Get("k"); !errors.Is(err, ErrName) {
		t.Errorf("got %s, %v; want ErrName", show(got), err)
	}
}

func TestARepeatedFenceIsNoNews(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	s.Undo(fence(1))
	s.Advance(retrolog.Mark{Horizon: at(2)})
	before := s.Extent()
	if s.Undo(fence(1)); s.Extent() != before {
		t.Error("it was logged again")
	}
}
