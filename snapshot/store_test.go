package snapshot

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string, opts Options) *Store {
	t.Helper()
	opts.Log.NoSync = true
	s, err := Open(dir, opts)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func show(versions retrolog.Versions) string {
	values := make([]string, len(versions))
	for i, v := range versions {
		if values[i] = string(v.Value); v.Deleted() {
			values[i] = "deleted"
		}
	}
	return fmt.Sprint(values)
}

func at(t hlc.Time) hlc.Stamp { return hlc.Stamp{Time: t, Origin: 1} }

// task returns a task's write of value to each of keys.
func task(t hlc.Time, value string, keys ...string) retrolog.Write {
	w := retrolog.Write{Tentative: true}
	v := retrolog.Version{Stamp: at(t), Clock: retrolog.VectorClock{Floor: at(t)}, Value: []byte(value)}
	for _, key := range keys {
		w.Changes = append(w.Changes, retrolog.Change{Key: key, Version: v})
	}
	return w
}

func undo(t hlc.Time) retrolog.Undo { return retrolog.Undo{Stamps: []hlc.Stamp{at(t)}} }

func expect(t *testing.T, s *Store, key, want string) {
	t.Helper()
	if got, _, err := s.Get(key); err != nil || show(got) != want {
		t.Fatalf("%s is %s, %v; want %s", key, show(got), err, want)
	}
}

func TestAWriteThatLostOnArrivalWinsAfterTheUndo(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	must(t, s.Write(task(2, "winner", "k")))
	must(t, s.Write(task(1, "loser", "k")))
	expect(t, s, "k", "[winner]")
	s.Undo(undo(2))
	expect(t, s, "k", "[loser]")
	s.Undo(undo(1))
	expect(t, s, "k", "[]")
}

func TestAnUndoOvertakesItsWriteAndOutlivesARestart(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	s.Undo(undo(1))
	must(t, s.Close())

	s = open(t, dir, Options{})
	must(t, s.Write(task(1, "late", "k")))
	expect(t, s, "k", "[]")
}

func TestOpenWritesCanBeUndoneAfterACrash(t *testing.T) {
	for name, ingestKeys := range map[string]int{"batch": 3, "ingest": 2} {
		t.Run(name, func(t *testing.T) {
			dir, opts := t.TempDir(), Options{IngestKeys: ingestKeys}
			s := open(t, dir, opts)
			must(t, s.Write(task(1, "final", "a")))
			must(t, s.Write(task(2, "open", "a", "b")))
			s.Advance(retrolog.Mark{Horizon: at(1)})
			must(t, s.Sync())
			must(t, s.Write(task(3, "unsynced", "a")))
			must(t, s.release())

			s = open(t, dir, opts)
			expect(t, s, "a", "[open]")
			got := s.Undo(retrolog.Undo{Stamps: []hlc.Stamp{at(1), at(2), at(3)}})
			if want := (Swap{Stamps: []hlc.Stamp{at(2)}, Keys: got.Keys, Method: Method(name)}); len(got.Keys) != 2 || !reflect.DeepEqual(got, want) {
				t.Errorf("got %+v, want %+v", got, want)
			}
			must(t, s.Sync())
			must(t, s.release())

			s = open(t, dir, opts)
			expect(t, s, "a", "[final]")
			expect(t, s, "b", "[]")
		})
	}
}

// What a trimmed write replaced is known only to the clock that absorbed it, and
// that clock is in the Base of the key's next write.
func TestReplayKeepsWhatATrimmedWriteReplaced(t *testing.T) {
	plain := func(t hlc.Time, origin hlc.Origin, value string, read ...hlc.Stamp) retrolog.Write {
		v := retrolog.Version{Stamp: hlc.Stamp{Time: t, Origin: origin}, Clock: retrolog.VectorClock{Latest: read}, Value: []byte(value)}
		return retrolog.Write{Changes: []retrolog.Change{{Key: "k", Version: v}}}
	}
	var now hlc.Time
	dir := t.TempDir()
	opts := Options{Now: func() time.Time { return now.Wall() }, Log: retrolog.Options{Window: time.Minute}}
	s := open(t, dir, opts)
	later := func(d time.Duration, w retrolog.Write) {
		now = now.Add(d)
		must(t, s.Write(w))
	}
	later(time.Minute, task(2, "trimmed", "k"))
	later(0, task(3, "holds the cut here", "other"))
	later(10*time.Second, plain(4, 7, "heir", at(2)))
	s.Advance(retrolog.Mark{Horizon: at(2)})
	later(10*time.Second, task(5, "starts the window", "other"))
	s.Advance(retrolog.Mark{Horizon: at(5)})
	later(2*time.Minute, task(6, "ends the window", "other"))
	must(t, s.Trim())
	if s.log.Extent().Start.At == 0 {
		t.Fatal("nothing was trimmed")
	}
	later(0, task(7, "undone", "k"))
	must(t, s.Close())

	s = open(t, dir, opts)
	s.Undo(undo(7))
	later(0, plain(1, 8, "replaced long ago"))
	expect(t, s, "k", "[heir]")
}

func TestAWriteFromAWrongClockIsRefusedWhole(t *testing.T) {
	s := open(t, t.TempDir(), Options{Now: hlc.Time(0).Wall})
	w := task(1, "fine", "a")
	w.Changes = append(w.Changes, task(hlc.Time(time.Hour), "early", "b").Changes...)
	if err := s.Write(w); !errors.Is(err, hlc.ErrTooFarAhead) {
		t.Errorf("got %v, want ErrTooFarAhead", err)
	}
	expect(t, s, "a", "[]")
}

func TestALostLogIsReported(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	must(t, s.Write(task(1, "open", "k")))
	must(t, s.Close())
	must(t, os.RemoveAll(filepath.Join(dir, logDir)))
	if _, err := Open(dir, s.opts); !errors.Is(err, retrolog.ErrCorrupt) {
		t.Errorf("got %v, want ErrCorrupt", err)
	}
}

func TestAClosedStoreSaysSo(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	must(t, s.Close())
	_, _, err := s.Get("k")
	for call, err := range map[string]error{"Get": err, "Write": s.Write(task(1, "", "k")), "Sync": s.Sync(), "Scan": s.Scan("", nil)} {
		if !errors.Is(err, ErrClosed) {
			t.Errorf("%s: got %v, want ErrClosed", call, err)
		}
	}
}
