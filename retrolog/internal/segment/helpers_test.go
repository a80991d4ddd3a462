package segment

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var (
	oneSegment    = Options{NoSync: true}
	smallSegments = Options{NoSync: true, SegmentSize: 200}
	readOnly      = Options{ReadOnly: true}
)

// payload is the record that every test stores at index. Sizes include zero and
// some that need a two-byte length. No byte is zero, so zeroing always damages.
func payload(index uint64) []byte {
	sizes := [...]int{5, 0, 17, 1, 9, 120, 30}
	rng := rand.New(rand.NewPCG(1, index))
	b := make([]byte, sizes[index%uint64(len(sizes))])
	for i := range b {
		b[i] = byte(1 + rng.IntN(255))
	}
	return b
}

// bytesOf returns the size on disk of a range of records.
func bytesOf(from, through uint64) int {
	var b []byte
	for index := from; index <= through; index++ {
		b, _ = encode(b, index, index, payload(index))
	}
	return len(b)
}

// recordAt returns the index of the record that covers offset, in a segment
// that begins at first.
func recordAt(first uint64, offset int) uint64 {
	for ; offset >= bytesOf(first, first); first++ {
		offset -= bytesOf(first, first)
	}
	return first
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir string, opts Options) *Log {
	t.Helper()
	l, err := Open(dir, opts)
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func appendGroups(t testing.TB, l *Log, sizes ...int) {
	t.Helper()
	for _, size := range sizes {
		_, last := l.Bounds()
		group := make([][]byte, size)
		for i := range group {
			group[i] = payload(last + 1 + uint64(i))
		}
		must(t, l.Append(group))
		for _, record := range group {
			clear(record) // the log must not have kept it
		}
	}
}

func trim(t testing.TB, l *Log, keepFrom uint64) {
	t.Helper()
	if trimmed, err := l.TrimFront(keepFrom); !trimmed || err != nil {
		t.Fatalf("TrimFront(%d) = %v, %v", keepFrom, trimmed, err)
	}
}

// build returns the directory of a closed log with groups of the given sizes.
func build(t testing.TB, opts Options, sizes ...int) string {
	t.Helper()
	dir := t.TempDir()
	l := open(t, dir, opts)
	appendGroups(t, l, sizes...)
	must(t, l.Close())
	return dir
}

// A run is a range of consecutive records, or zero for none.
type run struct{ first, last uint64 }

// scanRun scans a range, and fails on a gap or on a wrong payload.
func scanRun(l *Log, from, through uint64) (r run, err error) {
	err = l.Scan(from, through, func(index uint64, record []byte) error {
		if r.first == 0 {
			r.first = index
		} else if index != r.last+1 {
			return fmt.Errorf("record %d follows %d", index, r.last)
		}
		r.last = index
		if !bytes.Equal(record, payload(index)) {
			return fmt.Errorf("record %d is %x, want %x", index, record, payload(index))
		}
		return nil
	})
	return r, err
}

func wantRecords(t testing.TB, l *Log, first, last uint64) {
	t.Helper()
	if gotFirst, gotLast := l.Bounds(); gotFirst != first || gotLast != last {
		t.Fatalf("Bounds = %d, %d, want %d, %d", gotFirst, gotLast, first, last)
	}
	var want run
	if first <= last {
		want = run{first, last}
	}
	if got, err := scanRun(l, 0, math.MaxUint64); got != want || err != nil {
		t.Fatalf("Scan = %v, %v, want %v", got, err, want)
	}
}

func wantCorrupt(t testing.TB, err error, path string, index uint64) {
	t.Helper()
	place := fmt.Sprintf("%s: record %d:", path, index)
	if !errors.Is(err, ErrCorrupt) || !strings.Contains(err.Error(), place) {
		t.Fatalf("got %v, want ErrCorrupt at %s", err, place)
	}
}

// wantRefused checks that neither kind of Open accepts or changes dir.
func wantRefused(t testing.TB, dir, path string, index uint64) {
	t.Helper()
	before := filesIn(t, dir)
	for _, opts := range []Options{readOnly, oneSegment} {
		_, err := Open(dir, opts)
		wantCorrupt(t, err, path, index)
	}
	wantFiles(t, dir, before)
}

// wantRecovered checks that dir reads the same before mending as after, and
// that the mended log can grow.
func wantRecovered(t testing.TB, dir string, first, last uint64, mended int) {
	t.Helper()
	before := filesIn(t, dir)
	l := open(t, dir, readOnly)
	wantRecords(t, l, first, last)
	must(t, l.Close())
	wantFiles(t, dir, before)

	l = open(t, dir, oneSegment)
	if l.Mended() != int64(mended) {
		t.Fatalf("Mended = %d, want %d", l.Mended(), mended)
	}
	wantRecords(t, l, first, last)
	appendGroups(t, l, 1)
	wantRecords(t, l, first, last+1)
	must(t, l.Close())
}

// files is the contents of a directory, by name.
type files map[string]string

func filesIn(t testing.TB, dir string) files {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	found := files{}
	for _, entry := range entries {
		found[entry.Name()] = string(read(t, filepath.Join(dir, entry.Name())))
	}
	return found
}

func wantFiles(t testing.TB, dir string, want files) {
	t.Helper()
	if got := filesIn(t, dir); !maps.Equal(got, want) {
		t.Fatalf("directory holds %q, want %q", got, want)
	}
}

func segmentsIn(t testing.TB, dir string) []segment {
	t.Helper()
	lay, err := readLayout(dir)
	must(t, err)
	return lay.segments
}

func read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

// write replaces a file's contents. It avoids O_TRUNC, which makes ext4 flush.
func write(t testing.TB, path string, data []byte) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, filePerm)
	must(t, err)
	_, err = f.Write(data)
	must(t, errors.Join(err, f.Truncate(int64(len(data))), f.Close()))
}
