package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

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
	versioned
	Owner
	Placement Placement `json:"placement,omitempty"`
}

// OpenServer locks the directory of one server, and creates it if it is missing or empty. Only then
// does it call place.
func OpenServer(path string, owner Owner, place func() Placement) (*Dir, error) {
	d := &Dir{Path: path, Shape: owner.Shape}
	if err := os.MkdirAll(path, 0o755); err != nil {
		return nil, err
	}
	if err := d.acquire((*flock.Flock).TryLock); err != nil {
		return nil, err
	}
	err := d.readDeed(owner)
	if errors.Is(err, fs.ErrNotExist) {
		placement := place()
		if err = d.writeLabel(ownerName, "a server's data directory", deed{versioned{Format}, owner, placement}); err == nil {
			err = d.readDeed(owner)
		}
	}
	if err == nil {
		err = d.markFormat(ownerName, deed{versioned{Format}, owner, d.Placement})
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// readDeed makes sure that the directory is owner's, and learns its placement.
func (d *Dir) readDeed(owner Owner) error {
	var found deed
	if err := d.readLabel(ownerName, &found); err != nil {
		return err
	} else if found.Owner != owner {
		return fmt.Errorf("%s belongs to %v, not to %v; correct the cluster file", d.Path, found.Owner, owner)
	}
	if d.Placement = found.Placement.Or(owner.Nodes); !d.Placement.Fits(owner.Nodes) {
		return d.damaged(ownerName)
	}
	return nil
}
