package graph

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// arcs lists every arc with any weight, and then every vertex that has none.
func arcs(g *Graph) string {
	var all []string
	for v := range Vertex(g.Vertices()) {
		if len(g.Neighbors(v)) == 0 {
			all = append(all, g.Name(v))
		}
		for i, u := range g.Neighbors(v) {
			arc := g.Name(v) + ">" + g.Name(u)
			if w := g.Weights(v); w != nil {
				arc += fmt.Sprint("=", w[i])
			}
			all = append(all, arc)
		}
	}
	return strings.Join(all, " ")
}

const coordinate = "%%MatrixMarket matrix coordinate "

// A formatCase is read with direction and weights. A want that starts "g:" is an error.
type formatCase struct {
	format   Format
	in, want string
}

var formatCases = []formatCase{
	{FormatEdges, "1 2 5\n1 2 3\n2 1 4\n3 3 1\n", "1>2=3 2>1=4 3"},
	{FormatEdges, "% sym posweighted\n% 1 3 3\n1 2 7 1700000000\n", "1>2=7 2>1=7 3"},
	{FormatEdges, "a b {'c': 1, 'weight': 2.5}\n", "a>b=2.5 b"},
	{FormatEdges, "My small graph\n1 2\n2 3\n", "1>2 2>3 3"},
	{FormatEdges, "1 2 1\n2 3 -1\n", `g:2: the weight "-1" is negative`},
	{FormatEdges, "1 2 NaN\n", `g:1: the weight "NaN" is not finite`},
	{FormatEdges, "1 2\n2 3 0.5\n", "g:2: this edge has a weight"},
	{FormatCSV, "Roads, 2024\n\nWEIGHT;Note;Target;source\n0,5;\"x;\n\"\"y\";b;a\n", "a>b=0.5 b"},
	{FormatCSV, "\tfrom\tnote\tto\n0\ta\t\tb\n", "a>b b"},
	{FormatCSV, "#,source,target\n1,a,b\n", "a>b b"},
	{FormatCSV, "source,target\n#a,%b\n\"c\nd\",e:\n", "#a>%b %b c\nd>e: e:"},
	{FormatCSV, "who,whom,cost\na,b,2\n", "a>b=2 b"},
	{FormatCSV, "from,to\ncaf\xe9,b\n", "café>b b"},
	{FormatCSV, "from,to\ncaf\xe9,b\ncafé,c\n", "g:3: UTF-8 is mixed"},
	{FormatCSV, "from,to,cost,length\na,b,1,2\n", "g:1: several columns"},
	{FormatCSV, "from,to,cost\na,b,\"1,234\"\n", "g:2: the comma in the weight"},
	{FormatCSV, "from,to\na,\"b\nc,d\n", "g:2: a quote is not closed"},
	{FormatAdjacency, "1 2 3\n2 3\n4\n", "1>2 1>3 2>3 3 4"},
	{FormatAdjacency, "a: b, c\nb: c\n", "a>b a>c b>c c"},
	{FormatDIMACS, "c x\np edge 3 9\nn 1 4\ne 1 2\n", "1>2 2>1 3"},
	{FormatDIMACS, "p sp 2 1\na 2 1 8\n", "1 2>1=8"},
	{FormatDIMACS, "p edge 2 1\ne 1 3\n", `g:2: "3" is not a vertex`},
	{FormatDIMACS, "p edge 99999999999 1\n", "g:1: the header declares more"},
	{FormatMatrixMarket, coordinate + "pattern symmetric\n3 3 2\n2 1\n3 3\n", "1>2 2>1 3"},
	{FormatMatrixMarket, coordinate + "real general\n2 2 1\n1 2 0\n", "1>2=0 2"},
	{FormatMatrixMarket, coordinate + "complex hermitian\n2 2 1\n2 1 3 0\n", "1>2=3 2>1=3"},
	{FormatMatrixMarket, coordinate + "complex general\n2 2 1\n2 1 3 1\n", "g:3: a complex value"},
	{FormatMatrixMarket, coordinate + "integer skew-symmetric\n2 2 1\n2 1 3\n", "g:3: this entry or its"},
	{FormatMatrixMarket, coordinate + "real symmetric\n2 3 1\n", "g:2: a symmetric matrix cannot"},
	{FormatMatrixMarket, "%%MatrixMarket matrix array real general\n", "g: no Matrix Market size line"},
	{FormatMETIS, "% x\n3 1\n3\n\n1\n", "1>3 2 3>1"},
	{FormatMETIS, "2 1 1\n2 7\n1 7\n", "1>2=7 2>1=7"},
	{FormatMETIS, "2 1 10\n5 2\n6 1\n", "1>2 2>1"},
	{FormatMETIS, "2 1 011\n5 2 7\n6 1 7\n", "1>2=7 2>1=7"},
	{FormatMETIS, "2 1 100\n5 2\n6 1\n", "1>2 2>1"},
	{FormatMETIS, "3 1 101\n5 2 7\n6 1 7\n4\n", "1>2=7 2>1=7 3"},
	{FormatMETIS, "2 1 110 2\n5 4 3 2\n6 4 3 1\n", "1>2 2>1"},
	{FormatMETIS, "2 1 111 2\n5 4 3 2 7\n6 4 3 1 7\n", "1>2=7 2>1=7"},
	{FormatMETIS, "3 2\n2\n1 3\n", "g: the file ends after 2"},
}

func TestFormats(t *testing.T) {
	for _, tt := range formatCases {
		t.Run(string(tt.format), func(t *testing.T) {
			g, err := Read(t.Context(), strings.NewReader(tt.in), "g", Options{Format: tt.format, Directed: true, Weighted: true})
			if strings.HasPrefix(tt.want, "g:") {
				checkError(t, err, tt.want)
				return
			}
			if err != nil || arcs(g) != tt.want {
				t.Fatalf("%q gave %v, %v; want %q", tt.in, g, err, tt.want)
			}
			// With no format given it may be ambiguous, but must not be another graph.
			if told, err := Read(t.Context(), strings.NewReader(tt.in), "g", Options{Directed: true, Weighted: true}); err == nil && told.Digest() != g.Digest() {
				t.Errorf("%q was told to be %q, want %q", tt.in, arcs(told), tt.want)
			}
		})
	}
}

func TestDigestCoversWeightsAndDirection(t *testing.T) {
	digests := map[string]bool{}
	for _, opts := range []Options{{}, {Directed: true}, {Weighted: true}, {Directed: true, Weighted: true}} {
		g, err := Read(t.Context(), strings.NewReader("1 2 3\n2 1 3\n"), "g", opts)
		if err != nil {
			t.Fatal(err)
		}
		digests[g.Digest()] = true
	}
	if len(digests) != 4 {
		t.Errorf("digests = %v, want 4", digests)
	}
}

func TestGzippedGraphalytics(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{"g.e.gz": "1 2\n", "g.v.gz": "1\n2\n5\n", "bad.e.gz": "1 2\n", "bad.v.gz": "1\n"} {
		if err := os.WriteFile(name, []byte(gzipped(content)), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	var read, total int64
	g, err := Load(t.Context(), "g.e.gz", Options{Progress: func(r, n int64) { read, total = r, n }})
	if err != nil || arcs(g) != "1>2 2>1 5" || read != total || read == 0 {
		t.Errorf("got %v, %v after %d of %d bytes", g, err, read, total)
	}
	_, err = Load(t.Context(), "bad.e.gz", Options{})
	checkError(t, err, `bad.e.gz:1: the vertex "2" is not in bad.v.gz`)
}

func TestNamedEncoding(t *testing.T) {
	g, err := Read(t.Context(), strings.NewReader("\xe0 \xe1\n"), "g", Options{Encoding: "windows-1251"})
	if err != nil || arcs(g) != "а>б б>а" {
		t.Errorf("got %v, %v", g, err)
	}
}

// costly matches a size that is within the limits but slow to allocate.
var costly = regexp.MustCompile(`(^|\D)\d{6,8}(\D|$)`)

func fuzzFormat(f *testing.F, format Format) {
	for _, tt := range slices.Concat(formatCases, toolCases) {
		if tt.format == format {
			f.Add(tt.in, true, true)
		}
	}
	f.Fuzz(func(t *testing.T, in string, directed, weighted bool) {
		if costly.MatchString(in) {
			t.Skip()
		}
		opts := Options{Format: format, Directed: directed, Weighted: weighted, Warn: func(w string) { checkPrintable(t, w) }}
		g, err := Read(t.Context(), strings.NewReader(in), "g", opts)
		if err != nil {
			checkError(t, err, "g:")
			return
		}
		checkInvariants(t, g)
	})
}

func FuzzEdges(f *testing.F)        { fuzzFormat(f, FormatEdges) }
func FuzzCSV(f *testing.F)          { fuzzFormat(f, FormatCSV) }
func FuzzAdjacency(f *testing.F)    { fuzzFormat(f, FormatAdjacency) }
func FuzzDIMACS(f *testing.F)       { fuzzFormat(f, FormatDIMACS) }
func FuzzMatrixMarket(f *testing.F) { fuzzFormat(f, FormatMatrixMarket) }
func FuzzMETIS(f *testing.F)        { fuzzFormat(f, FormatMETIS) }
