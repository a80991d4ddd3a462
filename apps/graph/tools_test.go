package graph

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

const (
	// Each of these has a lone vertex, and a name with a space and an accent.
	both   = "a>b é=2 b é>a=2 z"
	oneWay = "a>b é=2 b é z"
)

// These are read with no --format.
var toolCases = []formatCase{
	{FormatGraphML, `<?xml version="1.0" encoding="UTF-8"?>
<!-- Created by igraph -->
<graphml><key id="v_name" for="node" attr.name="name"/><key id="e0" for="edge" attr.name="weight"><default>2</default></key>
<graph edgedefault="undirected"><edge source="n0" target="n1"/>
<node id="n0"><data key="v_name">a</data></node><node id="n1"><data key="v_name">b é</data></node><node id="z"/></graph></graphml>`, both},
	{FormatGraphML, `<graphml><key id="label" for="node"/><graph edgedefault="undirected"><node id="1"><data key="label">x</data></node>
<node id="2"><data key="label">x</data></node><edge source="1" target="2" directed="true"/></graph></graphml>`, "1>2 2"},
	{FormatGraphML, `<!DOCTYPE graphml [<!ENTITY e SYSTEM "other.xml">]><graphml><graph><node id="&e;"/></graph></graphml>`, "g:1: malformed XML"},
	{FormatGraphML, `<graphml><graph><node id="a"/><edge source="a" target="b"/></graph></graphml>`, "g: an edge names"},
	{FormatGraphML, `<graphml><graph><node id="a"/></graph><graph/></graphml>`, "g:1: a second graph"},
	{FormatGraphML, `<graphml><graph><node id="a"/>`, "g:1: the file ends"},
	{FormatGraphML, "<graphml>" + strings.Repeat("<x>", MaxNesting), "g:1: nested more than"},
	{FormatGEXF, `<gexf><graph defaultedgetype="directed"><nodes><node id="0" label="a"/><node id="1" label="b é"/><node id="2" label="z"/></nodes>
<edges><edge source="0" target="1" weight="2.0"/></edges></graph></gexf>`, oneWay},
	{FormatGEXF, `<gexf><graph><nodes><node id="a"/><node id="b"/><node id="c"/></nodes>
<edges><edge source="a" target="b" type="directed"/><edge source="b" target="c" weight="3"/></edges></graph></gexf>`, "a>b=1 b>c=3 c>b=3"},
	{FormatGEXF, `<gexf><graph defaultedgetype="directed"><attributes class="node"><attribute id="0" title="length"><default>9</default></attribute></attributes>
<attributes class="edge"><attribute id="0" title="Distance"><default>4</default></attribute></attributes>
<edges><edge source="a" target="b"/><edge source="b" target="c"><attvalues><attvalue for="0" value="2"/></attvalues></edge></edges></graph></gexf>`, "a>b=4 b>c=2 c"},
	{FormatGraphML, `<graphml><key id="w" for="graph" attr.name="length"><default>8</default></key><key id="p" for="port" attr.name="cost"><default>8</default></key>
<graph><edge source="a" target="b"><graph><data key="w">3</data></graph></edge></graph></graphml>`, "a>b b"},
	{FormatGraphML, `<graphml><key id="weight"><default>8</default></key><graph><edge source="a" target="b"/></graph></graphml>`, "a>b=8 b"},
	{FormatDOT, `digraph { subgraph t { x; subgraph u { y } } subgraph u { z } s -> subgraph t { w } }`, "x y z s>x s>y s>w w"},
	{FormatDOT, `digraph { subgraph t { edge [weight=2] } subgraph u {} edge [weight=5] subgraph t { a -> b } subgraph u { b -> c } }`, "a>b=2 b>c=5 c"},
	{FormatJSON, `{"nodes": [{"id": "NaN\" NaN", "x": [NaN, -Infinity, -1]}], "links": [{"source": "NaN\" NaN", "target": "NaN\" NaN", "y": Infinity}]}`, `NaN" NaN`},
	{FormatJSON, `{"links": [{"source": "a", "target": "b", "weight": NaN}]}`, `g: before byte 58: the weight "NaN" is not finite`},
	{FormatJSON, "# one \" quote\n/* two\nlines */ // three\n{\"links\": [{\"source\": \"#a\", \"target\": \"//b\"}]}", "#a>//b //b"},
	{FormatPajek, "Who asks whom\nSpring term\n*Vertices 2\n*Arcs\n2 1\n", "1 2>1"},
	{FormatGML, `Creator "igraph"
Version 1
graph
[
  node [ id 0 name "a" graphics [ x 1 ] ]
  node [ id 1 name "b é" ] # a comment
  node [ id 2 name "z" ]
  edge [ source 0 target 1 value 2 ]
]`, both},
	{FormatGML, `graph [ node [ id 1 label "a&#34;[" ] node [ id 2 ] edge [ source 1 target 2 ] directed 1 ]`, `a"[>2 2`},
	{FormatGML, `graph [ node [ id 1 ] node [ id 1 ] ]`, "g:1: two vertices have the id"},
	{FormatGML, "graph [ " + strings.Repeat("x [ ", MaxNesting), "g:1: nested more than"},
	{FormatGML, `graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ] edge [ source 1 target 2 directed 1 ] edge [ source 2 target 3 ] ]`, "1>2 2>3 3>2"},
	{FormatGML, `graph [ directed 1 node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 directed 0 ] ]`, "1>2 2>1"},
	{FormatPajek, "*Vertices 2\n*Matrix\n0 4\n", "g: the matrix has fewer rows"},
	{FormatPajek, "*Network n\n*Vertices 3\n1 a 0.1 0.2\n2 \"b é\"\n3 z\n*Arcs\n1 2 2 c Blue\n*Partition p\n*Vertices 3\n1\n1\n2\n", oneWay},
	{FormatPajek, "*Vertices 3\n*Edgeslist\n1 2 3\n", "1>2 1>3 2>1 3>1"},
	{FormatPajek, "*Vertices 3 1\n*Matrix\n0 4\n", "1>3=4 2 3"},
	{FormatPajek, "*Vertices 2\n*Edges\n1 3\n", `g:3: "3" is not a vertex`},
	{FormatDOT, "/* igraph */\ngraph {\n0 [\nname=a\n];\n1 [label=\"b \" + \"é\"]\nz\nrankdir=LR\nedge [weight=2]\n0:n--1 // a port\n}\n", both},
	{FormatDOT, `digraph "g" { a -> { b c } -> d [weight="3"]; a->d }`, "a>b=3 a>c=3 a>d=1 b>d=3 c>d=3 d"},
	{FormatDOT, "graph {\na\"b;\nc -- a\"b;\n}", "g:2: a quote follows"},
	{FormatDOT, "graph { edge [weight=1." + strings.Repeat("0", 300) + "] a -- b }", "g:1: the weight"},
	{FormatDOT, "graph { a -- b", "g:1: the file ends"},
	{FormatDOT, "graph { a " + strings.Repeat("{", MaxNesting+1), "g:1: nested more than"},
	{FormatJSON, `{"nodes": [{"id": "a"}, {"id": "b é"}, {"id": "z"}], "edges": [{"source": "a", "target": "b é", "weight": 2}], "directed": false}`, both},
	{FormatJSON, `{"nodes": [{"name": "a"}, {"name": "b é"}, {"name": "z"}], "links": [{"source": 0, "target": 1, "value": 2}]}`, oneWay},
	{FormatJSON, `{"options": {"type": "undirected"}, "nodes": [{"key": "0", "attributes": {"label": "a"}}, {"key": "1", "attributes": {"label": "b é"}}, {"key": "z"}],
"edges": [{"source": "0", "target": "1", "attributes": {"weight": 2}}]}`, both},
	{FormatJSON, `{"nodes": [{"id": [0, 1]}, {"id": 2}], "links": [{"source": [0, 1], "target": 2.0}]}`, "(0, 1)>2 2"},
	{FormatJSON, `{"elements": {"nodes": [{"data": {"id": "('a', 1)"}}, {"data": {"id": "b"}}], "edges": [{"data": {"source": ["a", 1], "target": "b"}}]}}`, "('a', 1)>b b"},
	{FormatJSON, `{"nodes": [{"id": 1}], "adjacency": [[]]}`, `g: JSON with no "links"`},
	{FormatJSON, `{"graph": ` + strings.Repeat("[", MaxNesting), "g: nested more than"},
	{FormatMultiline, "a 1\nb é {'weight': 2}\nb é 0\nz 0\n", oneWay},
	{FormatMultiline, "a 2\nb {}\n", "g: the file ends"},
	{FormatMatrix, ",a,b é,z\na,0,2,0\nb é,0,0,0\nz,0,0,0\n", oneWay},
	{FormatMatrix, "\"a\" \"b é\" \"z\"\n\"a\" 0 2 0\n\"b é\" 2 0 0\n\"z\" 0 0 0\n", both},
	{FormatMatrix, "a;b é;z\n0;2,0;\n2,0;0;\n;;0\n", both},
	{FormatMatrix, "0 1 1\n1 0 0\n1 0 0\n", "0>1=1 0>2=1 1>0=1 2>0=1"},
	{FormatMatrix, "1 0 1\n0 1 0\n0 0 0\n0 0 1\n", "r0>c0=1 r0>c2=1 r1>c1=1 r2 r3>c2=1 c0 c1 c2"},
	{FormatMatrix, "0 1 2 3\n1 0 0 0\n2 0 0 0\n3 0 0 0\n", "0>1=1 0>2=2 0>3=3 1>0=1 2>0=2 3>0=3"},
	{FormatMatrix, "0 0.5 0\n0 0 2\n0 0 0\n", "0>1=0.5 1>2=2 2"},
	{FormatMatrix, "town,7,9,8\n7,0,2,0\n9,2,0,0\n8,0,0,0\n", "7>9=2 8 9>7=2"},
	{FormatMatrix, "7,9,8\n0,2,0\n2,0,0\n0,0,0\n", "7>9=2 8 9>7=2"},
	{FormatMatrix, "7,0,2,0\n9,2,0,0\n8,0,0,0\n", "7>9=2 8 9>7=2"},
	{FormatMatrix, "p,q r s\np,q 0 1 1\nr 1 0 0\ns 1 0 0\n", "p,q>r=1 p,q>s=1 r>p,q=1 s>p,q=1"},
	{FormatMatrix, "My roads,,,\n,,,\n,a,b é,z,\na,0,2,0,\nb é,0,0,0,\nz,0,0,0,\n", oneWay},
	{FormatMatrix, "0,1,1,\n1,0,0,\n1,0,0,\n", "0>1=1 0>2=1 1>0=1 2>0=1"},
	{FormatMatrix, ",a,b\na,0,2\nb,far,0\n", "g:3: the entry"},
	{FormatEdges, ",0,1,,\n0.0,0,2,,\n1.0,2,0,,\n2.0,0,0,,\n", "0>2 2>0"},
	{FormatMatrix, ",x,y\na,3,0\nb,2,5\n", "a>x=3 b>x=2 b>y=5 x y"},
	{FormatMatrix, ",x,y\na,1,0\nb,1,1\n", "a>x=1 b>x=1 b>y=1 x y"},
	{FormatMatrix, "\"\",\"V1\",\"V2\",\"V3\"\n\"1\",0,1,0\n\"2\",1,0,0\n\"3\",0,0,0\n", "1>2=1 2>1=1 3"},
	{FormatMatrix, "0 1 5\n1 0 3\n2 4 0\n", "g:1: looks like a dense matrix as well"},
	{FormatMatrixMarket, "%%MatrixMarket matrix array real general\n2 2\n0\n3\n0\n0\n", "1 2>1=3"},
	{FormatMatrixMarket, "%%MatrixMarket matrix array real symmetric\n2 2\n0\n3\n", "g: the file ends"},
	{FormatMatrixMarket, coordinate + "unsigned-integer general\n1 2 1\n1 1 3\n", "r1>c1=3 c1 c2"},
	{FormatMatrixMarket, coordinate + "integer general\n2 1 6\n2 1 4\n", "g:2: this is no size line"},
	{FormatEdges, "(0, 1) ('a', (2, 3)) {'weight': 2}\n", "(0, 1)>('a', (2, 3))=2 ('a', (2, 3))"},
	{FormatEdges, "1.0 2.000000e+00 0.5\n2 1e+05 1.5\n", "1>2=0.5 2>100000=1.5 100000"},
	{FormatEdges, ",0,1,2\n0,7,8,2\n1,8,9,3\n", "7>8=2 8>9=3 9"},
	{FormatEdges, "\"V1\" \"V2\"\n\"1\" 7 8\n\"2\" 8 9\n", "7>8 8>9 9"},
	{FormatEdges, "0,a,b,2\n1,b,c,3\n", "a>b=2 b>c=3 c"},
	{FormatEdges, "0 a b\n1 b c\n", "a>b b>c c"},
	{FormatEdges, "\"1\" 7 8\n\"2\" 8 9\n", "7>8 8>9 9"},
	{FormatEdges, "V1\tV2\n1\ta\tb\n2\tb\tc\n", "a>b b>c c"},
	{FormatEdges, "V1 V2\na b\n", "a>b b"},
	{FormatEdges, "V1 V2\nV3 V4\n", "V1>V2 V2 V3>V4 V4"},
	{FormatEdges, "0,1,2\n0.0,1.0,2.5\n5.0,6.0,1.0\n", "0>1=2.5 1 5>6=1 6"},
	{FormatEdges, `"a\"b" "5\"" 2`, `a"b>5"=2 5"`},
	{FormatEdges, `"a\" "b\" 2`, `a\>b\=2 b\`},
	{FormatEdges, "Source,Target,Type\na,b,Undirected\nb,c,Directed\n", "a>b b>a b>c c"},
	{FormatEdges, "0 1 1\n1 0 1\n", "0>1=1 1>0=1"},
	{FormatEdges, "1 2 3 0 0 1 0 0 0 0\n2 3 4 0 1 0 0 0 0 0\n", "1>2=3 2>3=4 3"},
	{FormatEdges, "who,whom,weight,day\n1,2,5,1\n2,3,5,2\n3,4,5,3\n4,1,5,4\n", "1>2=5 2>3=5 3>4=5 4>1=5"},
	{FormatEdges, "1.1 1.2 3 9\n1.2 1.3 4 9\n", "1.1>1.2=3 1.2>1.3=4 1.3"},
	{FormatAdjacency, "5 6 7 8\n6 5 7 8\n7 5 6 8\n8 5 6 7\n", "5>6 5>7 5>8 6>5 6>7 6>8 7>5 7>6 7>8 8>5 8>6 8>7"},
	{FormatAdjacency, "#save.py\n# GMT Fri Jan  2 15:04:05 2026\n#\na b\nb\n", "a>b b"},
	{FormatEdges, ":TYPE,to:END_ID(T),from:START_ID(T),cost:int\nR,b,a,2\n", "a>b=2 b"},
	{FormatEdges, "# from to time\n1 2 17\n", "1>2 2"},
	{FormatEdges, "1 2 1100000000\n2 3 1100000005\n", "g:1: the third column looks like times"},
	{FormatEdges, "% bip unweighted\n% 1 1 2\n1 1\n", "r1>c1 c1>r1 c2"},
	{FormatEdges, "% asym dynamic\n1 2 -1 30\n1 2 +1 10\n2 3 -1 10\n2 3 +1 20\n", "1 2>3 3"},
}

func TestFilesAsToolsSaveThem(t *testing.T) {
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	for _, tt := range toolCases {
		t.Run(string(tt.format), func(t *testing.T) {
			wide, _ := utf16.String(tt.in)
			legacy, _ := charmap.Windows1252.NewEncoder().String(tt.in)
			for i, in := range []string{
				strings.ToUpper(tt.in), tt.in, "\uFEFF" + tt.in, wide, legacy, strings.ReplaceAll(tt.in, "\n", "\r\n"), strings.ReplaceAll(tt.in, "\n", "\r"), gzipped(tt.in),
			} {
				if i == 0 && (tt.format == FormatJSON || strings.Contains(tt.in, "&e;")) {
					continue // its own words have one case
				}
				g, err := Read(t.Context(), strings.NewReader(in), "g", Options{Directed: true, Weighted: true})
				if strings.HasPrefix(tt.want, "g:") {
					checkError(t, err, tt.want)
				} else if err != nil {
					t.Errorf("%q: %v", in, err)
				} else if format, _ := g.ReadAs(); format != tt.format || arcs(g) != tt.want && (i > 0 || !strings.EqualFold(arcs(g), tt.want)) {
					t.Errorf("%q gave %q as %s, want %q", in, arcs(g), format, tt.want)
				}
			}
		})
	}
}

func TestTwoReadingsAreToldOf(t *testing.T) {
	for _, tt := range []struct{ in, want, flag string }{
		{"0 1 1\n1 0 1\n", "0:1|1:0", "--format matrix"},
		{"0 0\n0 4\n3 0\n", "0:3,4|3:0|4:0", "--format matrix"},
		{"0 0 2 0\n0 3 0 0\n", "r0:c2|r1:c1|c0:|c1:r1|c2:r0|c3:", "--format edges"},
		{"7,9,8\n0,2,0\n2,0,0\n0,0,0\n", "7:9|8:|9:7", "--header no"},
		{"0,1,2\n5,6,3\n", "0:1|1:0|5:6|6:5", "--header yes"},
		{"0,0,1\n1,1,2\n2,1,3\n", "0:|1:2|2:1", "--columns 2,3"},
		{"1,ann,likes\n2,bob,likes\n", "1:ann|ann:1|2:bob|bob:2", "--format adjacency"},
		{",A,B\na,0,1\nb,0,0\n", "a:B|b:|A:|B:a", "differ in case"},
		{"# 1\n2 5\n# 2\n3 6\n", "2:5|3:6|5:2|6:3", "LGL"},
	} {
		g, warnings, err := readString(t, tt.in)
		if err != nil || describe(g) != tt.want || !strings.Contains(strings.Join(warnings, "\n"), tt.flag) {
			t.Errorf("%q gave %v, %v and %q; want %q, and a warning with %s", tt.in, g, err, warnings, tt.want, tt.flag)
		}
	}
}

func TestColumnsByNumber(t *testing.T) {
	opts := Options{Directed: true, Weighted: true, Header: HeaderNo, Columns: []string{"2", "3", "4"}}
	if g, err := Read(t.Context(), strings.NewReader("0 7 8 2\n1 8 9 3\n"), "g", opts); err != nil || arcs(g) != "7>8=2 8>9=3 9" {
		t.Errorf("got %v, %v", g, err)
	}
	_, err := Read(t.Context(), strings.NewReader("0 7 8\n"), "g", opts)
	checkError(t, err, "g:1: the row has no column")
}

func TestLGLIsRefused(t *testing.T) {
	_, err := Read(t.Context(), strings.NewReader("# a\nb 2\n"), "g.lgl", Options{})
	checkError(t, err, "g.lgl:1: looks like LGL")
}

func TestMETISHubHasALineOfAnyLength(t *testing.T) {
	const leaves = 200_000
	var b strings.Builder
	fmt.Fprintln(&b, leaves+1, leaves)
	for v := range leaves {
		fmt.Fprint(&b, v+2, " ")
	}
	g, _, err := readString(t, b.String()+"\n"+strings.Repeat("1\n", leaves))
	if b.Len() <= MaxLineBytes || err != nil || g.Stats() != (Stats{leaves + 1, leaves, leaves, 1}) {
		t.Fatal(b.Len(), err)
	}
}

func FuzzGraphML(f *testing.F)   { fuzzFormat(f, FormatGraphML) }
func FuzzGEXF(f *testing.F)      { fuzzFormat(f, FormatGEXF) }
func FuzzGML(f *testing.F)       { fuzzFormat(f, FormatGML) }
func FuzzPajek(f *testing.F)     { fuzzFormat(f, FormatPajek) }
func FuzzDOT(f *testing.F)       { fuzzFormat(f, FormatDOT) }
func FuzzJSON(f *testing.F)      { fuzzFormat(f, FormatJSON) }
func FuzzMultiline(f *testing.F) { fuzzFormat(f, FormatMultiline) }
func FuzzMatrix(f *testing.F)    { fuzzFormat(f, FormatMatrix) }

// BenchmarkTenfold reports how many times longer ten times the input takes, in each format. Every vertex has a label and an edge.
func BenchmarkTenfold(b *testing.B) {
	lines := func(n int, format string) string {
		var all strings.Builder
		for i := 1; i <= n; i++ {
			fmt.Fprintf(&all, format, i, i%n+1)
		}
		return all.String()
	}
	for name, of := range map[string]func(n int) string{
		"graphml": func(n int) string {
			return "<graphml><graph>" + lines(n, `<node id="%[1]d"><data key="label">v%[1]d</data></node><edge source="%[1]d" target="%[2]d"/>`) + "</graph></graphml>"
		},
		"gexf": func(n int) string {
			return "<gexf><graph>" + lines(n, `<node id="%[1]d" label="v%[1]d"/><edge source="%[1]d" target="%[2]d"/>`) + "</graph></gexf>"
		},
		"gml": func(n int) string {
			return "graph [" + lines(n, `node [ id %[1]d label "v%[1]d" ] edge [ source %[1]d target %[2]d ] `) + "]"
		},
		"dot": func(n int) string { return "graph {" + lines(n, `%[1]d [label=v%[1]d]; %[1]d -- %[2]d; `) + "}" },
		"pajek": func(n int) string {
			return fmt.Sprint("*Vertices ", n, lines(n, "\n%[1]d v%[2]d"), "\n*Edges", lines(n, "\n%d %d"))
		},
		"json": func(n int) string {
			return `{"nodes": [{"id": 0}` + lines(n, `, {"id": %d, "label": "v%d"}`) + `], "links": [{"source": 0, "target": 1}` + lines(n, `, {"source": %d, "target": %d}`) + "]}"
		},
		"multiline": func(n int) string { return lines(n, "%d 1\n%d {}\n") },
		"matrix":    func(n int) string { return strings.Repeat(strings.Repeat("0 0 1 0 ", 10)+"\n", n/4) },
		"array": func(n int) string {
			return fmt.Sprint("%%MatrixMarket matrix array real general\n", n, " 2\n", lines(n, "%d\n%d\n"))
		},
		// In these, every edge shares something that grows with the input.
		"dot chain": func(n int) string {
			return "graph { 0" + strings.Repeat(" -- 1 -- 0", n) + "[" + strings.Repeat("x=1 ", n) + "y=" + strings.Repeat("x", n) + "] }"
		},
		"dot hub": func(n int) string { return "graph {" + strings.Repeat("x", n) + " -- {" + lines(n, "%d %d ") + "} }" },
		"json hub": func(n int) string {
			return `{"nodes": [{"name": "` + strings.Repeat("x", n) + `"` + lines(n, `, "k%d": %d`) + `}], "links": [{"source": 0, "target": 0}` + strings.Repeat(`, {"source": 0, "target": 0}`, n) + "]}"
		},
		"multiline hub": func(n int) string { return fmt.Sprintln(strings.Repeat("x", n), n) + lines(n, "%d {'k': %d}\n") },
		"dynamic":       func(n int) string { return "% sym dynamic\n" + lines(n, "%d %d +1 5\n") },
		"zip":           func(n int) string { return zipped("g", lines(n, "%d %d\n")) },
	} {
		b.Run(name, func(b *testing.B) {
			inputs, took := [2]string{of(50_000), of(500_000)}, [2]time.Duration{}
			for b.Loop() {
				for i, in := range inputs {
					began := time.Now()
					if _, err := Read(b.Context(), strings.NewReader(in), "g", Options{}); err != nil {
						b.Fatal(err)
					}
					took[i] += time.Since(began)
				}
			}
			b.ReportMetric(float64(took[1])/float64(took[0]), "times")
		})
	}
}
