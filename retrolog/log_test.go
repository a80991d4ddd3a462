package retrolog

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open returns the log in dir, and the entries that it replayed.
func open(t *testing.T, dir string, opts Options) (l *Log, replayed []Entry) {
	t.Helper()
	opts.NoSync = true
	l, err := Open(dir, opts, func(_ uint64, e Entry) error {
		replayed = append(replayed, e)
		return nil
	})
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	return l, replayed
}

// damaged returns a log of three samples, synced one by one, after damage has
// been done to its file.
func damaged(t *testing.T, damage func([]byte) []byte) (dir string) {
	dir = t.TempDir()
	l, _ := open(t, dir, Options{})
	for _, e := range samples[:3] {
		l.Append(e)
		must(t, l.Sync())
	}
	must(t, l.Close())
	path := filepath.Join(dir, "00000000000000000001")
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, damage(data), 0o600))
	return dir
}

func TestOnlySyncedEntriesSurvive(t *testing.T) {
	dir := t.TempDir()
	l, _ := open(t, dir, Options{})
	l.Append(samples[0])
	l.Append(samples[1])
	must(t, l.Sync())
	l.Append(samples[2])
	must(t, l.Close())

	if _, got := open(t, dir, Options{}); !reflect.DeepEqual(got, samples[:2]) {
		t.Errorf("replayed %v, want %v", got, samples[:2])
	}
}

func TestATornTailIsCut(t *testing.T) {
	l, got := open(t, damaged(t, func(b []byte) []byte { return b[:len(b)-5] }), Options{})
	if !reflect.DeepEqual(got, samples[:2]) {
		t.Errorf("replayed %v, want %v", got, samples[:2])
	}
	if index := l.Append(samples[2]); index != 3 {
		t.Errorf("the next entry is number %d, want 3", index)
	}
	must(t, l.Sync())
}

func TestAFlippedBitIsReported(t *testing.T) {
	dir := damaged(t, func(b []byte) []byte { b[40] ^= 1; return b })
	if _, err := Open(dir, Options{NoSync: true}, nil); !errors.Is(err, ErrCorrupt) {
		t.Errorf("got %v, want ErrCorrupt", err)
	}
}

func TestALogHasOneWriter(t *testing.T) {
	dir := t.TempDir()
	open(t, dir, Options{})
	if _, err := Open(dir, Options{NoSync: true}, nil); !errors.Is(err, ErrLocked) {
		t.Errorf("got %v, want ErrLocked", err)
	}
}
