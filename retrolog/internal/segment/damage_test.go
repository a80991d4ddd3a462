package segment

import (
	"bytes"
	"math"
	"os"
	"testing"
)

func flipped(data []byte, at int) []byte {
	data = bytes.Clone(data)
	data[at] ^= 1 << (at % 8)
	return data
}

func TestFlipInLastSegment(t *testing.T) {
	dir := build(t, oneSegment, 2, 3, 1)
	path := segmentPath(dir, 1)
	whole := read(t, path)
	for at := range bytesOf(1, 5) {
		write(t, path, flipped(whole, at))
		wantRefused(t, dir, path, recordAt(1, at))
	}
}

func TestDamageInMiddleSegment(t *testing.T) {
	dir := build(t, smallSegments, 6, 6, 6, 6)
	segments := segmentsIn(t, dir)
	s, next := segments[1], segments[2]
	whole := read(t, s.path)
	l := open(t, dir, smallSegments)

	check := func(damaged uint64) {
		t.Helper()
		got, err := scanRun(l, 0, math.MaxUint64)
		wantCorrupt(t, err, s.path, damaged)
		if want := (run{1, damaged - 1}); got != want {
			t.Fatalf("Scan visited %v, want %v", got, want)
		}
		_, err = l.TrimFront(next.first - 1)
		wantCorrupt(t, err, s.path, damaged)
	}
	for at := range whole {
		write(t, s.path, flipped(whole, at))
		check(recordAt(s.first, at))
		write(t, s.path, whole[:at])
		check(recordAt(s.first, at))
	}
	write(t, s.path, read(t, next.path))
	check(s.first)
	must(t, os.Remove(s.path))
	check(s.first)

	// Damage that is wholly dropped is no obstacle.
	write(t, s.path, nil)
	trim(t, l, next.first)
	wantRecords(t, l, next.first, 24)
}

func TestTrimRefusesSurplusBytes(t *testing.T) {
	dir := build(t, smallSegments, 12)
	segments := segmentsIn(t, dir)
	s := segments[0]
	write(t, s.path, append(read(t, s.path), 0xff))
	l := open(t, dir, smallSegments)
	_, err := l.TrimFront(2)
	wantCorrupt(t, err, s.path, segments[1].first-1)
	wantRecords(t, l, 1, 12)
}

func TestMissingSegment(t *testing.T) {
	dir := build(t, smallSegments, 6, 6, 6, 6)
	l := open(t, dir, smallSegments)
	trim(t, l, 3)
	must(t, l.Close())

	segments := segmentsIn(t, dir)
	for i, s := range segments {
		data := read(t, s.path)
		must(t, os.Remove(s.path))
		if i == 0 || i == len(segments)-1 {
			wantRefused(t, dir, s.path, s.first)
		} else {
			l := open(t, dir, smallSegments)
			got, err := scanRun(l, 0, math.MaxUint64)
			wantCorrupt(t, err, segments[i-1].path, s.first)
			if want := (run{3, s.first - 1}); got != want {
				t.Fatalf("Scan visited %v, want %v", got, want)
			}
			must(t, l.Close())
		}
		write(t, s.path, data)
	}

	for _, s := range segments {
		must(t, os.Remove(s.path))
	}
	wantRefused(t, dir, segments[0].path, 3)
}

// Each of these would lose synced records if it were taken for a crash.
func TestDamageThatNoCrashCauses(t *testing.T) {
	t.Run("misplaced segment", func(t *testing.T) {
		dir := build(t, oneSegment, 3)
		path := segmentPath(dir, 4)
		write(t, path, read(t, segmentPath(dir, 1)))
		wantRefused(t, dir, path, 4)
	})
	t.Run("short staged segment", func(t *testing.T) {
		dir := build(t, oneSegment, 3)
		path := segmentPath(dir, 1) + stagedSuffix
		write(t, path, read(t, segmentPath(dir, 1))[:bytesOf(1, 3)-1])
		wantRefused(t, dir, path, 3)
	})
	t.Run("trace of TruncateBack", func(t *testing.T) {
		dir := build(t, smallSegments, 12)
		path := segmentPath(dir, 1) + endSuffix
		write(t, path, nil)
		wantRefused(t, dir, path, 1)
	})
}
