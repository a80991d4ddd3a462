package formats

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strconv"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

func readDense(in *input, out *collector) error {
	g, ok := findGrid(in, sampleRows(in))
	if !ok {
		return in.errorAt(0, errors.New("not rows of numbers that are all as long; correct the matrix, or choose another --format"))
	}
	if g.guessed {
		in.warnf(g.start, "took the numbers of the first %s for names; if they are entries, use --header no", [...]string{"column", "row"}[btoi(g.headed())])
	}
	m := cells{out: out, rows: newNameTable(), columns: newNameTable()}
	out.parser.commaIsDecimal = g.sep == semicolons
	var row []field
	err := in.eachRow(func(line []byte) (err error) {
		if in.number < g.start {
			in.warnOnce(tookTitle, line)
			return nil
		} else if row, err = splitCells(row[:0], line, g.sep); err != nil {
			return err
		}
		width := g.width() + btoi(g.labeled())
		if g.headed() && in.number == g.start {
			return m.nameColumns(in, g.columns)
		} else if len(row) < width || len(withoutEmptyEnd(row)) > width {
			return fmt.Errorf("%s where the first rows have %d; make the rows all as long", text.Count(len(row), "field"), width)
		}
		return m.addRow(in, g, row)
	})
	if err != nil {
		return err
	}
	return in.placed(0, m.finish(in, g))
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

func (m *cells) nameColumns(in *input, names []field) (err error) {
	for _, f := range names {
		if f.text, err = in.unicode(f.text); err != nil {
			return err
		} else if err := nameOnce(m.columns, f); err != nil {
			return err
		}
	}
	return nil
}

func (m *cells) addRow(in *input, g grid, row []field) (err error) {
	if m.height++; m.height > MaxVertices {
		return errTooManyVertices
	} else if g.labeled() {
		err = nameOnce(m.rows, row[0])
	}
	m.out.progress++
	for j := 0; j < g.width() && err == nil; j++ {
		f := row[btoi(g.labeled())+j]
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
			m.out.noteWeight(weight)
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
	shared := m.sharedNames(g.width())
	switch square := m.height == g.width(); {
	case square && !g.labeled(): // the one side's names serve for both
		rowName = columnName
	case square && (!g.headed() || rColumns(m.rows, m.columns)):
		columnName = rowName
	case square && shared == m.height:
	case shared > 0 && isInteger(rowName(0)) && isInteger(columnName(0)):
		in.warnf(0, twoSides, m.height, g.width())
		rowName, columnName = onSide(rowSide, rowName), onSide(columnSide, columnName)
	case shared > 0:
		in.warnf(0, "only %s are those of both a row and a column; took each for one vertex", text.Count(shared, "name"))
	case square && bytes.EqualFold(rowName(0), columnName(0)):
		in.warnf(0, "%s and %s differ in case, so the rows and the columns are two sets of vertices; if they are one, spell them alike",
			text.Quote(rowName(0)), text.Quote(columnName(0)))
	}
	rows, err := m.vertices(m.height, rowName)
	if err != nil {
		return err
	}
	columns, err := m.vertices(g.width(), columnName)
	var arcs balance
	for i := 0; i < len(m.entries) && err == nil; i++ {
		e := csr.Edge{U: rows[m.entries[i].row], V: columns[m.entries[i].column]}
		arcs.add(int32(e.U), int32(e.V))
		err = m.out.addWeighed(e, m.entries[i].weight, m.out.weighted, oneWay)
	}
	m.out.listsTwice = arcs.sum == 0
	return err
}

// sharedNames counts the rows that have the name of a column.
func (m *cells) sharedNames(width int) (shared int) {
	rowName := nameIn(m.rows)
	for v := range csr.Vertex(m.height) {
		name := rowName(v)
		_, named := m.columns.lookup(name)
		number, numbered := natural(name)
		shared += btoi(named || m.columns.Len() == 0 && numbered && number < width)
	}
	return shared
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
