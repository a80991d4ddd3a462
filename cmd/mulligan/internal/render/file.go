package render

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
)

// A File replaces the one at its path only once it is whole.
// Opening it early finds a bad path before any work is spent.
type File struct {
	*bufio.Writer
	file *os.File // nil for standard output
	path string   // empty if file is not a stand-in
}

// Stdout is the path that stands for standard output.
const Stdout = "-"

// CreateFile opens the file that a flag names.
func CreateFile(flag, path string, stdout io.Writer) (*File, error) {
	if path == Stdout {
		return &File{Writer: bufio.NewWriter(stdout)}, nil
	}
	f := &File{}
	var err error
	if info, statErr := os.Stat(path); statErr == nil && !info.Mode().IsRegular() {
		f.file, err = os.OpenFile(path, os.O_WRONLY, 0) // a pipe or a device; a folder fails
	} else {
		f.path = path
		f.file, err = os.OpenFile(fmt.Sprintf("%s.%d.partial", path, os.Getpid()), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	}
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, usage.Errorf("--%s %s: %w", flag, path, cause.Err)
	}
	f.Writer = bufio.NewWriter(f.file)
	return f, nil
}

// Keep puts the file in its place.
func (f *File) Keep() error {
	if f.file == nil {
		return (&Output{Writer: f.Writer}).Finish(nil)
	} else if err := errors.Join(f.Flush(), f.file.Close()); err != nil || f.path == "" {
		return err
	}
	return os.Rename(f.file.Name(), f.path)
}

// Discard cleans up, unless the file was kept.
func (f *File) Discard() {
	_ = f.file.Close() // even if it is nil
	if f.path != "" {
		_ = os.Remove(f.file.Name())
	}
}
