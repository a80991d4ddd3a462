package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// A server that runs as a process of its own has a directory to itself, which holds this file and
// either node-N/ or journal/. The name differs from an embedded cluster's, so neither opens the other's.
const ownerName = "server.json"

// An Owner is the server that a directory belongs to.
type Owner struct {
	Cluster   string `json:"cluster"`
	ClusterID string `json:"cluster_id"`
	Server    string `json:"server"`
	Shape
}

func (o Owner) String() string {
	return fmt.Sprintf("%s of cluster %q (id %q, %d nodes, N=%d)", o.Server, o.Cluster, o.ClusterID, o.Nodes, o.Replicas)
}

type deed struct {
	Format int `json:"format"`
	Owner
}

// OpenServer locks the directory of one server, and creates it if it is missing or empty.
func OpenServer(path string, owner Owner) (*Dir, error) {
	d := &Dir{Path: path, Shape: owner.Shape}
	if err := os.MkdirAll(path, 0o755); err != nil {
		return nil, err
	}
	if err := d.acquire((*flock.Flock).TryLock); err != nil {
		return nil, err
	}
	data, err := os.ReadFile(filepath.Join(path, ownerName))
	if errors.Is(err, fs.ErrNotExist) {
		err = d.claim(owner)
	} else if err == nil {
		err = d.checkDeed(data, owner)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Dir) checkDeed(data []byte, owner Owner) error {
	var found deed
	switch err := json.Unmarshal(data, &found); {
	case found.Format > Format:
		return fmt.Errorf("%s has format version %d, and this Mulligan reads up to %d; upgrade it", d.Path, found.Format, Format)
	case err != nil || found.Format < 1:
		return fmt.Errorf("%s is damaged; restore it from a backup", filepath.Join(d.Path, ownerName))
	case found.Owner != owner:
		return fmt.Errorf("%s belongs to %v, not to %v; correct the cluster file", d.Path, found.Owner, owner)
	}
	return nil
}

func (d *Dir) claim(owner Owner) error {
	entries, err := os.ReadDir(d.Path)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if e.Name() != ownerName+partial && e.Name() != "lost+found" {
			return fmt.Errorf("%s is neither empty nor a server's data directory (it holds %q); name a new directory", d.Path, e.Name())
		}
	}
	data, err := json.Marshal(deed{Format, owner})
	if err != nil {
		return err
	}
	d.Created = true
	return errors.Join(WriteFile(filepath.Join(d.Path, ownerName), append(data, '\n')), SyncDir(filepath.Dir(d.Path)))
}
