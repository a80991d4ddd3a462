package apps_test

import (
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/apps/components"
	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/sssp"
	"github.com/mulligan-kv/mulligan/runtime"
)

const ldbc = "../../shared/graphs/ldbc"

func ldbcRows(t *testing.T, name string) (rows [][]string) {
	data, err := os.ReadFile(filepath.Join(ldbc, name))
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(strings.TrimSpace(string(data))) {
		rows = append(rows, strings.Fields(line))
	}
	return rows
}

func TestLDBC(t *testing.T) {
	if _, err := os.Stat(ldbc); err != nil {
		t.Skip("LDBC's validation graphs are absent")
	}
	for _, row := range ldbcRows(t, "PARAMS.tsv")[1:] {
		algorithm, input, directed, answers, sourceName := row[0], row[1], row[3] == "true", row[4], row[5]
		for _, mode := range []runtime.Mode{runtime.Optimistic, runtime.Sequential} {
			t.Run(answers+"/"+string(mode), func(t *testing.T) {
				opts := graph.Options{Directed: directed && algorithm != "WCC", Weighted: algorithm == "SSSP"}
				g, err := graph.Load(t.Context(), filepath.Join(ldbc, input), opts)
				if err != nil {
					t.Fatal(err)
				}
				want := ldbcAnswers(t, g, answers)
				if algorithm == "WCC" {
					comparePartitions(t, run(t, g, components.Job(g), mode, components.Read), want)
					return
				}
				source, _ := g.Find(sourceName)
				for v, got := range run(t, g, sssp.Job(g, source), mode, sssp.Read) {
					if got != want[v] && !(math.Abs(got/want[v]-1) <= 1e-4) {
						t.Errorf("vertex %s is at %v, want %v", g.Name(graph.Vertex(v)), got, want[v])
					}
				}
			})
		}
	}
}

// ldbcAnswers returns the published value of each vertex, with +Inf for one not reached.
func ldbcAnswers(t *testing.T, g *graph.Graph, name string) []float64 {
	rows := ldbcRows(t, name)
	if len(rows) != g.Vertices() {
		t.Fatalf("%d vertices, want %d", g.Vertices(), len(rows))
	}
	answers := make([]float64, len(rows))
	for _, row := range rows {
		v, ok := g.Find(row[0])
		answer, err := strconv.ParseFloat(row[1], 64)
		if !ok || err != nil {
			t.Fatalf("cannot use the answer %q", row)
		}
		if answer == math.MaxInt64 {
			answer = math.Inf(1)
		}
		answers[v] = answer
	}
	return answers
}

func comparePartitions(t *testing.T, got components.Labels, want []float64) {
	for v := range got {
		for u := range v {
			if (got[u] == got[v]) != (want[u] == want[v]) {
				t.Fatalf("got the labels %v, want the partition of %v", got, want)
			}
		}
	}
}
