package snapshot

import (
	"errors"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/base/delta"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// addition returns a task's delta for key, whose writer saw no final version.
func addition(t hlc.Time, n int64, key string) retrolog.Write {
	d, _ := delta.New(hlc.Stamp{}, delta.Value{}, delta.Steps{}.Then(delta.Add, n))
	w := task(t, string(d), key)
	w.Changes[0].Version.Delta = true
	return w
}

// The log's first delta came while a write that has since been trimmed was open, so its Base lacks that write. The next
// delta's Base has it, but comes before the first is undone.
func TestReplayFoldsOntoATrimmedWrite(t *testing.T) {
	for name, restarts := range map[string]bool{"stays up": false, "restarts": true} {
		t.Run(name, func(t *testing.T) {
			var now hlc.Time
			dir := t.TempDir()
			opts := Options{Now: func() time.Time { return now.Wall() }, Log: retrolog.Options{Window: time.Minute}}
			s := open(t, dir, opts)
			later := func(d time.Duration, w retrolog.Write) {
				now = now.Add(d)
				must(t, s.Write(w))
			}
			later(time.Minute, task(2, "100", "k"))
			later(10*time.Second, addition(4, 10, "k"))
			s.Advance(retrolog.Mark{Horizon: at(2)})
			later(10*time.Second, task(5, "starts the window", "other"))
			later(2*time.Minute, addition(7, 1, "k"))
			s.Undo(undo(4))
			s.Advance(retrolog.Mark{Horizon: at(5)})
			must(t, s.Trim())
			if s.log.Extent().Start.At == 0 {
				t.Fatal("nothing was trimmed")
			}
			if expect(t, s, "k", "[101]"); restarts {
				must(t, s.Close())
				s = open(t, dir, opts)
			}
			s.Advance(retrolog.Mark{Horizon: at(7)})
			expect(t, s, "k", "[101]")
		})
	}
}

// A replica has lost the delta at 4 with the end of its log, and so works out the one at 7 wrongly.
func TestCopyCorrectsTheResultOfADelta(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	must(t, s.Write(addition(7, 1, "k")))
	s.Advance(retrolog.Mark{Horizon: at(7)})
	expect(t, s, "k", "[1]")
	must(t, s.Write(plainWrite(7, "11", "k")))
	must(t, s.Write(task(9, "open", "k")))
	for range 2 {
		view, err := s.View(s.Now())
		must(t, err)
		expectAll(t, view, "k=[11]")
		must(t, errors.Join(view.Close(), s.Close()))
		s = open(t, dir, Options{})
	}
	s.Undo(undo(9))
	expect(t, s, "k", "[11]")
}
