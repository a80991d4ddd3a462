package snapshot

import (
	"fmt"
	"testing"

	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestHistoryHasEachVersionAtItsFirstArrival(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	must(t, s.Write(plainWrite(1, "repeated", "k")))
	arrived := s.Extent().End.At
	commit(t, s, 2, "heir", "k")
	must(t, s.Write(plainWrite(1, "repeated", "k")))
	// A restore writes a key's concurrent versions together.
	must(t, s.Write(retrolog.Write{Tentative: true, Changes: append(task(3, "twin", "k").Changes, task(4, "twin", "k").Changes...)}))
	s.Undo(fence(2))

	history, err := s.History("k")
	must(t, err)
	var got string
	for _, r := range history {
		got += fmt.Sprintf("%s %s; ", r.Value, r.Fate)
	}
	if want := "repeated committed; heir committed; twin undone; twin undone; "; got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
	if history[0].Arrived != arrived {
		t.Errorf("the repeated write arrived at %v, want %v", history[0].Arrived, arrived)
	}
}
