package datadir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestReadersShareADirectoryButNotWithAWriter(t *testing.T) {
	path, shape := t.TempDir(), Shape{Nodes: 5, Replicas: 2}
	if _, err := OpenReadOnly(path); err == nil {
		t.Error("an empty directory was opened for reading")
	}
	writer, err := Open(path, shape, 3)
	must(t, err)
	if _, err := OpenReadOnly(path); err == nil {
		t.Error("a reader joined a writer")
	}
	must(t, writer.Close())

	for range 2 {
		reader, err := OpenReadOnly(path)
		must(t, err)
		t.Cleanup(func() { must(t, reader.Close()) })
		if reader.Shape != shape {
			t.Errorf("got %+v, want %+v", reader.Shape, shape)
		}
	}
	if _, err := Open(path, shape, 3); err == nil {
		t.Error("a writer joined the readers")
	}
}

func TestACrashDuringCreationIsForgotten(t *testing.T) {
	path := t.TempDir()
	must(t, os.WriteFile(filepath.Join(path, manifestName+partial), []byte(`{"for`), 0o600))
	d, err := Open(path, Shape{}, 3)
	must(t, err)
	must(t, d.Close())
	got, err := os.ReadFile(filepath.Join(path, manifestName))
	if want := `{"format":3,"nodes":3,"replicas":3,"placement":[0,1,2]}` + "\n"; err != nil || string(got) != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestATemporaryDirectoryIsRemoved(t *testing.T) {
	d, err := Open("", Shape{}, 3)
	must(t, err)
	must(t, d.Close())
	if _, err := os.Stat(d.Path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v, want ErrNotExist", err)
	}
}

func TestPlacementStaysAsTheDataWasWritten(t *testing.T) {
	fresh, old := t.TempDir(), t.TempDir()
	if err := os.WriteFile(filepath.Join(old, manifestName), []byte(`{"format":1,"nodes":7,"replicas":3}`), 0o644); err != nil {
		t.Fatal(err)
	}
	for _, regions := range []int{5, 4} {
		for path, want := range map[string]Placement{fresh: {0, 1, 2, 3, 4, 0, 1}, old: {0, 1, 2, 0, 1, 2, 0}} {
			d, err := Open(path, Shape{Nodes: 7}, regions)
			if err != nil || !slices.Equal(d.Placement, want) || d.Close() != nil {
				t.Fatalf("with %d regions: %+v, %v; want %v", regions, d, err, want)
			}
		}
	}
}

// An earlier release must refuse a directory once this one may have written to it, and not before.
func TestOpeningForWritingMarksTheFormat(t *testing.T) {
	embedded, server := t.TempDir(), t.TempDir()
	must(t, os.WriteFile(filepath.Join(embedded, manifestName), []byte(`{"format":1,"nodes":4,"replicas":3}`), 0o644))
	must(t, os.WriteFile(filepath.Join(server, ownerName), []byte(`{"format":2,"nodes":4,"replicas":3,"placement":[0,1,2,3]}`), 0o644))
	expect := func(name string, format int, placement Placement, open func() (*Dir, error)) {
		t.Helper()
		d, err := open()
		must(t, err)
		var got manifest
		must(t, errors.Join(d.readLabel(name, &got), d.Close()))
		if got.Format != format || !slices.Equal(got.Placement, placement) {
			t.Errorf("%s has format %d and the placement %v, want %d and %v", name, got.Format, got.Placement, format, placement)
		}
	}
	expect(manifestName, 1, nil, func() (*Dir, error) { return OpenReadOnly(embedded) })
	expect(manifestName, 3, Placement{0, 1, 2, 0}, func() (*Dir, error) { return Open(embedded, Shape{}, 4) })
	expect(ownerName, 3, Placement{0, 1, 2, 3}, func() (*Dir, error) { return OpenServer(server, Owner{Shape: Shape{4, 3}}, nil) })
}
