package retrolog

import (
	"errors"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

func second(n int) hlc.Time { return hlc.Time(n) * hlc.Time(time.Second) }

// writeEachSecond logs a write, stamped as it arrives, at the seconds 1 to n.
func writeEachSecond(l *Log, n int, tentative bool) {
	for i := 1; i <= n; i++ {
		v := Version{Stamp: stamp(second(i), 1), Value: make([]byte, 100)}
		l.Append(Entry{second(i), &Write{Tentative: tentative, Changes: []Change{{Key: "k", Version: v}}}})
	}
}

// trimmedTo trims l and returns the second of the oldest write left.
func trimmedTo(t *testing.T, l *Log) (oldest int) {
	t.Helper()
	must(t, l.Sync())
	must(t, l.Trim(func() error { return nil }))
	must(t, l.Scan(1, l.Extent().Last, func(_ uint64, e Entry) error {
		if _, ok := e.Event.(*Write); ok && oldest == 0 {
			oldest = int(e.At / second(1))
		}
		return nil
	}))
	return oldest
}

func TestTheWindowIsTrimmedByAge(t *testing.T) {
	dir, opts := t.TempDir(), Options{Window: 30 * time.Second}
	l, _ := open(t, dir, opts)
	writeEachSecond(l, 100, false)
	if got := trimmedTo(t, l); got != 71 {
		t.Errorf("the oldest write is from second %d, want 71", got)
	}
	want := l.Extent()
	if start := (Position{stamp(second(70), 1), second(70)}); want.Start != start {
		t.Errorf("the window starts at %v, want %v", want.Start, start)
	}

	must(t, l.Close())
	if l, replayed := open(t, dir, opts); l.Extent() != want || len(replayed) != 30 {
		t.Errorf("reopened with %d entries and %+v, want 30 and %+v", len(replayed), l.Extent(), want)
	}
}

func TestTheWindowIsTrimmedBySize(t *testing.T) {
	const limit = 8000
	l, _ := open(t, t.TempDir(), Options{Window: time.Hour, MaxBytes: limit})
	writeEachSecond(l, 200, false)
	oldest := trimmedTo(t, l)
	if got := l.Extent().Bytes; got < limit*9/10 || got > limit*101/100 {
		t.Errorf("%d bytes are left, want about %d", got, limit)
	}
	if got := l.Extent().Start.At; got != second(oldest-1) {
		t.Errorf("the window starts at %v, but the oldest write is from second %d", got, oldest)
	}
}

func TestAgeCountsFromTheLastWrite(t *testing.T) {
	l, _ := open(t, t.TempDir(), Options{Window: 30 * time.Second})
	writeEachSecond(l, 20, false)
	l.Append(Entry{second(86400), &Mark{Horizon: hlc.EndOf(second(86400))}})
	if got := trimmedTo(t, l); got != 1 {
		t.Errorf("after an idle day the oldest write is from second %d, want 1", got)
	}
}

func TestTheWindowIsNeverTrimmedPastTheHorizon(t *testing.T) {
	l, _ := open(t, t.TempDir(), Options{Window: time.Second, MaxBytes: 1})
	writeEachSecond(l, 100, true)
	if got := trimmedTo(t, l); got != 1 {
		t.Fatalf("with no horizon the oldest write is from second %d, want 1", got)
	}
	l.Append(Entry{second(101), &Mark{Horizon: hlc.EndOf(second(40))}})
	if got := trimmedTo(t, l); got < 1 || got > 41 {
		t.Fatalf("with the horizon at second 40 the oldest write is from second %d", got)
	}
	l.Append(Entry{second(102), &Mark{Horizon: hlc.EndOf(second(100))}})
	if got := trimmedTo(t, l); got != 0 {
		t.Errorf("all writes are final and over the limit, but that of second %d is left", got)
	}
}

func TestNothingIsTrimmedUnlessSaved(t *testing.T) {
	l, _ := open(t, t.TempDir(), Options{Window: time.Second})
	writeEachSecond(l, 10, false)
	want, full := l.Extent(), errors.New("the disk is full")
	if err := l.Trim(func() error { return full }); !errors.Is(err, full) || l.Extent() != want {
		t.Errorf("got %v and %+v, want %v and %+v", err, l.Extent(), full, want)
	}
}

// The log cannot show a trimmed write, so it cannot show the time before its undo.
func TestTheWindowStartsAfterTheUndoOfATrimmedWrite(t *testing.T) {
	l, _ := open(t, t.TempDir(), Options{MaxBytes: 1})
	writeEachSecond(l, 1, true)
	l.Append(Entry{second(2), &Undo{Stamps: []hlc.Stamp{stamp(second(1), 1)}}})
	l.Append(Entry{second(3), &Mark{Horizon: hlc.EndOf(second(1))}})
	if oldest, start := trimmedTo(t, l), l.Extent().Start.At; oldest != 0 || start < second(2) {
		t.Errorf("the oldest write is from second %d, and the window starts at %v", oldest, start)
	}
}
