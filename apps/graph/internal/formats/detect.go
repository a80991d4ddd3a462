package formats

import (
	"bytes"
	"regexp"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

var (
	dimacsProblem = regexp.MustCompile(`(?i)^[\s"]*p[\s,;"]+[a-z]+[\s,;"]+\d+[\s,;"]+\d+[\s,;"]*(#.*)?$`)
	dimacsEdge    = regexp.MustCompile(`^(e|a\s+\d+)\s+\d+\s+\d+$`)
	// networkXStamp is the second line of the adjacency lists that NetworkX writes.
	networkXStamp = regexp.MustCompile(`(?i)^# GMT \w{3} \w{3} `)
)

// A sampleRow is a line of the sample that is neither empty nor a comment.
type sampleRow struct {
	line int
	text []byte
}

func sampleRows(in *input) []sampleRow {
	var rows []sampleRow
	for i, line := range in.sample {
		if !isEmptyRow(line) && !isComment(line) {
			rows = append(rows, sampleRow{i + 1, line})
		}
	}
	return rows
}

// split returns the fields of r, or none if it does not split thus.
func (r sampleRow) split(sep separator) []field {
	row, _ := sep.split(nil, r.text)
	for i := range min(len(row), 2) {
		row[i].text = wholeNumber(row[i].text)
	}
	return row
}

// opensWithTuple reports whether blanks separate r, since its commas are inside a name.
func (r sampleRow) opensWithTuple() bool {
	return blanks.tupleLength(bytes.TrimSpace(r.text)) > 0 && bytes.IndexByte(r.text, '\t') < 0
}

// detectFormat tells the format from the sample, and where that says little, from
// the name. What is left is tried as an edge list, whose reader has its own doubts.
func detectFormat(in *input) (Format, error) {
	rows := sampleRows(in)
	if format := announcedFormat(in, rows); format != "" {
		return format, nil
	}
	matrix := unlike
	if g, ok := findGrid(in, rows); ok {
		matrix = g.likeness()
	}
	if matrix != sure && in.opts.Header == "" {
		switch s := surveyRows(rows); {
		case s.isMETIS(in):
			return FormatMETIS, nil
		case s.isAdjacency(in):
			in.warnf(0, "read as an adjacency list; if it is not one, choose with --format")
			return FormatAdjacency, nil
		}
	}
	if err := checkLGL(in); err != nil {
		return "", err
	}
	return matrix.format(in, rows[0].line)
}

// announcedFormat returns the one that the sample, the name or the options leave no doubt of, if any.
func announcedFormat(in *input, rows []sampleRow) Format {
	switch extension := in.extension(); {
	case slices.ContainsFunc(in.sample[:min(len(in.sample), layoutRows)], matrixBanner.Match):
		return FormatMatrixMarket
	case len(rows) == 0 || len(in.opts.Columns) > 0:
		return FormatEdges
	case in.opts.Header != "":
		return ""
	case opensAsPajek(rows):
		return FormatPajek
	case isMultiline(rows):
		return FormatMultiline
	case opensAsDIMACS(rows, extension):
		return FormatDIMACS
	case extension == ".mtx":
		return FormatMatrixMarket
	case extension == ".adj" || extension == ".adjlist":
		return FormatAdjacency
	case extension == ".e" || slices.ContainsFunc(in.sample[:rows[0].line], konectBanner.Match):
		return FormatEdges
	}
	return ""
}

func opensAsDIMACS(rows []sampleRow, extension string) bool {
	others := 0
	for _, r := range rows {
		row := splitNumbers(nil, r.text)
		switch {
		case dimacsProblem.Match(r.text):
			return true
		case string(textAt(row, 0)) == "c":
		case others == 0 && dimacsEdge.Match(r.text):
			return true
		case others == maxTitleRows:
			return false
		default:
			others++
		}
	}
	return others == 0 && slices.Contains([]string{".col", ".clq", ".gr"}, extension)
}

// A survey is what the sample looks like when it is taken for an adjacency list.
type survey struct {
	widths   map[int]bool // of the rows
	integers bool         // every field is one
	labelled bool         // every row starts "name:"
	distinct bool         // no two rows start alike
	mutual   bool         // every arc has its reverse, and none is a loop
}

func surveyRows(rows []sampleRow) survey {
	s := survey{widths: map[int]bool{}, integers: true, labelled: true, distinct: true}
	sep := adjacencySeparator(rows)
	names, began := newNameTable(), map[csr.Vertex]bool{}
	var arcs balance
	for _, r := range rows {
		row, err := splitAdjacency(nil, r.text, sep)
		if err != nil || len(row) == 0 {
			return survey{}
		}
		_, _, labelled := cutLabel(r.text)
		u, _ := names.intern(row[0].text) // a sample is far below the limits
		s.widths[len(row)] = true
		s.integers = s.integers && allIntegers(row)
		s.labelled = s.labelled && labelled
		s.distinct = s.distinct && !began[u]
		began[u] = true
		for _, f := range row[1:] {
			v, _ := names.intern(f.text)
			arcs.add(int32(u), int32(v))
		}
	}
	s.mutual = arcs.even()
	return s
}

func (s survey) isAdjacency(in *input) bool {
	switch {
	case !s.distinct:
		return false
	case s.labelled:
		return s.integers || len(s.widths) > 1 || s.mutual
	case len(s.widths) > 1 && networkXStamp.Match(in.sample[1]):
		return true
	case s.mutual && in.sampledWhole():
		return len(s.widths) > 1 || !s.widths[1] && !s.widths[2]
	}
	// Two widths could be an edge list with some weights, or with a line cut short.
	return s.integers && len(s.widths) > 2
}

// isMETIS tries the sample as METIS. So much must agree in such a file that little
// else passes for one.
func (s survey) isMETIS(in *input) bool {
	m := metis{in: in.replay(), out: newCollector(Options{})}
	fits := m.in.each(m.readLine) == nil
	named, ragged := slices.Contains([]string{".graph", ".metis", ".mgraph"}, in.extension()), len(s.widths) > 1
	paired := fits && m.arcs.even() && m.out.listed > 0
	switch {
	case in.extension() == ".metis" || named && ragged && m.out.promisedAt > 0:
		return true
	case m.out.numbered == 0:
		return false
	case !in.sampledWhole():
		return fits && m.out.loops == 0 && (named || ragged && !s.distinct)
	case paired && m.out.listed == 2*m.out.promised:
		return named || ragged || m.lead > 0 || m.stride > 1 // otherwise it is as good an edge list
	}
	return fits && ragged && m.vertices == m.out.numbered && (paired || m.out.promised == 0 && m.out.listed == 0)
}
