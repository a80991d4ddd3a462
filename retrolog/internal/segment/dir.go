package segment

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

const (
	dirPerm  = 0o750
	filePerm = 0o640
)

// lockDir locks the directory itself. A lock file would have to be created,
// which a read-only log may not do.
func lockDir(dir string, shared bool) (*flock.Flock, error) {
	lock := flock.New(dir, flock.SetFlag(os.O_RDONLY))
	try := lock.TryLock
	if shared {
		try = lock.TryRLock
	}
	switch ok, err := try(); {
	case err != nil:
		return nil, err
	case !ok:
		return nil, fmt.Errorf("%w: %s", ErrLocked, dir)
	}
	return lock, nil
}

// makeDir is os.MkdirAll, except that what it creates survives a power cut.
func makeDir(dir string, opts Options) error {
	parent := filepath.Dir(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeDir(parent, opts); err != nil {
		return err
	}
	if err := os.Mkdir(dir, dirPerm); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent, opts)
}

func syncDir(dir string, opts Options) error {
	if opts.NoSync {
		return nil
	}
	return datadir.SyncDir(dir)
}
