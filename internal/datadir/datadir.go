// Package datadir owns the layout of a cluster's data directory:
//
//	mulligan.json   the format version and the cluster's shape
//	node-0/ ...     each node's store
//	journal/        the coordinator's journal
//
// It refuses a directory that is in use, is newer than this program, or holds
// something else.
package datadir

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/gofrs/flock"
)

// Format is the version of everything under a data directory.
const Format = 1

// DefaultNodes is the size of a cluster, and its N, where nobody says otherwise.
const DefaultNodes = 3

const manifestName = "mulligan.json"

// A Shape is what decides where keys are stored.
type Shape struct {
	Nodes    int `json:"nodes"`
	Replicas int `json:"replicas"`
}

type manifest struct {
	Format int `json:"format"`
	Shape
}

// A Dir is an open data directory.
type Dir struct {
	Path string
	Shape
	// Created says that Open made it.
	Created bool

	lock      *flock.Flock
	temporary bool
}

// Open opens path for writing, and creates it if it is missing or empty. A zero
// in want accepts what is there. An empty path means a temporary directory.
func Open(path string, want Shape) (_ *Dir, err error) {
	d := &Dir{Path: path, temporary: path == ""}
	if d.temporary {
		d.Path, err = os.MkdirTemp("", "mulligan-")
	} else {
		err = os.MkdirAll(path, 0o755)
	}
	if err != nil {
		return nil, err
	}
	if err := d.acquire((*flock.Flock).TryLock); err != nil {
		return nil, err
	}
	if err = d.read(); errors.Is(err, fs.ErrNotExist) {
		err = d.create(want)
	}
	if err == nil && d.Shape != (Shape{cmp.Or(want.Nodes, d.Nodes), cmp.Or(want.Replicas, d.Replicas)}) {
		err = fmt.Errorf("%s holds a cluster of %d nodes with N=%d; ask for the same, or use another directory", d.Path, d.Nodes, d.Replicas)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// OpenReadOnly opens an existing directory that no cluster is running on.
func OpenReadOnly(path string) (*Dir, error) {
	d := &Dir{Path: path}
	if err := d.read(); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is not a Mulligan data directory; `mulligan run --data DIR` makes one", path)
	} else if err != nil {
		return nil, err
	}
	if err := d.acquire((*flock.Flock).TryRLock); err != nil {
		return nil, err
	}
	return d, nil
}

// acquire locks the directory itself, so that looking leaves no file behind.
func (d *Dir) acquire(try func(*flock.Flock) (bool, error)) error {
	d.lock = flock.New(d.Path, flock.SetFlag(os.O_RDONLY))
	locked, err := try(d.lock)
	if err == nil && !locked {
		err = fmt.Errorf("%s is in use by another Mulligan process; wait for it, or stop it", d.Path)
	}
	return err
}

func (d *Dir) read() error {
	path := filepath.Join(d.Path, manifestName)
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var m manifest
	switch err := json.Unmarshal(data, &m); {
	case m.Format > Format:
		return fmt.Errorf("%s has format version %d, and this Mulligan reads up to %d; upgrade it", d.Path, m.Format, Format)
	case err != nil || m.Format < 1 || m.Replicas < 1 || m.Replicas > m.Nodes || m.Nodes > 64:
		return fmt.Errorf("%s is damaged; restore it from a backup", path)
	}
	d.Shape = m.Shape
	return nil
}

func (d *Dir) create(want Shape) error {
	entries, err := os.ReadDir(d.Path)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if e.Name() != manifestName+partial && e.Name() != "lost+found" {
			return fmt.Errorf("%s is neither empty nor a Mulligan data directory (it holds %q); name a new directory", d.Path, e.Name())
		}
	}
	d.Created, d.Nodes = true, cmp.Or(want.Nodes, DefaultNodes)
	d.Replicas = cmp.Or(want.Replicas, min(d.Nodes, DefaultNodes))
	if d.Replicas > d.Nodes {
		return fmt.Errorf("N=%d replicas do not fit on %d nodes", d.Replicas, d.Nodes) //nolint:staticcheck // N is a name
	}
	data, err := json.Marshal(manifest{Format, d.Shape})
	if err != nil {
		return err
	}
	return WriteFile(filepath.Join(d.Path, manifestName), append(data, '\n'))
}

// Node returns the directory of node id.
func (d *Dir) Node(id int) string { return filepath.Join(d.Path, "node-"+strconv.Itoa(id)) }

// Journal returns the directory of the coordinator's journal.
func (d *Dir) Journal() string { return filepath.Join(d.Path, "journal") }

// Close unlocks the directory, and removes it if it is temporary.
func (d *Dir) Close() error {
	err := d.lock.Unlock()
	if d.temporary {
		err = errors.Join(err, os.RemoveAll(d.Path))
	}
	return err
}

// partial ends the name of a file that is still being written.
const partial = ".partial"

// WriteFile replaces the file at path, whole or not at all, and durably.
func WriteFile(path string, data []byte) error {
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
