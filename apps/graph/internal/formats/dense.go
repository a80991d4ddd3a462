package formats

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

var (
	noEntry = regexp.MustCompile(`(?i)^(false|nan?|\+?inf(inity)?)$`)
	yes     = []byte("true")
)

// A grid is how a dense matrix is laid out: whether it has a row of names above it, and a column of them before it.
type grid struct {
	sep             separator
	headed, labeled bool
	columns         []field // their names, if headed
	width           int     // of the entries
}

// entryOf returns the text of the weight, or nil where there is no edge.
func entryOf(b []byte) (weight []byte, ok bool) {
	switch {
	case len(b) == 0 || len(b) == 1 && b[0] == '0':
		return nil, true
	case isNumber(b):
		if isZero(b) {
			return nil, true
		}
		return b, true
	case bytes.EqualFold(b, yes):
		return []byte("1"), true
	}
	return nil, noEntry.Match(b)
}

func allEntries(row []field) bool {
	return !slices.ContainsFunc(row, func(f field) bool { _, ok := entryOf(f.text); return !ok })
}

// findGrid returns the layout in which the sample is a matrix, and the sample's rows under any header.
func findGrid(in *input, rows []sampleRow) (g grid, body [][]field, ok bool) {
	if len(rows) == 0 {
		return g, nil, false
	}
	g.sep = blanks
	for _, sep := range separatorsFor(in, rows[0].line) {
		if len(rows[0].split(sep)) > 1 && !rows[0].opensWithTuple() {
			g.sep = sep
			break
		}
	}
	for _, r := range rows {
		row, err := g.split(nil, r.text)
		if err != nil || len(row) == 0 || len(body) > 1 && len(row) != len(body[1]) {
			return g, nil, false
		}
		body = append(body, row)
	}
	first, last := body[0], body[len(body)-1]
	cornered := len(first) == len(last)-1 || len(first) == len(last) && isEmpty(first[0]) && allNamed(first[1:])
	g.headed = len(body) > 1 && in.opts.Header != HeaderNo &&
		(in.opts.Header == HeaderYes || cornered || !allEntries(first[1:]) || counts(first) && len(first) > 2 && (len(body) == len(first)+1 || len(first) > 3))
	if g.headed {
		body = body[1:]
	}
	g.labeled = g.headed && cornered || slices.ContainsFunc(body, func(row []field) bool { return !allEntries(row[:1]) }) ||
		g.headed && !isNumber(first[0].text) && counts(first[1:]) && len(first) > 2
	if g.width = len(last); g.labeled {
		g.width--
	}
	if g.headed && len(first) >= g.width && len(first) <= len(last) {
		g.columns = first[len(first)-g.width:]
	} else if len(first) != len(last) {
		return g, nil, false
	}
	return g, body, g.width > 0 && !slices.ContainsFunc(body, func(row []field) bool { return !allEntries(g.entries(row)) })
}

// split keeps the empty cells at the end of a row.
func (g *grid) split(row []field, line []byte) ([]field, error) {
	if g.sep == blanks {
		return g.sep.split(row, line)
	}
	row, err := g.sep.split(row, append(slices.Clip(bytes.TrimRight(line, " ")), byte(g.sep), '.'))
	return row[:max(0, len(row)-1)], err
}

func (g *grid) entries(row []field) []field { return row[len(row)-g.width:] }

func allNamed(row []field) bool { return !slices.ContainsFunc(row, isEmpty) }

// counts reports whether the fields count up from 0 or 1.
func counts(row []field) bool {
	start, _ := natural(textAt(row, 0))
	for i, f := range row {
		if n, ok := natural(f.text); !ok || start > 1 || n != start+i {
			return false
		}
	}
	return true
}

// A likeness is how much a table of numbers looks like a matrix, and not like an edge list with further columns.
type likeness int

const (
	unlike likeness = iota
	doubtful
	alike
)

func (g *grid) likeness(body [][]field, whole bool) likeness {
	zeros, binary, hollow, symmetric, named := 0, true, true, true, g.headed && g.labeled
	columns := map[string]bool{}
	for _, f := range g.columns {
		columns[string(f.text)] = true
	}
	for i, row := range body {
		named = named && columns[string(row[0].text)] && (!isInteger(row[0].text) || g.width > 3)
		for j, f := range g.entries(row) {
			weight, _ := entryOf(f.text)
			if weight == nil {
				zeros++
			}
			binary = binary && (weight == nil || string(wholeNumber(weight)) == "1")
			hollow = hollow && (i != j || weight == nil)
			symmetric = symmetric && (j >= len(body) || i >= g.width || bytes.Equal(f.text, g.entries(body[j])[i].text))
		}
	}
	square, sparse := len(body) == g.width || !whole && len(body) < g.width, 3*zeros >= len(body)*g.width
	wordy := g.labeled && !isInteger(body[0][0].text)
	source, target := endColumns(g.columns, nil)
	switch {
	case source >= 0 && target >= 0 || g.width < 2:
		return unlike
	case named && (square || zeros > 0):
		return alike
	case g.width == 2:
		if g.headed && wordy && binary && zeros > 0 {
			return alike
		}
		return unlike
	case square && (symmetric && (hollow || g.width > 3) || hollow && g.width > 3), binary && len(body) > 1 && (zeros > 0 || square):
		return alike
	case sparse && (g.width > 3 && len(body) > 1 && g.leavesLoops(body) || g.headed && wordy || g.width > 8):
		return alike
	case square && (hollow || g.width > 3), g.width > 3 && (g.headed && wordy || !g.labeled && isFraction(body[0][0].text) && isFraction(body[0][1].text)):
		return doubtful
	}
	return unlike
}

// leavesLoops reports whether, as an edge list, the table would have a loop at vertex 0.
func (g *grid) leavesLoops(body [][]field) bool {
	return slices.ContainsFunc(body, func(row []field) bool { return isZero(g.entries(row)[0].text) && isZero(g.entries(row)[1].text) })
}

func isFraction(b []byte) bool { return isNumber(b) && !isInteger(wholeNumber(b)) }

func readDense(in *input, out *collector) error {
	rows := sampleRows(in)
	g, _, ok := findGrid(in, rows)
	if !ok {
		return in.errorAt(0, errors.New("not rows of numbers that are all as long; correct the matrix, or choose another --format"))
	}
	m := cells{out: out, rows: newNameTable(), columns: newNameTable()}
	out.parser.commaIsDecimal = g.sep == semicolons
	var row []field
	err := in.eachRow(func(line []byte) (err error) {
		if row, err = g.split(row[:0], line); err != nil {
			return err
		} else if g.headed && in.number == rows[0].line {
			return m.nameColumns(row[len(row)-g.width:])
		} else if len(row) != g.width+btoi(g.labeled) {
			return fmt.Errorf("%s where the first rows have %d; make the rows all as long", text.Count(len(row), "field"), g.width+btoi(g.labeled))
		}
		return m.addRow(in, g, row)
	})
	if err != nil {
		return err
	}
	return in.placed(0, m.finish(in, g))
}

func btoi(b bool) int {
	if b {
		return 1
	}
	return 0
}

// cells gathers a dense matrix. Only at its end is it known whether its rows and columns are the same vertices.
type cells struct {
	out           *collector
	rows, columns *nameTable // empty where they have no names
	height        int
	entries       []cell
}

type cell struct {
	row, column csr.Vertex
	weight      float64
}

func nameOnce(names *nameTable, f field) error {
	before := names.Len()
	if err := f.checkName(commas); err != nil {
		return err
	} else if _, err := names.intern(wholeNumber(f.text)); err != nil || names.Len() > before {
		return err
	}
	return fmt.Errorf("%s names two rows, or two columns; give each its own name, or choose another --format", text.Quote(f.text))
}

func (m *cells) nameColumns(names []field) error {
	for _, f := range names {
		if err := nameOnce(m.columns, f); err != nil {
			return err
		}
	}
	return nil
}

func (m *cells) addRow(in *input, g grid, row []field) (err error) {
	if m.height++; m.height > MaxVertices {
		return errTooManyVertices
	} else if g.labeled {
		err = nameOnce(m.rows, row[0])
	}
	m.out.progress++
	for j := 0; j < g.width && err == nil; j++ {
		f := g.entries(row)[j]
		weight, ok := entryOf(f.text)
		switch c := (cell{row: csr.Vertex(m.height - 1), column: csr.Vertex(j)}); {
		case !ok:
			return fmt.Errorf("the entry %s is not a number; correct it", text.Quote(f.text))
		case weight == nil:
			if len(f.text) > 1 && !isNumber(f.text) && !bytes.EqualFold(f.text, []byte("false")) {
				in.warnOnce("took %s, like 0, for no edge", f.text)
			}
		case len(m.entries) == MaxEdges:
			return errTooManyEdges
		default:
			if m.out.weighted {
				c.weight, err = m.out.parser.parse(weight)
			}
			m.entries = append(m.entries, c)
		}
	}
	return err
}

// finish makes a vertex of each name. A matrix without names, or with only numbers that say nothing, has two sides unless it is square.
func (m *cells) finish(in *input, g grid) error {
	rowName, columnName := nameIn(m.rows), nameIn(m.columns)
	if m.height == g.width && g.headed != g.labeled { // the one side's names serve for both
		if rowName = columnName; g.labeled {
			rowName, columnName = nameIn(m.rows), nameIn(m.rows)
		}
	} else if m.height == g.width && g.headed && rColumns(m.rows, m.columns) {
		columnName = rowName
	}
	shared := 0
	for v := range csr.Vertex(m.height) {
		if name := rowName(v); g.headed && g.labeled {
			_, found := m.columns.lookup(name)
			shared += btoi(found || int(v) < g.width && bytes.Equal(name, columnName(v)))
		} else if m.height == g.width || isInteger(name) && !g.headed {
			shared++
		}
	}
	switch numbered := isInteger(rowName(0)) && isInteger(columnName(0)); {
	case shared == m.height && shared == g.width:
	case numbered && shared > 0:
		in.warnf(0, twoSides, m.height, g.width)
		rowName, columnName = onSide(rowSide, rowName), onSide(columnSide, columnName)
	case shared > 0:
		in.warnf(0, "only %s are those of both a row and a column; took each for one vertex", text.Count(shared, "name"))
	}
	rows, err := m.vertices(m.height, rowName)
	if err != nil {
		return err
	}
	columns, err := m.vertices(g.width, columnName)
	var arcs balance
	for i := 0; i < len(m.entries) && err == nil; i++ {
		e := csr.Edge{U: rows[m.entries[i].row], V: columns[m.entries[i].column]}
		arcs.add(int32(e.U), int32(e.V))
		err = m.out.addWeighed(e, m.entries[i].weight, m.out.weighted, oneWay)
	}
	m.out.listsTwice = arcs.sum == 0
	return err
}

func (m *cells) vertices(count int, name func(csr.Vertex) []byte) (all []csr.Vertex, err error) {
	all = make([]csr.Vertex, count)
	for v := 0; v < count && err == nil; v++ {
		all[v], err = m.out.vertex(name(csr.Vertex(v)))
	}
	return all, err
}

// nameIn numbers from 0 where there are no names.
func nameIn(names *nameTable) func(csr.Vertex) []byte {
	if names.Len() > 0 {
		return names.At
	}
	return func(v csr.Vertex) []byte { return strconv.AppendInt(nil, int64(v), 10) }
}

func onSide(side byte, name func(csr.Vertex) []byte) func(csr.Vertex) []byte {
	return func(v csr.Vertex) []byte { return append([]byte{side}, name(v)...) }
}

var rIllegal = regexp.MustCompile(`[^\pL\pN._]`)

// rColumns reports whether the columns have the rows' names as R spoils them, such as V1 or X1 for 1, and Red.Oak.
func rColumns(rows, columns *nameTable) bool {
	for v := range csr.Vertex(rows.Len()) {
		row, column := rIllegal.ReplaceAll(rows.At(v), []byte(".")), columns.At(v)
		if !bytes.Equal(row, column) && (!bytes.Equal(row, column[1:]) || !bytes.ContainsAny(column[:1], "VX") || !csr.IsDigit(row[0])) {
			return false
		}
	}
	return true
}
