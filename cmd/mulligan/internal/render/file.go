package render

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

// A File replaces the one at its path only once it is whole, and keeps that one's permissions and any link to it.
// Opening it early finds a bad path before any work is spent.
type File struct {
	*bufio.Writer
	// One of these is set, unless the file is standard output. A pipe or a device is written in place.
	replacement *datadir.Replacement
	inPlace     *os.File
}

// Stdout is the path that stands for standard output.
const Stdout = "-"

// CreateFile opens the file that a flag names.
func CreateFile(flag, path string, stdout io.Writer) (*File, error) {
	f, destination := &File{}, stdout
	var err error
	switch {
	case path == Stdout:
	case isSpecial(path):
		f.inPlace, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
		destination = f.inPlace
	default:
		f.replacement, err = datadir.Replace(path, fmt.Sprintf(".%d.partial", os.Getpid()))
		destination = f.replacement
	}
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, usage.Errorf("--%s %s: %w", flag, path, cause.Err)
	}
	f.Writer = bufio.NewWriter(destination)
	return f, nil
}

var descriptor = regexp.MustCompile(`^/(dev/std(out|err)|(dev|proc/self)/fd/\d+)$`)

// isSpecial reports whether path is a pipe, a device, a folder, or a name for a file that the process has open.
func isSpecial(path string) bool {
	info, err := os.Stat(path)
	return err == nil && (!info.Mode().IsRegular() || descriptor.MatchString(path))
}

// Keep puts the file in its place.
func (f *File) Keep() error {
	switch {
	case f.inPlace != nil:
		return errors.Join(f.Flush(), f.inPlace.Close())
	case f.replacement == nil:
		return (&Output{Writer: f.Writer}).Finish(nil)
	}
	if err := f.Flush(); err != nil {
		return err
	}
	return f.replacement.Keep()
}

// Discard cleans up, unless the file was kept.
func (f *File) Discard() {
	_ = f.inPlace.Close() // even if it is nil
	if f.replacement != nil {
		f.replacement.Discard()
	}
}
