package datadir

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// A label is the JSON file that says what a directory holds. It is the first to be written.
type label interface{ format() int }

type versioned struct {
	Format int `json:"format"`
}

func (v versioned) format() int { return v.Format }

// readLabel fills in what the pointer into points to.
func (d *Dir) readLabel(name string, into label) error {
	data, err := os.ReadFile(filepath.Join(d.Path, name))
	if err != nil {
		return err
	}
	switch err := json.Unmarshal(data, into); {
	case into.format() > Format:
		return fmt.Errorf("%s has format version %d, and this Mulligan reads up to %d; upgrade it", d.Path, into.format(), Format)
	case err != nil || into.format() < 1:
		return d.damaged(name)
	}
	return nil
}

func (d *Dir) damaged(name string) error {
	return fmt.Errorf("%s is damaged; restore it from a backup", filepath.Join(d.Path, name))
}

// writeLabel makes an empty directory into one of the given kind.
func (d *Dir) writeLabel(name, kind string, l label) error {
	entries, err := os.ReadDir(d.Path)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if e.Name() != name+partial && e.Name() != "lost+found" {
			return fmt.Errorf("%s is neither empty nor %s (it holds %q); name a new directory", d.Path, kind, e.Name())
		}
	}
	d.Created = true
	return errors.Join(d.replaceLabel(name, l), SyncDir(filepath.Dir(d.Path)))
}

func (d *Dir) replaceLabel(name string, l label) error {
	data, err := json.Marshal(l)
	if err != nil {
		return err
	}
	return WriteFile(filepath.Join(d.Path, name), append(data, '\n'))
}

// markFormat replaces a label of an earlier format by latest.
func (d *Dir) markFormat(name string, latest label) error {
	var found versioned
	if err := d.readLabel(name, &found); err != nil || found.Format == Format {
		return err
	}
	return d.replaceLabel(name, latest)
}
