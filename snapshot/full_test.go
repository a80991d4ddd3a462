package snapshot

import (
	"errors"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

func TestFullDiskIsAnErrorAndLosesNothingSynced(t *testing.T) {
	for name, c := range map[string]struct {
		full string
		do   func(*Store) error
	}{
		"log":    {"", func(s *Store) error { s.Undo(undo(2)); return s.Sync() }},
		"flush":  {dataDir, (*Store).ForgetHistory},
		"close":  {dataDir, (*Store).Close},
		"keep":   {dataDir, func(s *Store) error { return s.Keep(Kept{Name: "k", Moment: Moment{At: at(1), Horizon: at(1)}}) }},
		"ingest": {dataDir, func(s *Store) error { s.Undo(undo(2)); return s.Sync() }},
		"swap":   {newDir, func(s *Store) error { s.UndoBySwap(undo(2), ""); return s.Sync() }},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				dir, opts := t.TempDir(), Options{IngestKeys: 1}
				opts.Log.NoSync = true
				s, err := Open(dir, opts)
				must(t, err)
				commit(t, s, 1, "final", "a")
				must(t, errors.Join(s.Write(task(2, "open", "a")), s.Sync()))

				free := datadir.Fill(filepath.Join(dir, c.full))
				defer free()
				if err := c.do(s); !errors.Is(err, syscall.ENOSPC) {
					t.Errorf("got %v", err)
				}
				_ = s.Close() // it says so again
				if c.full != newDir {
					if _, err := Open(dir, opts); !errors.Is(err, syscall.ENOSPC) {
						t.Fatalf("opening it with no room gave %v", err)
					}
				}

				free()
				s = open(t, dir, opts)
				s.Undo(undo(2))
				expectAll(t, s, "a=[final]")
			})
		})
	}
}
