package snapshot

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// A swap of the data directory takes these steps:
//
//  1. build the new state in data.new, and make it durable
//  2. drain the users, and close data
//  3. rename data to data.old
//  4. rename data.new to data
//  5. open data, and remove data.old
//
// So data.new is whole whenever data is missing, and is rubbish otherwise. The undo is in
// the log before step 1, so whichever directory a crash leaves, replay brings it to the
// new state.
const (
	newDir = dataDir + ".new"
	oldDir = dataDir + ".old"
)

// UndoBySwap is [Store.Undo], but the next Sync puts the result in place by swapping the
// whole data directory. The new one is made from the snapshot kept under base, with the
// writes that have survived since. If there is none, it is a checkpoint of the store,
// rewound.
func (s *Store) UndoBySwap(u retrolog.Undo, base string) Swap {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.swapFrom = &base
	swap := s.undo(u)
	swap.Method = ByDirectory
	return swap
}

// swap replaces the data directory by one that shows the log up to through. The present
// one does, but for rows. The caller holds s.disk.
func (s *Store) swap(base string, rows []row, through uint64) error {
	s.reached("swap: logged")
	fresh, live, old := filepath.Join(s.dir, newDir), filepath.Join(s.dir, dataDir), filepath.Join(s.dir, oldDir)
	if base == "" || s.rollForward(base, fresh, through) != nil {
		if err := s.rewind(fresh, rows, through); err != nil {
			return err
		}
	}
	s.reached("swap: built")

	err := s.exchange(func() error {
		s.reached("swap: closed")
		if err := rename(live, old); err != nil {
			return err
		}
		s.reached("swap: moved out")
		return rename(fresh, live)
	})
	if err != nil {
		return err
	}
	s.reached("swap: moved in")
	return os.RemoveAll(old)
}

func (s *Store) rewind(dir string, rows []row, through uint64) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	if err := s.copyDatabase(dir); err != nil {
		return err
	}
	s.reached("swap: copied")
	return s.amend(dir, func(db *database) error { return db.rewrite(rows, through, s.opts.IngestKeys) })
}

// rollForward fails if the snapshot is not there yet, or has left the window.
func (s *Store) rollForward(name, dir string, through uint64) error {
	k, err := s.cloneKept(name, dir)
	if err != nil {
		return err
	}
	s.reached("swap: copied")
	return s.amend(dir, func(db *database) error { return s.patchDatabase(db, k.bound(k.Index), present.bound(through)) })
}

func (s *Store) cloneKept(name, dir string) (Kept, error) {
	// It must not be dropped once found: Clone takes a missing directory for an empty one.
	s.users.RLock()
	defer s.users.RUnlock()
	k, err := s.find(name)
	if err != nil {
		return k, err
	}
	_, err = vfs.Clone(vfs.Default, vfs.Default, s.keptDir(name), dir, vfs.CloneSync, vfs.CloneTryLink,
		vfs.CloneSkip(func(path string) bool { return !shareable(path) }))
	if err == nil {
		_, err = vfs.Clone(vfs.Default, vfs.Default, s.keptDir(name), dir, vfs.CloneSync,
			vfs.CloneSkip(func(path string) bool { return shareable(path) || strings.HasSuffix(path, keptRecord) }))
	}
	return k, err
}

// shareable reports whether Pebble never changes the file, so that a link will do.
func shareable(path string) bool {
	return slices.Contains([]string{".sst", ".blob"}, filepath.Ext(path))
}

// exchange closes the database for as long as move takes. Pebble panics if it is closed
// under a reader, so every reader is waited for or sent away first.
func (s *Store) exchange(move func() error) error {
	s.users.Lock()
	defer s.users.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.db
	s.db = nil
	err := errors.Join(s.drain(func(v *View) bool { return v.kept == nil }), old.Close())
	if err == nil {
		err = move()
	}
	if err == nil {
		s.db, err = openDatabase(old.dir, s.opts.Log, false)
	}
	return err
}

// finishSwap clears up after a crash, and returns the directory that holds the data.
func finishSwap(dir string, readOnly bool) (string, error) {
	fresh, live := filepath.Join(dir, newDir), filepath.Join(dir, dataDir)
	_, liveErr := os.Stat(live)
	_, freshErr := os.Stat(fresh)
	halfway := errors.Is(liveErr, fs.ErrNotExist) && freshErr == nil
	switch {
	case readOnly && halfway:
		return fresh, nil
	case readOnly:
		return live, nil
	case halfway:
		if err := rename(fresh, live); err != nil {
			return "", err
		}
	}
	rubbish := []string{fresh, filepath.Join(dir, oldDir)}
	kept, _ := os.ReadDir(filepath.Join(dir, keptRoot)) // there may be none
	for _, e := range kept {
		if strings.HasPrefix(e.Name(), unfinished) {
			rubbish = append(rubbish, filepath.Join(dir, keptRoot, e.Name()))
		}
	}
	for _, path := range rubbish {
		if err := os.RemoveAll(path); err != nil {
			return "", err
		}
	}
	return live, nil
}

func (s *Store) reached(step string) {
	if s.opts.OnStep != nil {
		s.opts.OnStep(step)
	}
}
