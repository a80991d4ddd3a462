package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"github.com/gofrs/flock"
)

// A Part is where one server keeps its data.
type Part struct {
	Path  string
	Owner Owner
}

// Gather opens the directories of servers that have stopped as that of one embedded cluster. It creates nothing.
func Gather(nodes map[int]Part, coordinator Part, readOnly bool) (*Dir, error) {
	d, err := coordinator.open(readOnly)
	if err != nil {
		return nil, err
	}
	d.nodes = map[int]*Dir{}
	for _, id := range slices.Sorted(maps.Keys(nodes)) {
		node, err := nodes[id].open(readOnly)
		if err != nil {
			return nil, errors.Join(err, d.Close())
		}
		d.nodes[id] = node
	}
	return d, nil
}

func (p Part) open(readOnly bool) (*Dir, error) {
	d, try := &Dir{Path: p.Path, Shape: p.Owner.Shape}, (*flock.Flock).TryLock
	if readOnly {
		try = (*flock.Flock).TryRLock
	}
	if err := d.readDeed(p.Owner); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s has no data in %s", p.Owner.Server, p.Path)
	} else if err != nil {
		return nil, err
	}
	if err := d.acquire(try); err != nil {
		return nil, err
	}
	return d, nil
}
