package graph

import (
	"bufio"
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
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func checkInvariants(t *testing.T, g *Graph) {
	t.Helper()
	named := map[string]bool{}
	for v := range Vertex(g.Vertices()) {
		if name := g.Name(v); name == "" || named[name] {
			t.Fatalf("name %q is empty or repeated", name)
		}
		named[g.Name(v)] = true
		if found, ok := g.Find(g.Name(v)); !ok || found != v {
			t.Fatalf("Find(%q) = %d, %v; want %d", g.Name(v), found, ok, v)
		}
		last := Vertex(-1)
		for _, w := range g.Neighbors(v) {
			if !g.Directed() && !g.hasArc(w, v) || w == v || w <= last {
				t.Fatalf("vertex %d has a bad neighbour %d in %v", v, w, g.Neighbors(v))
			}
			last = w
		}
	}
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
	if got := g.Stats().MaxDegree; got < 200 {
		t.Errorf("largest degree = %d, want a hub", got)
	}
	if !slices.Equal(g.rows.Adjacent, generate(1).rows.Adjacent) || slices.Equal(g.rows.Adjacent, generate(2).rows.Adjacent) {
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
		path, want := filepath.Join(dir, row[0]), "{"+strings.Join(row[2:6], " ")+"}"
		t.Run(row[0], func(t *testing.T) {
			content, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			for source, opts := range map[string]Options{path: {}, "-": {Stdin: bytes.NewReader(content), Directed: true}} {
				g, err := Load(t.Context(), source, opts)
				if err != nil {
					t.Fatal(err)
				}
				if got := fmt.Sprint(g.Stats()); got != want {
					t.Errorf("%s: stats = %s, want %s", source, got, want)
				}
			}
		})
	}
}

func BenchmarkLoadTenMillionEdges(b *testing.B) {
	path := filepath.Join(b.TempDir(), "edges.txt")
	f, err := os.Create(path)
	if err != nil {
		b.Fatal(err)
	}
	w, rng := bufio.NewWriter(f), rand.New(rand.NewPCG(1, 2))
	for range 10_000_000 {
		fmt.Fprintln(w, rng.IntN(2_000_000), rng.IntN(2_000_000))
	}
	if err := errors.Join(w.Flush(), f.Close()); err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		if _, err := Load(b.Context(), path, Options{}); err != nil {
			b.Fatal(err)
		}
	}
	// Sys counts all that the process has ever had from the system, so it bounds the peak.
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.Sys>>20), "peak-MiB")
	if each := b.Elapsed() / time.Duration(b.N); each > 15*time.Second || memory.Sys > 1<<30 {
		b.Errorf("took %v and %d MiB, want at most 15 s and 1 GiB", each, memory.Sys>>20)
	}
}

func BenchmarkPowerLawMillion(b *testing.B) {
	for b.Loop() {
		if _, err := PowerLaw(1_000_000, 1); err != nil {
			b.Fatal(err)
		}
	}
}
