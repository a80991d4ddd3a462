package graph

import (
	"archive/tar"
	"archive/zip"
	"encoding/base64"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
)

const (
	pathOfThree = "1 2\n2 3\n"
	// The library has no writer of these two.
	bzipped = "QlpoOTFBWSZTWTsX+fAAAAJYAAAQQAA4ACAAIh6NBmgVKhhdyRThQkDsX+fA"
	xzed    = "/Td6WFoAAATm1rRGAgAhARYAAAB0L+WjAQAHMSAyCjIgMwoAxKSRbd6JQz4AASAIuxnZux+2830BAAAAAARZWg=="
)

func decoded(s string) string {
	b, _ := base64.StdEncoding.DecodeString(s)
	return string(b)
}

// zipped and tarred take names and contents in turn.
func zipped(files ...string) string {
	var b strings.Builder
	w := zip.NewWriter(&b)
	for f := range slices.Chunk(files, 2) {
		member, _ := w.Create(f[0])
		_, _ = io.WriteString(member, f[1])
	}
	_ = w.Close()
	return b.String()
}

func tarred(files ...string) string {
	var b strings.Builder
	w := tar.NewWriter(&b)
	for f := range slices.Chunk(files, 2) {
		_ = w.WriteHeader(&tar.Header{Name: f[0], Size: int64(len(f[1]))})
		_, _ = io.WriteString(w, f[1])
	}
	_ = w.Close()
	return b.String()
}

func zstded(s string) string {
	w, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1))
	return string(w.EncodeAll([]byte(s), nil))
}

func packedPaths() []string {
	return []string{
		decoded(bzipped), decoded(xzed), zstded(pathOfThree),
		zipped("README.md", "a b\n", "__MACOSX/._g", "\x00", "d/g.txt.gz", gzipped(pathOfThree)),
		gzipped(tarred("./d/meta.g", "x: y\n", "./d/out.g", pathOfThree, "./d/LICENSE", "c d\n")),
		zstded(tarred("g.e", "1 2\n2 3\n", "g.v", "1\n2\n3\n", "g.properties", "a = b\n")),
		gzipped(tarred("g/g.mtx", coordinate+"pattern general\n3 3 2\n1 2\n2 3\n", "g/g_coord.mtx", "")),
		gzipped("1 2\n") + gzipped("2 3\n") + "\x00\x00\x00",
	}
}

func TestPackedGraphs(t *testing.T) {
	all := packedPaths()
	for i, in := range all {
		if g, err := Read(t.Context(), strings.NewReader(in), "g", Options{Directed: true}); err != nil || arcs(g) != "1>2 2>3 3" {
			t.Errorf("%d: %v, %v", i, g, err)
		}
		for cut := 8; cut < len(in) && i < len(all)-1; cut++ {
			if _, _, err := readString(t, in[:cut]); err == nil {
				t.Errorf("%d was read from %d of its %d bytes", i, cut, len(in))
			}
		}
	}
	for want, in := range map[string]string{
		`g: both "a" and "b" could be the graph`: zipped("a", pathOfThree, "b", pathOfThree),
		"g: the archive holds no graph":          tarred("README", pathOfThree),
		"g/d/a:2: ":                              zipped("d/a", "1 2\n3\n"),
		"g: the gzip data is damaged":            gzipped(pathOfThree) + "\x00and something after it",
		"g: packed more than":                    gzipped(gzipped(gzipped(gzipped(gzipped(pathOfThree))))),
		"g: more than 268435456 bytes with no":   strings.Repeat(zstded(tarred("README", strings.Repeat(" ", 1<<20))[:512+1<<20]), 300),
	} {
		_, _, err := readString(t, in)
		checkError(t, err, want)
	}
}

func TestGraphalyticsIsNamedByEitherFile(t *testing.T) {
	dir := t.TempDir()
	for name, contents := range map[string]string{"g.v": "1\n2\n3\n4\n", "g.e.xz": decoded(xzed), "alone.v": "1\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(contents), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for _, name := range []string{"g.v", "g.e.xz"} {
		if g, err := Load(t.Context(), filepath.Join(dir, name), Options{Directed: true}); err != nil || arcs(g) != "1>2 2>3 3 4" {
			t.Errorf("%s: %v, %v", name, g, err)
		}
	}
	if _, err := Load(t.Context(), filepath.Join(dir, "alone.v"), Options{}); err == nil || !strings.Contains(err.Error(), "no .e file") {
		t.Error(err)
	}
}

func FuzzUnpack(f *testing.F) {
	for _, in := range packedPaths() {
		f.Add(in)
	}
	f.Fuzz(func(t *testing.T, in string) {
		if g, _, err := readString(t, in); err != nil {
			checkError(t, err, `g`)
		} else {
			checkInvariants(t, g)
		}
	})
}
