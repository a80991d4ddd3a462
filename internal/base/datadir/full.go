package datadir

import (
	"io/fs"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// filled has the directories that tests have filled, as absolute paths that end in a separator.
var filled sync.Map

// Fill is for tests. Until free is called, this process finds no room for a write anywhere under dir.
func Fill(dir string) (free func()) {
	prefix := asPrefix(dir)
	filled.Store(prefix, nil)
	return func() { filled.Delete(prefix) }
}

// Room returns the error of a full disk if path is under a directory given to [Fill]. Whatever writes in a
// data directory asks it first.
func Room(path string) (err error) {
	filled.Range(func(prefix, _ any) bool {
		if strings.HasPrefix(asPrefix(path), prefix.(string)) {
			err = &fs.PathError{Op: "write", Path: path, Err: syscall.ENOSPC}
		}
		return err == nil
	})
	return err
}

func asPrefix(path string) string {
	if whole, err := filepath.Abs(path); err == nil {
		path = whole
	}
	return path + string(filepath.Separator)
}
