package stream_test

import (
	"bytes"
	"math"
	"regexp"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/apps/graph/stream"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

var formulaStart = regexp.MustCompile(`(?m)(^|[ ,;"])([=+@]|-\D)`)

func FuzzWriteEdgesReadsBack(f *testing.F) {
	names := []string{
		"source", "target", "7.0", "007", "-5", "1", "New York", `a"b\`, "#tag", "%", "a\r\nb", "\x1b[2J", "\xff", "\ufffd", "\ufeffa", " a ", "\u202e",
		"=SUM(A1)", "a,@b", "graph", "{", "Creator", "*Vertices", "p", "sep=", "s", "a:", "(0, 1)", "Zoë",
	}
	for i, name := range names {
		f.Add(name, names[(i+1)%len(names)], []float64{1, 0, 0.1, 1.234, 1.7e9, 1e-300}[i%6], i%2 == 0)
	}
	f.Fuzz(func(t *testing.T, from, to string, weight float64, directed bool) {
		if from == to || (graph.Change{From: from, To: to, Weight: weight}).Check() != nil {
			t.Skip()
		}
		var file bytes.Buffer
		edge := graph.Edge{From: from, To: to, Weight: math.Abs(weight)}
		check(t, stream.WriteEdges(&file, directed, func(yield func(graph.Edge, error) bool) { yield(edge, nil) }))
		written := file.String()
		if oneLine := strings.ReplaceAll(written, "\n", " "); text.Printable(oneLine) != oneLine || formulaStart.MatchString(written) {
			t.Errorf("a terminal or a spreadsheet would act on %q", written)
		}
		g, err := graph.Read(t.Context(), &file, "export", graph.Options{Directed: true, Weighted: true, Warn: func(w string) { t.Error(w) }})
		check(t, err)
		arcs := 2
		if directed {
			arcs = 1
		}
		v, found := g.Find(from)
		if !found || g.Edges() != arcs || g.Name(g.Neighbors(v)[0]) != to || g.Weights(v)[0] != weight {
			t.Errorf("%q does not read back as %+v", written, edge)
		}
	})
}
