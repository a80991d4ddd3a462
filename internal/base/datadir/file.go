package datadir

import (
	"errors"
	"os"
)

// partial ends the name of a file that is still being written.
const partial = ".partial"

// WriteFile replaces the file at path, whole or not at all, and durably; see [Replacement].
func WriteFile(path string, data []byte) error {
	if err := Room(path); err != nil {
		return err
	}
	f, err := Replace(path, partial)
	if err != nil {
		return err
	}
	if _, err := f.Write(data); err != nil {
		f.Discard()
		return err
	}
	return f.Keep()
}

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
