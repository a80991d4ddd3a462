package segment

import (
	"errors"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func TestFormatIsStable(t *testing.T) {
	dir := t.TempDir()
	must(t, open(t, dir, oneSegment).Append([][]byte{nil, []byte("123456789")}))
	wantFiles(t, dir, files{
		"SPAN.1.1": "",
		"00000000000000000001": "" +
			"\x14" + "\x01\x00\x00\x00\x00\x00\x00\x00" + "\x00\x00\x00\x00" + "\x00\x00\x00\x00" + "\x5f\xc1\x8e\xbe" +
			"\x1d" + "\x02\x00\x00\x00\x00\x00\x00\x00" + "\x01\x00\x00\x00" + "\x83\x92\x06\xe3" + "\xd0\x1d\x97\x52" + "123456789",
	})
}

// The model of a log is just its bounds, since an index decides its payload.
func TestAgainstModel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(7, 0))
		dir := filepath.Join(t.TempDir(), "made", "by", "open")
		l := open(t, dir, Options{SegmentSize: 300})
		first, last := uint64(1), uint64(0)
		for range 200 {
			wantRecords(t, l, first, last)
			switch rng.IntN(8) {
			case 0:
				must(t, l.Close())
				l = open(t, dir, Options{SegmentSize: 1 + rng.IntN(900), NoSync: rng.IntN(4) > 0})
				if l.Mended() != 0 {
					t.Fatalf("mended %d bytes of a sound log", l.Mended())
				}
			case 1:
				keepFrom := first - 1 + rng.Uint64N(last+6-first)
				trim(t, l, keepFrom)
				first = max(first, min(keepFrom, last+1))
			case 2, 3:
				from := first - 1 + rng.Uint64N(last+4-first)
				through := from - min(from, 1) + rng.Uint64N(12)
				want := run{max(from, first), min(through, last)}
				if want.first > want.last {
					want = run{}
				}
				if got, err := scanRun(l, from, through); got != want || err != nil {
					t.Fatalf("Scan(%d, %d) = %v, %v, want %v", from, through, got, err, want)
				}
			default:
				size := rng.IntN(9)
				appendGroups(t, l, size)
				last += uint64(size)
			}
		}
	})
}

func TestEmptiedLogKeepsItsPlace(t *testing.T) {
	dir := build(t, smallSegments, 9)
	l := open(t, dir, smallSegments)
	trim(t, l, math.MaxUint64)
	must(t, l.Close())
	wantRecovered(t, dir, 10, 9, 0)
}

func TestScanAdmitsAppendAndDefersTrim(t *testing.T) {
	l := open(t, build(t, smallSegments, 8), smallSegments)
	var visited uint64
	must(t, l.Scan(1, math.MaxUint64, func(index uint64, _ []byte) error {
		visited = index
		appendGroups(t, l, 2)
		if trimmed, err := l.TrimFront(5); trimmed || err != nil {
			t.Fatalf("TrimFront during a Scan = %v, %v", trimmed, err)
		}
		wantRecords(t, l, 1, 8+2*index)
		return nil
	}))
	if visited != 8 {
		t.Fatalf("Scan ended at %d, want 8", visited)
	}

	stop := errors.New("stop")
	err := l.Scan(3, 9, func(index uint64, _ []byte) error { visited = index; return stop })
	if !errors.Is(err, stop) || visited != 3 {
		t.Fatalf("stopped Scan = %v at %d", err, visited)
	}
	trim(t, l, 5)
	wantRecords(t, l, 5, 24)
}

func TestConcurrentScans(t *testing.T) {
	l := open(t, build(t, smallSegments, 20), Options{NoSync: true, SegmentSize: 600})
	var scanners sync.WaitGroup
	var floor atomic.Uint64 // no trim goes past it
	// Scanners that never rest would starve the trims, so each scan needs a turn.
	turns := make(chan struct{})
	for range 3 {
		scanners.Go(func() {
			for range turns {
				first, last := l.Bounds()
				got, err := scanRun(l, 0, math.MaxUint64)
				if err != nil || got.first < first || got.first > max(1, floor.Load()) || got.last < last {
					t.Errorf("Scan = %v, %v after Bounds = %d, %d", got, err, first, last)
				}
			}
		})
	}
	defer scanners.Wait()
	defer close(turns)

	first, last := uint64(1), uint64(20)
	for round := range 150 {
		turns <- struct{}{}
		appendGroups(t, l, 3)
		last += 3
		if round%3 == 0 {
			floor.Store(last - 15)
			trimmed, err := l.TrimFront(last - 15)
			must(t, err)
			if trimmed {
				first = last - 15
			}
		}
	}
	wantRecords(t, l, first, last)
}

func TestFailedAppendIsFinal(t *testing.T) {
	dir := build(t, smallSegments, 2)
	l := open(t, dir, smallSegments)
	// Record 3 fills the segment, and a directory has the next one's name.
	obstacle := segmentPath(dir, 4)
	must(t, os.Mkdir(obstacle, dirPerm))
	cause := l.Append([][]byte{make([]byte, 200), payload(4)})
	if cause == nil {
		t.Fatal("Append succeeded")
	}
	must(t, os.Remove(obstacle))

	before := filesIn(t, dir)
	if err := l.Append([][]byte{payload(3)}); !errors.Is(err, cause) {
		t.Fatalf("second Append = %v, want %v", err, cause)
	}
	if _, err := l.TrimFront(2); !errors.Is(err, cause) {
		t.Fatalf("TrimFront = %v, want %v", err, cause)
	}
	wantFiles(t, dir, before)
	wantRecords(t, l, 1, 2)

	_ = l.Close() // reports the file that wal had already closed
	l = open(t, dir, smallSegments)
	appendGroups(t, l, 2)
	if got, err := scanRun(l, 4, 9); got != (run{4, 5}) || err != nil {
		t.Fatalf("Scan after reopening = %v, %v", got, err)
	}
}

func TestLocks(t *testing.T) {
	dir := build(t, oneSegment, 1)
	for _, held := range []Options{oneSegment, readOnly} {
		for _, wanted := range []Options{oneSegment, readOnly} {
			holder := open(t, dir, held)
			want := ErrLocked
			if held.ReadOnly && wanted.ReadOnly {
				want = nil
			}
			l, err := Open(dir, wanted)
			if !errors.Is(err, want) {
				t.Fatalf("Open(%+v) beside %+v = %v, want %v", wanted, held, err, want)
			}
			if err == nil {
				must(t, l.Close())
			}
			must(t, holder.Close())
		}
	}
}

func TestReadOnly(t *testing.T) {
	empty := t.TempDir()
	if _, err := Open(filepath.Join(empty, "absent"), readOnly); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("Open of an absent directory = %v", err)
	}
	wantRecords(t, open(t, empty, readOnly), 1, 0)
	wantFiles(t, empty, files{})

	dir := build(t, smallSegments, 9)
	before := filesIn(t, dir)
	l := open(t, dir, readOnly)
	wantUnwritable(t, l, errReadOnly)
	wantRecords(t, l, 1, 9)
	wantFiles(t, dir, before)
}

func TestClose(t *testing.T) {
	l := open(t, build(t, smallSegments, 20), smallSegments)
	if err := l.Scan(1, 20, func(uint64, []byte) error { return l.Close() }); !errors.Is(err, errClosed) {
		t.Fatalf("Scan across Close = %v", err)
	}
	if got, err := scanRun(l, 1, 20); got != (run{}) || !errors.Is(err, errClosed) {
		t.Fatalf("Scan after Close = %v, %v", got, err)
	}
	wantUnwritable(t, l, errClosed)
}

func wantUnwritable(t *testing.T, l *Log, want error) {
	t.Helper()
	if err := l.Append([][]byte{nil}); !errors.Is(err, want) {
		t.Fatalf("Append = %v, want %v", err, want)
	}
	if trimmed, err := l.TrimFront(2); trimmed || !errors.Is(err, want) {
		t.Fatalf("TrimFront = %v, %v, want %v", trimmed, err, want)
	}
}

func BenchmarkAppend(b *testing.B) {
	const records, size = 256, 100
	l := open(b, b.TempDir(), Options{})
	group := slices.Repeat([][]byte{make([]byte, size)}, records)
	b.SetBytes(records * size)
	b.ReportAllocs()
	for b.Loop() {
		must(b, l.Append(group))
	}
}
