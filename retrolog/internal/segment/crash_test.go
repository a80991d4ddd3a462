package segment

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestTailCutAtEveryByte(t *testing.T) {
	dir := build(t, oneSegment, 2, 3)
	path := segmentPath(dir, 1)
	whole := read(t, path)
	for size := range len(whole) + 1 {
		write(t, path, whole[:size])
		last := recordAt(1, size) - 1
		wantRecovered(t, dir, 1, last, size-bytesOf(1, last))
	}
}

func TestZeroFilledTail(t *testing.T) {
	dir := build(t, oneSegment, 2, 2)
	path := segmentPath(dir, 1)
	whole := read(t, path)
	for _, kept := range []int{0, bytesOf(1, 2), bytesOf(1, 2) + 1, bytesOf(1, 3) + 25, len(whole)} {
		write(t, path, slices.Concat(whole[:kept], make([]byte, 4096)))
		last := recordAt(1, kept) - 1
		wantRecovered(t, dir, 1, last, kept+4096-bytesOf(1, last))
	}
}

// The same hole is a torn write in the last group and corruption in any other.
func TestHole(t *testing.T) {
	const width = 24
	dir := build(t, oneSegment, 2, 5, 1)
	path := segmentPath(dir, 1)
	whole, groupEnd := read(t, path), bytesOf(1, 7)
	for at := bytesOf(1, 2); at+width <= groupEnd; at += 5 {
		holed := bytes.Clone(whole)
		clear(holed[at : at+width])
		damaged := recordAt(1, at+slices.IndexFunc(whole[at:], func(b byte) bool { return b != 0 }))

		write(t, path, holed)
		wantRefused(t, dir, path, damaged)

		write(t, path, holed[:groupEnd])
		wantRecovered(t, dir, 1, damaged-1, groupEnd-bytesOf(1, damaged-1))
	}
}

func TestTornGroupThatSpansSegments(t *testing.T) {
	dir := build(t, smallSegments, 1, 8)
	segments := segmentsIn(t, dir)
	s := segments[len(segments)-1]
	data := read(t, s.path)
	if s.first <= 2 || s.first >= 9 {
		t.Fatalf("the last segment begins at %d, not inside the group", s.first)
	}
	clear(data[:10])
	write(t, s.path, data)
	wantRecovered(t, dir, 1, s.first-1, len(data))
}

func TestRecordInsideTornPayloadProvesNothing(t *testing.T) {
	dir := build(t, oneSegment, 2)
	lookalike, _ := encode(nil, 4, 4, payload(4))
	torn, _ := encode(nil, 3, 3, append(lookalike, "and more"...))
	torn = torn[:len(torn)-1]
	path := segmentPath(dir, 1)
	write(t, path, append(read(t, path), torn...))
	wantRecovered(t, dir, 1, 2, len(torn))
}

func TestCrashBeforeSpanFollowsRoll(t *testing.T) {
	dir := build(t, oneSegment, 3)
	write(t, segmentPath(dir, 4), nil)
	wantRecovered(t, dir, 1, 3, 0)
	if _, ok := filesIn(t, dir)["SPAN.1.4"]; !ok {
		t.Fatal("Open left the span behind")
	}
}

// Each step of a trim is replayed on the files, with a crash after it.
func TestCrashDuringTrim(t *testing.T) {
	const last = 15
	source := build(t, smallSegments, 5, 5, 5)
	segments := segmentsIn(t, source)
	tailFirst := segments[len(segments)-1].first

	for _, keepFrom := range []uint64{2, segments[1].first, segments[1].first + 1, last, last + 1} {
		split := view{segments: segments}.find(keepFrom)
		kept := read(t, segments[split].path)[bytesOf(segments[split].first, keepFrom-1):]
		name := filepath.Base(segmentPath("", keepFrom))

		type step func(files)
		rename := func(from, to string) step {
			return func(f files) { f[to] = f[from]; delete(f, from) }
		}
		steps := []step{
			rename(span{1, tailFirst}.name(), span{keepFrom, tailFirst}.name()),
			func(f files) { f[name+tempSuffix] = string(kept[:len(kept)/2]) },
			func(f files) { f[name+tempSuffix] = string(kept) },
			rename(name+tempSuffix, name+stagedSuffix),
		}
		commit := len(steps) - 1
		for _, s := range segments[:split+1] {
			steps = append(steps, func(f files) { delete(f, filepath.Base(s.path)) })
		}
		steps = append(steps, rename(name+stagedSuffix, name))

		state := filesIn(t, source)
		for i, step := range steps {
			step(state)
			dir := t.TempDir()
			for name, data := range state {
				write(t, filepath.Join(dir, name), []byte(data))
			}
			first := uint64(1)
			if i >= commit {
				first = keepFrom
			}
			wantRecovered(t, dir, first, last, 0)
			if got := filesIn(t, dir); len(got) != len(segmentsIn(t, dir))+1 {
				t.Fatalf("keepFrom %d, step %d: leftovers in %q", keepFrom, i, got)
			}
		}

		// The steps above must be the ones that a real trim takes.
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS(source)))
		trim(t, open(t, dir, smallSegments), keepFrom)
		if keepFrom > tailFirst {
			rename(span{keepFrom, tailFirst}.name(), span{keepFrom, keepFrom}.name())(state)
		}
		wantFiles(t, dir, state)
	}
}
