package node

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A folder has the small files that a node keeps beside its store. Each change is durable when it returns.
type folder struct {
	path     string
	readOnly bool // save then does nothing
}

func (f folder) has(file string) bool {
	_, err := os.Stat(filepath.Join(f.path, file))
	return err == nil
}

// set creates an empty file, or removes one.
func (f folder) set(file string, present bool) error {
	path := filepath.Join(f.path, file)
	if present {
		return datadir.WriteFile(path, nil)
	} else if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return datadir.SyncDir(f.path)
}

// load reads a file that save wrote. It returns nil if there is none.
func load[T any](f folder, file string) (*T, error) {
	path := filepath.Join(f.path, file)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var value *T
	if json.Unmarshal(data, &value) != nil || value == nil {
		return nil, fmt.Errorf("%w: %s", retrolog.ErrCorrupt, path)
	}
	return value, nil
}

// save writes value to a file as JSON.
func save[T any](f folder, file string, value T) error {
	data, err := json.Marshal(value)
	if err != nil || f.readOnly {
		return err
	}
	return datadir.WriteFile(filepath.Join(f.path, file), data)
}
