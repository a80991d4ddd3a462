package formats

import (
	"errors"
	"fmt"
	"hash/maphash"
	"regexp"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// Almost any text splits into pairs of names, so an edge list cannot be known
// by its syntax. This file knows the things that would pass for one.

const countsTheRows = "took the first column for vertices, though it counts the rows; if it is an index, use --header no --columns 2,3 or 2,3,4"

var (
	sentenceEnd = regexp.MustCompile(`^\p{Ll}+( \S+)+[.!?]$`)

	openings = []struct {
		format  string
		pattern *regexp.Regexp
	}{
		{"DOT or GML", regexp.MustCompile(`^(strict\s+)?(di)?graph\b.*[{\[]`)},
		{"XML or HTML", regexp.MustCompile(`(?i)^<([?!]|html|graphml|gexf)`)},
		{"JSON or program text", regexp.MustCompile(`^([{\[]\s*($|["{\[])|[(\[][^)\]]*,[^)\]]*[)\]],?$)`)},
		{"a Git LFS pointer", regexp.MustCompile(`^version \S+git-lfs`)},
	}
)

// checkOpening returns an error if line, the first row or a comment above it,
// announces something other than an edge list.
func checkOpening(line []byte) error {
	for _, o := range openings {
		if o.pattern.Match(line) {
			return fmt.Errorf("looks like %s, but like no graph; %s, or choose a --format", o.format, wantEdgeList)
		}
	}
	return nil
}

var lglVertex = regexp.MustCompile(`^# \S+$`)

// checkLGL looks for igraph's LGL, in which "# NAME" comes before the lines of that vertex's neighbours and weights.
func checkLGL(in *input) error {
	if !lglVertex.Match(in.sample[0]) {
		return nil
	} else if in.extension() == ".lgl" {
		return in.errorAt(1, errors.New("looks like LGL, which is not read; save the graph as NCOL or GraphML, or use --format edges"))
	}
	for i := 2; i < len(in.sample); i++ {
		if lglVertex.Match(in.sample[i]) && len(sampleRow{text: in.sample[i-1]}.split(blanks)) == 2 && !isComment(in.sample[i-1]) {
			in.warnf(i+1, "took this for a comment; if the file is LGL, save it as NCOL or GraphML, and if not use --format edges")
			break
		}
	}
	return nil
}

// isSentence reports whether row is a sentence that was split at its comma.
func isSentence(row []field) bool {
	return len(row) == 2 && !row[1].quoted && sentenceEnd.Match(row[1].text)
}

// doubts gathers the signs, which only a whole file can show, that rows which
// each read as an edge are something else.
type doubts struct {
	rows int

	// The first row may be a title, a header, or counts of the vertices and edges.
	firstWords  int
	firstTabbed bool
	tabbed      int   // rows with a tab
	n, m        int32 // the first row's names, if they are plain integers
	firstThird  int
	counted     int // the rows, of three fields or more, that begin with their own number

	largestSource, largestTarget int32 // of the plain integer names in later rows

	words    int    // uses of names that are not integers
	word     string // the first of them
	wordLine int

	// If every vertex has the same degree, an adjacency list or a METIS file has
	// even rows. What gives it away is that each edge is listed from both ends.
	notAdjacency bool
	isSource     []bool // by vertex: it has begun a row
	adjacency    balance
	metis        balance
	metisEntries int
}

func (d *doubts) observe(row []field, source csr.Vertex, line int, tabbed bool) {
	for _, f := range row[:2] {
		if !isInteger(f.text) {
			if d.words++; d.words == 1 {
				d.word, d.wordLine = string(f.text), line
			}
		}
	}
	if tabbed {
		d.tabbed++
	}
	u, _ := csr.PlainInteger(row[0].text)
	v, _ := csr.PlainInteger(row[1].text)
	if d.rows == 0 {
		d.firstWords, d.firstTabbed, d.n, d.m = d.words, tabbed, u, v
		d.firstThird, _ = natural(textAt(row, 2))
	} else {
		d.largestSource, d.largestTarget = max(d.largestSource, u), max(d.largestTarget, v)
	}
	if len(row) > 2 && d.n <= 1 && int(u-d.n) == d.rows && (isInteger(row[2].text) || !isWeight(row[2].text)) {
		d.counted++
	}

	if !d.notAdjacency {
		d.notAdjacency = !d.observeAdjacency(row, source)
	}
	if d.rows > 0 && d.rows <= int(d.n) {
		for _, f := range row {
			neighbor, _ := csr.PlainInteger(f.text)
			d.metis.add(int32(d.rows), neighbor)
		}
		d.metisEntries += len(row)
	}
	d.rows++
}

// observeAdjacency reports whether row could be a vertex and its neighbours.
func (d *doubts) observeAdjacency(row []field, source csr.Vertex) bool {
	for len(d.isSource) <= int(source) {
		d.isSource = append(d.isSource, false)
	}
	if len(row) == 2 || d.isSource[source] {
		return false
	}
	d.isSource[source] = true
	u, _ := csr.PlainInteger(row[0].text)
	for _, f := range row[1:] {
		v, ok := csr.PlainInteger(f.text)
		if !ok || v < 0 {
			return false
		}
		d.adjacency.add(u, v)
	}
	return true
}

// checkFormat returns an error if the signs of another format are sure, and
// warns if they are not. The first row is at line first.
func (d *doubts) checkFormat(in *input, first, vertices int) error {
	later := d.rows - 1
	switch {
	case later < 2:
	case later == int(d.n) && d.metisEntries == 2*int(d.m) && d.metis.even():
		return in.errorAt(first, errors.New("looks like METIS as well as an edge list; choose with --format metis or --format edges"))
	case !d.notAdjacency && d.adjacency.even():
		return in.errorAt(first, errors.New("looks like an adjacency list as well as an edge list; choose with --format adjacency or --format edges"))
	case d.firstWords > 0 && !d.firstTabbed && d.tabbed == later:
		in.warnf(first, "read as an edge, though only the later lines have tabs; if it is a title, start it with #")
	case later == int(d.m) && d.n >= max(d.largestSource, d.largestTarget) && d.words == 0:
		in.warnf(first, "read as an edge; if it counts the vertices and edges, use --header yes")
	case d.firstThird == later && d.n >= d.largestSource && d.m >= d.largestTarget && d.words == 0:
		in.warnf(first, "read as an edge; if it is the size line of a Matrix Market file, use --format mtx")
	case d.counted == d.rows && d.n == d.m: // as an edge, the first row would be a loop
		in.warnf(first, countsTheRows)
	case !d.notAdjacency && vertices == d.rows:
		in.warnf(first, "read as an edge list, though every vertex begins one line; "+
			"if the later columns are neighbours, use --format adjacency")
	case d.counted == d.rows && d.rows > 3:
		in.warnf(first, countsTheRows)
	}
	return nil
}

// warnOfStrayName warns of a name such as "Total" or "1e3" among integers.
func (d *doubts) warnOfStrayName(in *input) {
	integers := 2*d.rows - d.words
	if d.words > 0 && (d.words < integers || integers > 0 && isNumber([]byte(d.word))) {
		in.warnf(d.wordLine, "took %s for a vertex, though other names are integers", text.Quote(d.word))
	}
}

// A balance tells, in constant space, whether every arc added has a reverse: it
// adds a hash of each arc and subtracts that of its reverse.
type balance struct {
	sum  uint64
	loop bool
}

var balanceSeed = maphash.MakeSeed()

func (b *balance) add(u, v int32) {
	b.sum += maphash.Comparable(balanceSeed, [2]int32{u, v}) - maphash.Comparable(balanceSeed, [2]int32{v, u})
	b.loop = b.loop || u == v
}

// even reports whether the arcs pair up, with none from a vertex to itself.
func (b *balance) even() bool { return b.sum == 0 && !b.loop }
