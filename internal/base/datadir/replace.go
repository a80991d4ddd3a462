package datadir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// A Replacement is a file that takes another's place only once it is whole. It then has that file's permissions and, where
// the process may give them, its owner and group. If the path is a symbolic link, the link stays and its target is replaced.
type Replacement struct {
	*os.File
	target string
}

// Replace begins a replacement for the file at path, which need not exist. Until then, its name is the target's with suffix.
func Replace(path, suffix string) (*Replacement, error) {
	target, err := followLinks(path)
	if err != nil {
		return nil, err
	}
	mode := fs.FileMode(0o666) // less the umask
	old, statErr := os.Stat(target)
	if statErr == nil {
		mode = old.Mode().Perm() & 0o700 // nobody else may open it before it has its group
	}
	_ = os.Remove(target + suffix) // what a crash has left may have any permissions; if it stays, the next line fails
	file, err := os.OpenFile(target+suffix, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return nil, err
	}
	if statErr == nil {
		inherit(file, old)
	}
	return &Replacement{file, target}, nil
}

// inherit does what the file system allows. A file that it cannot change stays private.
func inherit(file *os.File, old fs.FileInfo) {
	mode := old.Mode().Perm()
	if owner, ok := old.Sys().(*syscall.Stat_t); ok {
		_ = file.Chown(int(owner.Uid), -1)
		if file.Chown(-1, int(owner.Gid)) != nil {
			mode &^= 0o070 // those permissions were another group's
		}
	}
	_ = file.Chmod(mode)
}

// followLinks returns the path that writing to path would reach. Unlike filepath.EvalSymlinks, it takes a link to a file that
// is yet to be made.
func followLinks(path string) (string, error) {
	const mostLinks = 40 // as in Linux
	for range mostLinks {
		next, err := os.Readlink(path)
		if err != nil { // it is no link; any other trouble shows when the file is opened
			return path, nil
		}
		if !filepath.IsAbs(next) {
			dir, _ := filepath.Split(path)
			next = dir + next // to clean that would take ".." out of a directory that is itself a link
		}
		path = next
	}
	return "", &fs.PathError{Op: "open", Path: path, Err: syscall.ELOOP}
}

// Keep puts the file in the other's place, durably.
func (r *Replacement) Keep() error {
	if err := errors.Join(r.Sync(), r.Close()); err != nil {
		return err
	}
	if err := os.Rename(r.Name(), r.target); err != nil {
		return err
	}
	dir, _ := filepath.Split(r.target)
	return SyncDir(dir + ".")
}

// Discard removes the file, unless it has been kept.
func (r *Replacement) Discard() {
	_ = r.Close()
	_ = os.Remove(r.Name())
}
