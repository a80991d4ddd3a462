// Package datadir owns the layout of a cluster's data directory:
//
//	mulligan.json   the format version, the cluster's shape and its window
//	node-0/ ...     each node's store
//	journal/        the coordinator's journal
//
// It refuses a directory that is in use, is newer than this program, or holds
// something else.
package datadir

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/gofrs/flock"
)

// Format is the latest version of everything under a data directory. Each earlier one is read as it is. Opening a directory for
// writing marks it as this one, since an earlier release would mistake what is added: the second format has any placement of
// the nodes, and the third has recovered writes in the log, and deletions that leave no trace.
const Format = 3

// DefaultNodes is the size of a cluster, and its N, where nobody says otherwise.
const DefaultNodes = 3

const manifestName = "mulligan.json"

// A Shape is what decides where keys are stored.
type Shape struct {
	Nodes    int `json:"nodes"`
	Replicas int `json:"replicas"`
}

// A Placement gives each node a zone, and no zone gets a second replica of a key before each has one. It is the nodes'
// regions when the data was first written, and stays so whatever they are later said to be.
type Placement []int

// Or returns p, or if that is unknown the placement of data that records none: three zones, in rotation.
func (p Placement) Or(nodes int) Placement {
	for len(p) < nodes {
		p = append(p, len(p)%3)
	}
	return p
}

// Fits reports whether p is a placement of so many nodes.
func (p Placement) Fits(nodes int) bool {
	return len(p) == nodes && !slices.ContainsFunc(p, func(zone int) bool { return zone < 0 || zone >= nodes })
}

type manifest struct {
	versioned
	Shape
	Placement Placement `json:"placement,omitempty"`
	Window    Window    `json:"window,omitzero"`
}

func (d *Dir) manifest() manifest {
	return manifest{versioned{Format}, d.Shape, d.Placement, d.Window}
}

// A Dir is an open data directory.
type Dir struct {
	Path string
	Shape
	Placement Placement
	Window    Window
	// Created says that Open made it.
	Created bool

	lock      *flock.Flock
	temporary bool
	nodes     map[int]*Dir // if it was gathered
}

// Open opens path for writing, and creates it if it is missing or empty. A zero
// in want accepts what is there. An empty path means a temporary directory. A new
// cluster has its nodes in so many regions, in rotation.
func Open(path string, want Shape, regions int) (_ *Dir, err error) {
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
		err = d.create(want, regions)
	}
	if err == nil && d.Shape != (Shape{cmp.Or(want.Nodes, d.Nodes), cmp.Or(want.Replicas, d.Replicas)}) {
		err = fmt.Errorf("%s holds a cluster of %d nodes with N=%d; ask for the same, or use another directory", d.Path, d.Nodes, d.Replicas)
	}
	if err == nil {
		err = d.markFormat(manifestName, d.manifest())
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

// Exists reports whether path has been made a data directory.
func Exists(path string) bool {
	_, err := os.Stat(filepath.Join(path, manifestName))
	return err == nil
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
	var m manifest
	if err := d.readLabel(manifestName, &m); err != nil {
		return err
	}
	if m.Replicas < 1 || m.Replicas > m.Nodes || m.Nodes > 64 || !m.Placement.Or(m.Nodes).Fits(m.Nodes) || m.Window.Length < 0 || m.Window.Bytes < 0 {
		return d.damaged(manifestName)
	}
	d.Shape, d.Placement, d.Window = m.Shape, m.Placement.Or(m.Nodes), m.Window
	return nil
}

func (d *Dir) create(want Shape, regions int) error {
	d.Nodes = cmp.Or(want.Nodes, DefaultNodes)
	d.Replicas = cmp.Or(want.Replicas, min(d.Nodes, DefaultNodes))
	if d.Replicas > d.Nodes {
		return fmt.Errorf("N=%d replicas do not fit on %d nodes", d.Replicas, d.Nodes) //nolint:staticcheck // N is a name
	}
	for id := range d.Nodes {
		d.Placement = append(d.Placement, id%regions)
	}
	return d.writeLabel(manifestName, "a Mulligan data directory", d.manifest())
}

// NodeIDs returns those of the nodes that an embedded cluster has here, with any that were added.
func (d *Dir) NodeIDs() (ids []int) {
	if d.nodes != nil {
		return slices.Sorted(maps.Keys(d.nodes))
	}
	for id := 0; ; id++ {
		if _, err := os.Stat(d.Node(id)); err != nil && id >= d.Nodes {
			return ids
		}
		ids = append(ids, id)
	}
}

// Node returns the directory of node id.
func (d *Dir) Node(id int) string {
	if d.nodes != nil {
		return d.nodes[id].Node(id)
	}
	return filepath.Join(d.Path, "node-"+strconv.Itoa(id))
}

// Journal returns the directory of the coordinator's journal.
func (d *Dir) Journal() string { return filepath.Join(d.Path, "journal") }

// Close unlocks the directory, and removes it if it is temporary.
func (d *Dir) Close() error {
	err := d.lock.Unlock()
	for _, node := range d.nodes {
		err = errors.Join(err, node.Close())
	}
	if d.temporary {
		err = errors.Join(err, os.RemoveAll(d.Path))
	}
	return err
}
