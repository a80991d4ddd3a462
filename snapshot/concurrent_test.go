package snapshot

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// Pebble takes an ingested file before the record of how far it has got, and a view may
// be made between the two.
func TestAPatchCoversWhatPebbleHasAheadOfItsRecord(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	commit(t, s, 1, "final", "a")
	must(t, s.Sync())
	moment, applied, ahead := s.Now(), s.logged(), task(2, "open", "b")
	must(t, s.Write(ahead))
	must(t, s.log.Sync())
	must(t, s.db.ingest([]row{{"b", retrolog.Versions{ahead.Changes[0].Version}}}))

	must(t, s.patchDatabase(s.db, present.bound(applied), moment.bound(applied)))
	if got, err := get(s.db, "b"); err != nil || len(got) > 0 {
		t.Errorf("b is %s, %v; want it absent", show(got), err)
	}
}

// shows returns an error unless every one of keys has the value n in v.
func shows(v *View, n hlc.Time) error {
	var seen []string
	err := v.Scan(keys[0], func(key string, versions retrolog.Versions) bool {
		if show(versions) == fmt.Sprintf("[%d]", n) {
			seen = append(seen, key)
		}
		return true
	})
	if err == nil && !slices.Equal(seen, keys) {
		err = fmt.Errorf("only %v show task %d", seen, n)
	}
	return err
}

// Task n writes n to every key. The odd ones are undone, and the even ones commit.
func TestSnapshotsAndSwapsAmongWriters(t *testing.T) {
	const rounds, repeats = 12, 20
	s := open(t, t.TempDir(), Options{IngestKeys: 2, CacheBytes: 1, KeepPeriodic: 1})
	commit(t, s, 2, "2", keys...)
	first, err := s.View(s.Now())
	must(t, err)
	name := func(n hlc.Time) string { return fmt.Sprint("at", int64(n)) }

	for round := range hlc.Time(rounds) {
		var users sync.WaitGroup
		start := func(times int, f func(i int) error) {
			users.Go(func() {
				for i := range times {
					if err := f(i); err != nil {
						t.Error(err)
					}
				}
			})
		}
		n := 2 + 2*round
		start(repeats, func(int) error { return shows(first, 2) })
		start(repeats, func(int) error {
			m := s.Now()
			v, err := s.View(m)
			if err != nil {
				return err
			}
			return errors.Join(shows(v, m.Horizon.Time), v.Close())
		})
		start(repeats, func(i int) error {
			return errors.Join(s.Write(plainWrite(1, "plain", fmt.Sprint("P", i, name(n)))), s.Sync())
		})
		start(1, func(int) error { // drops the snapshot that the swap may start from
			if err := s.Keep(Kept{Name: name(n), Moment: Moment{At: at(n), Horizon: at(n)}, Periodic: true}); err != nil {
				return err
			}
			v, err := s.Open(name(n))
			if err != nil {
				return err
			}
			return errors.Join(shows(v, n), v.Close())
		})
		start(1, func(int) error {
			err := errors.Join(s.Write(task(n+1, "doomed", keys...)), s.Sync())
			if round%3 == 2 {
				s.Undo(undo(n + 1))
			} else {
				s.UndoBySwap(undo(n+1), []string{"", name(n - 2)}[round%3])
			}
			err = errors.Join(err, s.Write(task(n+2, fmt.Sprint(int64(n+2)), keys...)), s.Sync())
			s.Advance(retrolog.Mark{Horizon: at(n + 2)})
			return err
		})
		users.Wait()
	}
	if got, want := len(list(t, s, "")), len(keys)+rounds*repeats; got != want {
		t.Errorf("the store has %d keys, want %d", got, want)
	}
}
