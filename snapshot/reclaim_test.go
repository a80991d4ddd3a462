package snapshot

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func deletion(t hlc.Time, keys ...string) retrolog.Write {
	w := plainWrite(t, "", keys...)
	for i := range w.Changes {
		w.Changes[i].Version.Value = nil
	}
	return w
}

// reclaim reclaims all that it can up to t, but for the key "spared".
func reclaim(t *testing.T, s *Store, floor hlc.Time) {
	t.Helper()
	must(t, s.Sync())
	for more := true; more; {
		var err error
		more, err = s.Reclaim(hlc.EndOf(floor), Expiry{Tombstones: endOfTime, Clocks: endOfTime}, func(key string) bool { return key == "spared" })
		must(t, err)
	}
}

func expectExpired(t *testing.T, s *Store, want hlc.Stamp) {
	t.Helper()
	must(t, s.Sync())
	if got, err := s.Expired(Expiry{Tombstones: endOfTime, Clocks: endOfTime}); err != nil || got != want {
		t.Fatalf("what has expired needs the floor %v, %v; want %v", got, err, want)
	}
}

func TestOnlyFinalTombstonesUpToTheFloorAreReclaimed(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	must(t, s.Write(plainWrite(1, "old", "gone", "back", "open", "late", "spared")))
	must(t, s.Write(deletion(2, "gone", "back", "open", "spared")))
	expectExpired(t, s, at(2))
	must(t, s.Write(plainWrite(3, "new", "back")))
	must(t, s.Write(deletion(9, "late")))
	must(t, s.Write(task(10, "undone", "open")))
	reclaim(t, s, 5)
	expectAll(t, s, "back=[new] late=[deleted] open=[undone] spared=[deleted]")
	expect(t, s, "gone", "[]")

	view, err := s.View(Moment{At: at(1)})
	must(t, err)
	expectAll(t, view, "back=[old] gone=[old] late=[old] open=[old] spared=[old]")
	must(t, view.Close())

	s.Undo(undo(10)) // which uncovers a tombstone
	reclaim(t, s, 9)
	expectExpired(t, s, hlc.Stamp{})
	must(t, s.Close())
	expectAll(t, open(t, dir, Options{}), "back=[new] spared=[deleted]")
}

func TestManyTombstonesAreReclaimedInSteps(t *testing.T) {
	s := open(t, t.TempDir(), Options{CacheBytes: 1})
	for i := range 3 * reclaimStep {
		must(t, s.Write(deletion(hlc.Time(1+i/100), fmt.Sprint(i))))
	}
	reclaim(t, s, 1000)
	expectAll(t, s, "")
}

func TestAShortenedClockStillReplacesJustWhatItDid(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	var writes []retrolog.Write
	put := func(writer int, seen retrolog.Versions) {
		v := retrolog.Version{Stamp: hlc.Stamp{Time: hlc.Time(writer), Origin: hlc.Origin(writer)}, Clock: seen.Seen(), Value: fmt.Append(nil, writer)}
		writes = append(writes, retrolog.Write{Changes: []retrolog.Change{{Key: "k", Version: v}}})
		must(t, s.Write(writes[len(writes)-1]))
	}
	for writer := 1; writer <= 100; writer++ {
		versions, err := s.Final("k")
		must(t, err)
		put(writer, versions)
	}
	reclaim(t, s, 100)
	if versions, _ := s.Final("k"); len(versions[0].Clock.Latest) > 0 {
		t.Errorf("the clock still names %d writers", len(versions[0].Clock.Latest))
	}
	for _, w := range writes {
		must(t, s.Write(w))
	}
	put(101, nil)
	expect(t, s, "k", "[101 100]")
}

func TestSweepDropsUnwantedKeysAndQueuesOldTombstones(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	must(t, s.db.ingest([]row{{"kept/old", retrolog.Versions{{Stamp: at(1)}}}})) // as an earlier release left it
	must(t, s.Close())
	s = open(t, dir, Options{})
	must(t, s.Write(plainWrite(2, "v", "kept/a", "other/a", "other/b")))
	must(t, s.Write(task(3, "open", "other/b")))
	keeps := func(key string) bool { return strings.HasPrefix(key, "kept/") }
	if _, done, err := s.Sweep("", keeps); done || err != nil {
		t.Fatalf("with an open write in the way, done is %t, %v", done, err)
	}
	s.Undo(undo(3))
	if _, done, err := s.Sweep("", keeps); !done || err != nil {
		t.Fatalf("done is %t, %v", done, err)
	}
	must(t, s.Abandon())
	s = open(t, dir, Options{})
	expectAll(t, s, "kept/a=[v] kept/old=[deleted]")
	expectExpired(t, s, at(1))
}

func TestFindFinalSeesUnderAnOpenWrite(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	must(t, s.Write(plainWrite(10, "old", "a", "b", "c", "d")))
	must(t, s.Write(task(20, "open", "c")))
	found, next, err := s.FindFinal("b", "d", func(_ string, v retrolog.Version) bool { return v.Stamp.Time <= 10 })
	if err != nil || next != "" || len(found) != 2 || found[0].Key != "b" || found[1].Key != "c" {
		t.Errorf("FindFinal gives %v, %q, %v", found, next, err)
	}
}

func TestATombstoneStaysBesideAWriteThatWasConcurrent(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	must(t, s.Write(deletion(2, "soon", "long after")))
	for key, when := range map[string]hlc.Time{"soon": 3, "long after": 50} {
		blind := retrolog.Version{Stamp: hlc.Stamp{Time: when, Origin: 2}, Value: []byte("new")}
		must(t, s.Write(retrolog.Write{Changes: []retrolog.Change{{Key: key, Version: blind}}}))
	}
	must(t, s.Sync())
	_, err := s.Reclaim(at(5), Expiry{Tombstones: at(5), Apart: 10}, func(string) bool { return false })
	must(t, err)
	expectAll(t, s, "long after=[new] soon=[new deleted]")
}
