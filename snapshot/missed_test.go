package snapshot

import (
	"errors"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func everyKey(string) bool { return true }

func TestAReplicaThatRecoversWhatItMissedShowsEveryMoment(t *testing.T) {
	dir := t.TempDir()
	peer, away := open(t, t.TempDir(), Options{}), open(t, dir, Options{})
	for _, s := range []*Store{peer, away} {
		commit(t, s, 1, "1", "a", "b")
		must(t, s.Write(task(2, "2", "a")))
		must(t, s.Write(task(3, "undone", "b")))
	}
	peer.Undo(undo(3))
	commit(t, peer, 4, "4", "a", "c")
	must(t, peer.Write(plainWrite(5, "plain", "d")))
	must(t, peer.Write(task(6, "open", "a")))

	away.Undo(fence(1))
	away.Advance(retrolog.Mark{Horizon: at(4)})
	pages := 0
	for stretch := (Stretch{More: true}); stretch.More; pages++ {
		var err error
		stretch, err = peer.Missed(Absence{After: at(1), Through: at(4)}, stretch.Next, 1, everyKey)
		must(t, errors.Join(err, away.Recover(stretch.Committed), away.Write(retrolog.Write{Changes: stretch.Final})))
	}
	if pages < 3 {
		t.Errorf("it came in %d pages", pages)
	}
	must(t, errors.Join(away.Sync(), away.Abandon()))
	away = open(t, dir, Options{})
	for horizon, want := range map[hlc.Time]string{1: "a=[1] b=[1] d=[plain]", 3: "a=[2] b=[1] d=[plain]", 4: "a=[4] b=[1] c=[4] d=[plain]"} {
		view, err := away.View(Moment{At: endOfTime, Horizon: at(horizon)})
		must(t, err)
		expectAll(t, view, want)
	}
}

func TestAnAbsenceFromBeforeTheWindowIsRefused(t *testing.T) {
	now := hlc.Time(0)
	s := open(t, t.TempDir(), Options{Now: func() time.Time { return now.Wall() }, Log: retrolog.Options{Window: time.Second}})
	for range 20 {
		now = now.Add(time.Second)
		commit(t, s, now, "v", "k")
	}
	must(t, s.Trim())
	if _, err := s.Missed(Absence{After: at(1), Through: at(now), Since: now}, 0, 1, everyKey); !errors.Is(err, retrolog.ErrOutsideWindow) {
		t.Errorf("Missed gives %v", err)
	}
	if _, err := s.Finals(1, s.Extent().Last, 1); !errors.Is(err, retrolog.ErrOutsideWindow) {
		t.Errorf("Finals gives %v", err)
	}
}
