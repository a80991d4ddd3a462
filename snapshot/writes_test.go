package snapshot

import (
	"fmt"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A store that is opened read-only after a crash is told the rest, and can log none of it.
func TestWritesHaveTheResultsOfDeltas(t *testing.T) {
	for name, readOnly := range map[string]bool{"logged": false, "not logged": true} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			s := open(t, dir, Options{})
			for _, w := range []retrolog.Write{
				task(1, "100", "k"), addition(5, 3, "k"), addition(2, 10, "k"), addition(4, 1000, "k"), addition(3, 1, "other"), addition(9, 1, "k"),
			} {
				must(t, s.Write(w))
			}
			if readOnly {
				must(t, s.Close())
				s = open(t, dir, Options{Log: retrolog.Options{ReadOnly: true}})
			}
			s.Undo(undo(4))
			s.Advance(retrolog.Mark{Horizon: at(6)})
			writes, err := s.Writes(at(1), s.Now(), func(key string, _ hlc.Stamp) bool { return key == "k" })
			must(t, err)
			got := ""
			for _, w := range writes {
				got += fmt.Sprintf("%d:%s ", w.Stamp.Time, w.Value)
			}
			if want := "2:110 5:113 "; got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		})
	}
}
