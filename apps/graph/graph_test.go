package graph

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
)

func checkInvariants(t *testing.T, g *Graph) {
	t.Helper()
	named := map[string]bool{}
	for v := range Vertex(g.Vertices()) {
		if name := g.Name(v); name == "" || named[name] {
			t.Fatalf("name %q is empty or repeated", name)
		}
		named[g.Name(v)] = true
		last := Vertex(-1)
		for _, w := range g.Neighbors(v) {
			if _, mutual := slices.BinarySearch(g.Neighbors(w), v); !mutual || w == v || w <= last {
				t.Fatalf("vertex %d has a bad neighbour %d in %v", v, w, g.Neighbors(v))
			}
			last = w
		}
	}
}

func maxDegree(g *Graph) (degree int) {
	for v := range Vertex(g.Vertices()) {
		degree = max(degree, len(g.Neighbors(v)))
	}
	return degree
}

func TestReadAgainstMaps(t *testing.T) {
	for _, prefix := range []string{"", "v"} {
		rng := rand.New(rand.NewPCG(1, 2))
		var in strings.Builder
		want := map[[2]string]bool{}
		for range 20_000 {
			u, v := prefix+strconv.Itoa(rng.IntN(3000)-50), prefix+strconv.Itoa(rng.IntN(100))
			fmt.Fprintln(&in, u, v)
			if u != v {
				want[[2]string{u, v}], want[[2]string{v, u}] = true, true
			}
		}
		g, _, err := readString(t, in.String())
		if err != nil {
			t.Fatal(err)
		}
		checkInvariants(t, g)
		got := map[[2]string]bool{}
		for v := range Vertex(g.Vertices()) {
			for _, w := range g.Neighbors(v) {
				got[[2]string{g.Name(v), g.Name(w)}] = true
			}
		}
		if !maps.Equal(got, want) {
			t.Errorf("prefix %q: the %d arcs read are not the %d written", prefix, len(got), len(want))
		}
	}
}

func TestLoad(t *testing.T) {
	for source, want := range map[string]string{
		"-":          path123,
		"grid:1":     "0:",
		"grid:3":     "0:1,3|1:0,2,4|2:1,5|3:0,4,6|4:1,3,5,7|5:2,4,8|6:3,7|7:4,6,8|8:5,7",
		"powerlaw:1": "0:",
		"powerlaw:3": "0:1,2|1:0,2|2:0,1",
	} {
		g, err := Load(t.Context(), source, Options{Stdin: strings.NewReader("1 2\n2 3\n")})
		if err != nil {
			t.Fatal(err)
		}
		if got := describe(g); got != want {
			t.Errorf("%s = %q, want %q", source, got, want)
		}
	}
}

func TestLoadRefuses(t *testing.T) {
	t.Chdir(t.TempDir())
	for source, want := range map[string]string{
		".":                 ".: is a directory",
		"absent":            "absent: file does not exist",
		"a\nb":              `"a\nb": `,
		"grid:0":            "grid:0: the side is not",
		"grid:5001":         "grid:5001: the side is not",
		"grid:3x3":          "grid:3x3: the side is not",
		"powerlaw:":         "powerlaw:: the size is not",
		"powerlaw:10000001": "powerlaw:10000001: the size is not",
	} {
		_, err := Load(t.Context(), source, Options{})
		checkError(t, err, want)
	}
	if _, err := Load(t.Context(), "absent", Options{}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("error = %v, want fs.ErrNotExist", err)
	}
}

func TestLoadStopsWhenCancelled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stdin, silent := io.Pipe()
		defer silent.Close()
		ctx, cancel := context.WithCancel(t.Context())
		go func() {
			synctest.Wait() // until the read of stdin blocks
			cancel()
		}()
		for _, source := range []string{"-", "grid:100", "powerlaw:100"} {
			if _, err := Load(ctx, source, Options{Stdin: stdin}); !errors.Is(err, context.Canceled) {
				t.Errorf("%s: error = %v, want context.Canceled", source, err)
			}
		}
	})
}

func TestPowerLaw(t *testing.T) {
	const vertices = 10_000
	generate := func(seed uint64) *Graph {
		g, err := PowerLaw(vertices, seed)
		if err != nil {
			t.Fatal(err)
		}
		return g
	}
	g := generate(1)
	checkInvariants(t, g)
	if want := 15 + 5*(vertices-6); g.Vertices() != vertices || g.Edges() != want {
		t.Errorf("%d vertices and %d edges, want %d and %d", g.Vertices(), g.Edges(), vertices, want)
	}
	// Uniform attachment would give a largest degree of about 50.
	if got := maxDegree(g); got < 200 {
		t.Errorf("largest degree = %d, want a hub", got)
	}
	if !slices.Equal(g.adjacent, generate(1).adjacent) || slices.Equal(g.adjacent, generate(2).adjacent) {
		t.Error("the seed does not decide the graph")
	}
}

func TestPublishedGraphs(t *testing.T) {
	dir := filepath.Join("..", "..", "..", "shared", "graphs")
	manifest, err := os.ReadFile(filepath.Join(dir, "MANIFEST.tsv"))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("../shared/graphs is absent")
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range strings.Split(strings.TrimSpace(string(manifest)), "\n")[1:] {
		row := strings.Split(line, "\t")
		file, format, want := row[0], row[1], strings.Join(row[2:5], " ")
		t.Run(file, func(t *testing.T) {
			path := filepath.Join(dir, file)
			g, err := Load(t.Context(), path, Options{})
			if !slices.Contains([]string{"snap", "konect", "csv", "graphalytics-ve"}, format) {
				checkError(t, err, path+":")
				return
			}
			if err != nil {
				t.Fatal(err)
			}
			if got := fmt.Sprint(g.Vertices(), g.Edges(), maxDegree(g)); got != want {
				t.Errorf("vertices, edges and largest degree = %s, want %s", got, want)
			}
		})
	}
}

func BenchmarkReadTenMillionEdges(b *testing.B) {
	rng := rand.New(rand.NewPCG(1, 2))
	var in []byte
	for range 10_000_000 {
		in = fmt.Appendln(in, rng.IntN(2_000_000), rng.IntN(2_000_000))
	}
	b.SetBytes(int64(len(in)))
	for b.Loop() {
		if _, err := Read(b.Context(), bytes.NewReader(in), "g", Options{}); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkPowerLawMillion(b *testing.B) {
	for b.Loop() {
		if _, err := PowerLaw(1_000_000, 1); err != nil {
			b.Fatal(err)
		}
	}
}
