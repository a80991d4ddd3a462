package retrolog

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
)

// Some are prefixes of others, and some have the bytes that a table's rows use.
var awkwardKeys = []string{"\x00", "a", "a\x00", "a\x00\x01", "a\x00\xff", "a\x01", "ab", "b", "\xff\xff"}

var smallChunks = Options{MaxBytes: 64 << 10}

// fill appends so many writes to random keys, and returns each key's stamps in order.
func fill(t *testing.T, l *Log, writes int) map[string][]hlc.Stamp {
	rng, stamps := rand.New(rand.NewPCG(1, 2)), map[string][]hlc.Stamp{}
	for range writes {
		at := hlc.Time(l.Extent().Last + 1)
		c := Change{Key: awkwardKeys[rng.IntN(len(awkwardKeys))], Version: Version{Stamp: hlc.Stamp{Time: at}}}
		c.Version.Value = fmt.Appendf(nil, "%q %d", c.Key, at)
		l.Append(Entry{At: at, Event: &Write{Changes: []Change{c}}})
		stamps[c.Key] = append(stamps[c.Key], c.Version.Stamp)
	}
	must(t, l.Sync())
	return stamps
}

func tables(t *testing.T, dir string) []string {
	paths, err := filepath.Glob(filepath.Join(dir, indexDir, "*"))
	must(t, err)
	return paths
}

// expectKeys reads every prefix of the log by key.
func expectKeys(t *testing.T, l *Log, stamps map[string][]hlc.Stamp) {
	t.Helper()
	r := l.ReadFrom(1)
	defer func() { must(t, r.Close()) }()
	for _, prefix := range append([]string{"", "c"}, awkwardKeys...) {
		var got []string
		must(t, r.Keys(Span{Prefix: prefix}, func(key string, changes iter.Seq[Logged]) bool {
			var seen []hlc.Stamp
			for logged := range changes {
				c, err := r.Change(logged)
				if want := fmt.Sprintf("%q %d", key, logged.Index); err != nil || string(c.Version.Value) != want {
					t.Fatalf("read %s, %v; want %s", c.Version.Value, err, want)
				}
				seen = append(seen, logged.Stamp)
			}
			if !slices.Equal(seen, stamps[key]) {
				t.Fatalf("%q has the changes %v, want %v", key, seen, stamps[key])
			}
			got = append(got, key)
			return true
		}))
		want := slices.DeleteFunc(slices.Clone(awkwardKeys), func(key string) bool { return !strings.HasPrefix(key, prefix) })
		if !slices.Equal(got, want) {
			t.Fatalf("the prefix %q has %q, want %q", prefix, got, want)
		}
	}
}

func TestKeysAreFoundWithAndWithoutTables(t *testing.T) {
	dir := t.TempDir()
	l, _ := open(t, dir, smallChunks)
	stamps := fill(t, l, 1000)
	expectKeys(t, l, stamps)
	must(t, l.Index())
	if n := len(tables(t, dir)); n < 3 {
		t.Fatalf("there are only %d tables", n)
	}
	expectKeys(t, l, stamps)
}

// Readers share the tables of the log's end, whichever of them made those, and each must still see its own entries alone.
func TestReadersOfAGrowingLogEachSeeTheirOwnEntries(t *testing.T) {
	l, _ := open(t, t.TempDir(), smallChunks)
	rng := rand.New(rand.NewPCG(3, 4))
	var waiting []*Reader
	mostPieces := 0
	for range 300 {
		fill(t, l, 1+rng.IntN(4))
		if rng.IntN(20) == 0 {
			must(t, l.Index())
		}
		last := l.Extent().Last
		waiting = append(waiting, l.ReadFrom(last-rng.Uint64N(min(last, 60))))
		for len(waiting) > rng.IntN(3) {
			i := rng.IntN(len(waiting))
			r := waiting[i]
			waiting = slices.Delete(waiting, i, i+1)
			var seen []uint64
			must(t, r.Keys(Span{}, func(_ string, changes iter.Seq[Logged]) bool {
				for logged := range changes {
					seen = append(seen, logged.Index)
				}
				return true
			}))
			slices.Sort(seen)
			if len(slices.Compact(slices.Clone(seen))) != len(seen) || len(seen) != int(r.Last-r.From+1) || seen[0] != r.From || slices.Max(seen) != r.Last {
				t.Fatalf("the reader of %d to %d saw %v", r.From, r.Last, seen)
			}
			must(t, r.Close())
			mostPieces = max(mostPieces, len(l.tail.pieces))
		}
	}
	for _, r := range waiting {
		must(t, r.Close())
	}
	if mostPieces < 3 || mostPieces > 20 {
		t.Errorf("the end of the log was in up to %d pieces", mostPieces)
	}
}

func TestOpenReadsOnlyWhatTheIndexLacks(t *testing.T) {
	dir := t.TempDir()
	opts := Options{MaxBytes: 16 << 20, ReplayFrom: 1 << 40}
	l, _ := open(t, dir, opts)
	fill(t, l, 70_000)
	must(t, l.Index())
	before := l.window
	must(t, l.Close())

	// Open would meet this damage if it read the first segment.
	must(t, os.WriteFile(filepath.Join(dir, "00000000000000000001"), []byte("damaged"), 0o600))
	l, replayed := open(t, dir, opts)
	if len(replayed) > 0 || !reflect.DeepEqual(l.window, before) {
		t.Errorf("replayed %d entries, and the window ends at %+v; want none, and %+v", len(replayed), l.window.end, before.end)
	}
}

func TestABadIndexIsMadeAgain(t *testing.T) {
	for name, spoil := range map[string]func(tables []string) error{
		"the first is lost": func(tables []string) error { return os.Remove(tables[0]) },
		"one is lost":       func(tables []string) error { return os.Remove(tables[1]) },
		"one is cut short":  func(tables []string) error { return os.Truncate(tables[1], 100) },
		"one is half made":  func(tables []string) error { return os.Rename(tables[2], tables[2]+".partial") },
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			l, _ := open(t, dir, smallChunks)
			stamps := fill(t, l, 1000)
			must(t, l.Index())
			extent, made := l.Extent(), tables(t, dir)
			must(t, l.Close())
			must(t, spoil(made))

			l, _ = open(t, dir, smallChunks)
			must(t, l.Index())
			expectKeys(t, l, stamps)
			if l.Extent() != extent || !slices.Equal(tables(t, dir), made) {
				t.Errorf("the log has %+v and the tables %v; want %+v and %v", l.Extent(), tables(t, dir), extent, made)
			}
		})
	}
}

func TestATrimWaitsForReadersAndTakesItsTablesAlong(t *testing.T) {
	dir := t.TempDir()
	l, _ := open(t, dir, smallChunks)
	stamps := fill(t, l, 5000)
	must(t, l.Index())
	made, trim := len(tables(t, dir)), func() { must(t, l.Trim(func() error { return nil })) }

	r := l.ReadFrom(1)
	trim()
	expectKeys(t, l, stamps)
	must(t, r.Close())
	trim()
	extent := l.Extent()
	if left := len(tables(t, dir)); extent.Bytes > smallChunks.MaxBytes+1000 || left > made/2 {
		t.Fatalf("%d bytes and %d of %d tables are left", extent.Bytes, left, made)
	}
	must(t, l.Close())
	if l, _ = open(t, dir, smallChunks); l.Extent() != extent || len(l.chunks) == 0 {
		t.Errorf("it opens as %+v with %d tables, want %+v", l.Extent(), len(l.chunks), extent)
	}
}
