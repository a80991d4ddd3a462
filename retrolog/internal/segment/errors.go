package segment

import (
	"errors"
	"fmt"
)

var (
	// ErrCorrupt is wrapped by every error about damage. The message names the
	// file and the index of the record.
	ErrCorrupt = errors.New("log is corrupt")

	// ErrLocked means that the directory is already open, in this process or
	// another. Only read-only logs can share one.
	ErrLocked = errors.New("log is in use")

	errClosed   = errors.New("log is closed")
	errReadOnly = errors.New("log is read-only")
)

// The kinds of damage. Callers see them only as the text of an ErrCorrupt.
var (
	errHeader    = errors.New("bad header")
	errPayload   = errors.New("bad payload checksum")
	errShort     = errors.New("segment ends before the record does")
	errMisplaced = errors.New("another record is in its place")
	errSurplus   = errors.New("segment runs past its last record")
	errMissing   = errors.New("segment is missing")
	errStray     = errors.New("file does not belong to this log")
)

func corrupt(path string, index uint64, damage error) error {
	return fmt.Errorf("%w: %s: record %d: %w", ErrCorrupt, path, index, damage)
}
