package main

import (
	"archive/zip"
	"os"
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

// Each archive has a data directory as a release wrote it, and what that release printed of it. The first is from
// commit 5ad804d, and the second from 3efd005.
func TestWhatEachReleaseStoredOpensWhole(t *testing.T) {
	long(t)
	for _, name := range []string{"format-1", "format-2"} {
		t.Run(name, func(t *testing.T) {
			testscript.Run(t, testscript.Params{
				Dir: filepath.Join("testdata", "released"),
				Setup: func(env *testscript.Env) error {
					archive, err := zip.OpenReader(filepath.Join("testdata", "released", name+".zip"))
					if err != nil {
						return err
					}
					defer archive.Close()
					return os.CopyFS(env.WorkDir, archive)
				},
				Cmds: map[string]func(*testscript.TestScript, bool, []string){"capture": capture},
			})
		})
	}
}
