package datadir

import (
	"errors"
	"os"
	"path/filepath"
)

// partial ends the name of a file that is still being written.
const partial = ".partial"

// WriteFile replaces the file at path, whole or not at all, and durably.
func WriteFile(path string, data []byte) error {
	if err := Room(path); err != nil {
		return err
	}
	f, err := os.Create(path + partial)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(path+partial, path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
