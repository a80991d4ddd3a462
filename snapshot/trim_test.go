package snapshot

import (
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestARestartReplaysOnlyTheEndOfTheLog(t *testing.T) {
	dir, replayed := t.TempDir(), 0
	s := open(t, dir, Options{})
	s.Undo(undo(5000)) // long before the place where replay begins
	for i := range hlc.Time(2000) {
		commit(t, s, 1+i, strings.Repeat("x", 1000), "filler")
	}
	commit(t, s, 3000, "final", "k")
	must(t, s.Write(task(3001, "open", "k")))
	must(t, s.Close())

	s = open(t, dir, Options{OnChange: func(string, retrolog.Version, bool) { replayed++ }})
	if replayed > 200 {
		t.Errorf("%d of 2002 writes were replayed", replayed)
	}
	must(t, s.Write(task(5000, "undone before it came", "k")))
	expect(t, s, "k", "[open]")
	s.Undo(undo(3001))
	expect(t, s, "k", "[final]")
}
