package graph

import (
	"bytes"
	"compress/gzip"
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode"
)

// describe lists each vertex in order with its neighbours, as "a:b,c|b:a|c:a".
func describe(g *Graph) string {
	var rows []string
	for v := range Vertex(g.Vertices()) {
		var names []string
		for _, w := range g.Neighbors(v) {
			names = append(names, g.Name(w))
		}
		rows = append(rows, g.Name(v)+":"+strings.Join(names, ","))
	}
	return strings.Join(rows, "|")
}

func readString(t *testing.T, s string) (g *Graph, warnings []string, err error) {
	g, err = Read(t.Context(), strings.NewReader(s), "g", Options{Warn: func(w string) { warnings = append(warnings, w) }})
	return g, warnings, err
}

func gzipped(s string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	if _, err := w.Write([]byte(s)); err != nil {
		panic(err)
	}
	w.Close()
	return b.String()
}

const path123 = "1:2|2:1,3|3:2"

var goodInputs = []struct {
	name, in, want string
	warnings       []string
}{
	{"clean", "1 2\n2 3\n", path123, nil},
	{"no last ending", "1 2\n2 3", path123, nil},
	{"gzip", gzipped("1 2\n2 3\n"), path123, nil},
	{"joined gzip", gzipped("1 2\n") + gzipped("2 3\n"), path123, nil},
	{"gzipped UTF-16", gzipped("\xff\xfe1\x00 \x002\x00\r\x002\x00 \x003\x00"), path123, nil},
	{"mark and CRLF", "\uFEFF1 2\r\n2 3\r\n", path123, nil},
	{"padding", "  1 \t 2 \n\n\t2   3\u00a0\n", path123, nil},
	{"comments", "# caf\xe9\n % b\n1 2 # c\n2 3 %d\n", path123, nil},
	{"comments after commas", "1,2 # c\n2,3 #d\n", path123, nil},
	{"spreadsheet", "sep=;\n1;2;;\n;;;\n\"\";\"\"\n\"2\" ; \"3\"\n", path123, nil},
	{"comma and tab", "1,\t2\n2, 3\n", path123, nil},
	{"tabs, then spaces", "1\t\t2\n2 3\n", path123, nil},
	{"weights", "1 2 -1e3\n2 3 7\n", path123, nil},
	{"some weights", "1 2\n2 3 0.5\n", path123, nil},
	{"an empty weight", "1,2,\n2,3,0.5\n3,3,2\n", path123, []string{"g: dropped 1 loop, keeping every vertex"}},
	{"no-break spaces", "%%MatrixMarket\u00a0matrix coordinate pattern general\n3\u00a03 2\n1 2\n2 3\n", path123, nil},
	{"perhaps a header", "start end\nend a\n", "end:a|a:end", []string{"g:1: took this for a header, though its names come again; if it is an edge, use --header no"}},
	{"decimal commas", "1;2;0,5\n2;3;1,5\n", path123, nil},
	{"decimal commas after spaces", "a b 0,5\n", "a:b|b:a", nil},
	{"extra columns", "1 2 1 1700000000 a note\n2 3 1 1700000001 b\n", path123, nil},
	{"labels", "1,2,road\n2,3,ferry\n", path123, nil},
	{"NetworkX", "1 2 {'a': 1, 'b': 2}\n2 3 {}\n", path123, nil},
	{"KONECT", "% sym positive\n% 2 3 3\n1 2\n2 3 4\n", path123, nil},
	{"numeric order", "10 9\n-2 0\n", "-2:0|0:-2|9:10|10:9", nil},
	{
		"numeric order past 64 bits", "100000000000000000000 99999999999\n-3000000000 -4000000000\n",
		"-4000000000:-3000000000|-3000000000:-4000000000|99999999999:100000000000000000000|100000000000000000000:99999999999", nil,
	},
	{"leading zeros", "7 007\n1 7\n", "7:007,1|007:7|1:7", nil},
	{"order of appearance", "c a\nb c\n", "c:a,b|a:c|b:c", nil},
	{"spaces in names", "New York,Pier #4,2\n", "New York:Pier #4|Pier #4:New York", nil},
	{"commas in names", "Lee, A\tZoë\n", "Lee, A:Zoë|Zoë:Lee, A", nil},
	{"quotes", `"a ""b"", c" "#d"`, `a "b", c:#d|#d:a "b", c`, nil},
	{"header", "Source,Target,Type\na,b,Directed\n", "a:b|b:a", nil},
	{
		"repeats and loops", "1 2\n2 1\n1 2\n5 5\n", "1:2|2:1|5:",
		[]string{"g: merged 2 repeated or reverse edges", "g: dropped 1 loop, keeping every vertex"},
	},
	{
		"a stray word", "1 2\n2 3\nTotal 2\n", "1:2|2:1,3,Total|3:2|Total:2",
		[]string{`g:3: took "Total" for a vertex, though other names are integers`},
	},
	{
		"two spellings", "Zo\u00eb Zoe\u0308\n", "Zo\u00eb:Zoe\u0308|Zoe\u0308:Zo\u00eb",
		[]string{`g: "Zoe\u0308" and "Zo\u00eb" look alike but are different vertices`},
	},
	{
		"a title", "My graph\na\tb\nb\tc\n", "a:b|b:a,c|c:b",
		[]string{`g:1: took "My graph" for a title; if it is an edge, use --header no`},
	},
	{
		"perhaps adjacency", "1 2 3\n2 3 4\n3 4 1\n4 1 2\n", "1:2,4|2:1,3|3:2,4|4:1,3",
		[]string{"g:1: read as an edge list, though every vertex begins one line; if the later columns are neighbours, use --format adjacency"},
	},
	{
		"perhaps counts", "4 2\n1 2\n2 3\n", "1:2|2:1,3,4|3:2|4:2",
		[]string{"g:1: read as an edge; if it counts the vertices and edges, use --header yes"},
	},
}

func TestRead(t *testing.T) {
	for _, tt := range goodInputs {
		t.Run(tt.name, func(t *testing.T) {
			g, warnings, err := readString(t, tt.in)
			if err != nil {
				t.Fatal(err)
			}
			if got := describe(g); got != tt.want {
				t.Errorf("graph = %q, want %q", got, tt.want)
			}
			if !slices.Equal(warnings, tt.warnings) {
				t.Errorf("warnings = %q, want %q", warnings, tt.warnings)
			}
		})
	}
}

var badInputs = []struct{ name, in, want string }{
	{"empty", "", "g: no edges"},
	{"only comments", "# a\n\n", "g: no edges"},
	{"one field", "1 2\r\n\r\n3\r\n", `g:3: "3" has 1 field`},
	{"no name", "1,2\n,3\n", "g:2: a vertex has no name"},
	{"missing target", "1\t2\t0.5\n1\t\t0.5\n", "g:2: 2 fields where line 1 has 3"},
	{"mixed separators", "1 2\n1 3\n2, 3\n", `g:3: "2," looks like part of a list`},
	{"bad weight", "1 2 3\n2 3 x\n", `g:2: the third field, "x",`},
	{"open quote", "a \"b\n", "g:1: a quote is not closed"},
	{"stray quote", "a \"b\"c\n", "g:1: text follows the closing quote"},
	{"escape sequence", "a \x1b[2J\n", `g:1: control character in "\x1b[2J"`},
	{"cut UTF-16", "\xff\xfe1\x00 \x002\x003", "g:1: \"2\uFFFD\" is not valid Unicode"},
	{"wider than the header", "from to\nNew York Paris\n", "g:2: 3 fields under a header of 2"},
	{"gap under the header", "from\tto\tkm\na\t\t5\n", "g:2: a vertex has no name"},
	{"failed formula", "1,2\n#N/A,3\n", `g:2: "#N/A" is a spreadsheet's error`},
	{"METIS cycle", "4 4\n2 4\n1 3\n2 4\n1 3\n", "g:1: looks like METIS"},
	{"adjacency with commas", "1\t2,3\n", `g:1: "2,3" looks like part of a list`},
	{"adjacency of words", "a b c\n", `g:1: the third field, "c",`},
	{"tuples", "(1, 2)\n(2, 3)\n", "g:1: looks like JSON or program text"},
	{"prose", "These are my notes.\n", `g:1: the third field, "my",`},
	{"prose with a comma", "Dear all, here is the graph.\n", `g:1: "Dear all, here is the graph." looks like prose`},
	{"binary", "\x7fELF\x02\x01\x01\x00\x00\x00", "g:1: binary data"},
	{"zip", "PK\x03\x04\x14\x00", "g: the zip data is damaged"},
	{"damaged gzip", gzipped("1 2\n") + "not gzip at all", "g: the gzip data is damaged"},
	{"long line", "1 2\n" + strings.Repeat("1", MaxLineBytes+1), "g:2: line longer than"},
}

func TestReadRefuses(t *testing.T) {
	for _, tt := range badInputs {
		t.Run(tt.name, func(t *testing.T) {
			_, _, err := readString(t, tt.in)
			checkError(t, err, tt.want)
		})
	}
}

func TestReadRefusesGzipCutAnywhere(t *testing.T) {
	whole := gzipped(strings.Repeat("10 20\n20 30\n", 100) + "30 40\n")
	for n := len("\x1f\x8b"); n < len(whole); n++ {
		_, _, err := readString(t, whole[:n])
		checkError(t, err, "g: the gzip data is cut short")
	}
}

func FuzzRead(f *testing.F) {
	for _, tt := range goodInputs {
		f.Add(tt.in)
	}
	for _, tt := range badInputs {
		f.Add(tt.in[:min(len(tt.in), 100)])
	}
	f.Fuzz(func(t *testing.T, in string) {
		if costly.MatchString(in) {
			t.Skip()
		}
		g, warnings, err := readString(t, in)
		for _, w := range warnings {
			checkPrintable(t, w)
		}
		if err != nil {
			checkError(t, err, "g:")
			return
		}
		checkInvariants(t, g)
	})
}

func checkError(t *testing.T, err error, prefix string) {
	t.Helper()
	if _, ok := errors.AsType[*InputError](err); !ok {
		t.Fatalf("error = %v, want an InputError that starts %q", err, prefix)
	}
	if got := err.Error(); !strings.HasPrefix(got, prefix) || !strings.Contains(got, "; ") {
		t.Errorf("error = %q, want %q and then what to do", got, prefix)
	}
	checkPrintable(t, err.Error())
}

func checkPrintable(t *testing.T, message string) {
	t.Helper()
	if strings.ContainsFunc(message, func(r rune) bool { return !unicode.IsPrint(r) }) {
		t.Errorf("message %q is not one printable line", message)
	}
}
