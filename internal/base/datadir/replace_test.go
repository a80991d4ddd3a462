package datadir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestAReplacedFileKeepsItsModeAndItsLinks(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	check(os.MkdirAll(in("deep/er"), 0o755))
	check(os.Symlink("deep/er", in("short")))
	check(os.Symlink("../file", in("deep/er/link")))
	check(os.Symlink(in("short/link"), in("chain")))

	for _, mode := range []fs.FileMode{0, 0o600, 0o666, 0o440} { // at first the link leads nowhere
		if mode != 0 {
			check(os.Chmod(in("deep/file"), mode))
		}
		check(os.WriteFile(in("deep/file"+partial), nil, 0o777))
		check(WriteFile(in("chain"), []byte(mode.String())))

		data, err := os.ReadFile(in("deep/file"))
		check(err)
		info, err := os.Lstat(in("deep/file"))
		check(err)
		if string(data) != mode.String() || mode != 0 && info.Mode() != mode || info.Mode()&0o111 != 0 {
			t.Errorf("a file of mode %v now has mode %v, and holds %q", mode, info.Mode(), data)
		}
		_, err = os.Readlink(in("chain"))
		check(err)
	}

	check(os.Symlink("loop", in("loop")))
	if err := WriteFile(in("loop"), nil); !errors.Is(err, syscall.ELOOP) {
		t.Errorf("a link to itself gave %v", err)
	}
}
