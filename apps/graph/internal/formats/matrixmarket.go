package formats

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const wantSize = "give ROWS COLUMNS ENTRIES after the banner, or if the lines are only edges use --format edges"

const wantBanner = `start with one such as "%%MatrixMarket matrix coordinate real general", or choose another --format`

var (
	matrixBanner = regexp.MustCompile(`(?i)^[\s"]*%+\s*MatrixMarket`)
	// valuesOf is how many numbers follow an entry's row and column.
	valuesOf   = map[string]int{"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
	symmetries = []string{"general", "symmetric", "skew-symmetric", "hermitian"}
)

// A matrix is the state of reading a Matrix Market file, in which each stored
// entry is an arc from its row to its column:
//
//	%%MatrixMarket matrix coordinate FIELD SYMMETRY
//	ROWS COLUMNS ENTRIES
//	ROW COLUMN [VALUE [IMAGINARY]]
//
// An array has no ENTRIES, and only the values, column by column; of those a zero is no edge.
type matrix struct {
	in                *input
	out               *collector
	row               []field
	values            int
	symmetry          string // empty until the banner
	bannerless, array bool

	sized         bool
	rows, columns int
	next          csr.Edge // the row and column of an array's next value
}

func readMatrixMarket(in *input, out *collector) error {
	m := matrix{in: in, out: out}
	err := in.each(m.readLine)
	switch {
	case err != nil:
		return err
	case !m.sized:
		return in.errorAt(0, errors.New("no Matrix Market size line; "+wantSize))
	case m.array && int(m.next.V) < m.columns:
		return in.errorAt(0, errCutShort)
	case !m.array && out.listed != out.promised && (m.bannerless || m.rows != m.columns):
		return in.errorAt(out.promisedAt, fmt.Errorf("this is no size line for the %s that follow; %s", text.Count(out.listed, "line"), wantSize))
	}
	if m.bannerless {
		in.warnf(0, "no Matrix Market banner, so read as a general matrix; if it is symmetric and direction matters, add one")
	}
	if m.rows != m.columns {
		in.warnf(0, twoSides, m.rows, m.columns)
	}
	return nil
}

func (m *matrix) readLine(line []byte) error {
	if m.symmetry == "" && matrixBanner.Match(line) {
		return m.readBanner(line)
	}
	m.row = splitNumbers(m.row[:0], line)
	switch {
	case len(m.row) == 0:
		return nil
	case m.symmetry == "" && isInteger(m.row[0].text):
		m.symmetry, m.bannerless = "general", true
		return m.readSize(line)
	case m.symmetry == "":
		m.in.warnOnce(tookTitle, line)
		return nil
	case !m.sized:
		return m.readSize(line)
	case m.array:
		return m.readValues()
	}
	return m.readEntry(line)
}

func (m *matrix) readBanner(line []byte) error {
	words := splitNumbers(nil, bytes.ToLower(matrixBanner.ReplaceAll(line, nil)))
	word := func(i int) string { return string(textAt(words, i)) }
	m.array = word(1) == "array"
	values, known := valuesOf[word(2)]
	if word(0) != "matrix" || word(1) != "coordinate" && (!m.array || values == 0) || !known || !slices.Contains(symmetries, word(3)) {
		return fmt.Errorf("the banner's %s is not a known kind of matrix; %s", text.Quote(strings.Join([]string{word(0), word(1), word(2), word(3)}, " ")), wantBanner)
	}
	m.values, m.symmetry = values, word(3)
	return nil
}

func (m *matrix) readSize(line []byte) (err error) {
	if m.array {
		m.row = append(m.row, field{text: []byte("0")})
	}
	if len(m.row) != 3 || !allIntegers(m.row) {
		return fmt.Errorf("%s is not a size line; %s", text.Quote(line), wantSize)
	}
	m.sized = true
	m.rows, _ = natural(m.row[0].text)
	m.columns, _ = natural(m.row[1].text)
	switch {
	case m.rows == m.columns:
		err = m.out.declare(m.in.number, m.row[0].text, m.row[2].text)
	case m.symmetry != "general":
		return fmt.Errorf("a %s matrix cannot have %d rows and %d columns; %s", m.symmetry, m.rows, m.columns, wantSize)
	case min(m.rows, m.columns) < 1 || m.rows+m.columns > MaxVertices:
		return fmt.Errorf("%s declares no vertices, or more than %d; %s", text.Quote(line), MaxVertices, wantSize)
	default:
		err = m.declareSides()
	}
	if m.array {
		m.out.promisedAt = 0
		m.skipMirrored()
	}
	return err
}

func (m *matrix) declareSides() (err error) {
	m.out.promisedAt = m.in.number
	_, m.out.promised, err = parseSizes(m.row[0].text, m.row[2].text)
	for v := 0; v < m.rows+m.columns && err == nil; v++ {
		name := strconv.AppendInt([]byte{rowSide}, int64(v+1), 10)
		if v >= m.rows {
			name = strconv.AppendInt([]byte{columnSide}, int64(v+1-m.rows), 10)
		}
		_, err = m.out.vertex(name)
	}
	return err
}

func (m *matrix) readEntry(line []byte) (err error) {
	if m.bannerless && m.out.listed == 0 {
		m.values = min(max(len(m.row)-2, 0), 2)
	}
	// Published pattern matrices sometimes carry values all the same.
	if len(m.row) < 2+m.values || m.values > 0 && len(m.row) > 2+m.values {
		return fmt.Errorf("%s has %s where the banner calls for %d; correct one or the other", text.Quote(line), text.Count(len(m.row), "field"), 2+m.values)
	}
	var e csr.Edge
	if e.U, err = numberedVertex(m.row[0].text, m.rows); err == nil {
		e.V, err = numberedVertex(m.row[1].text, m.columns)
	}
	if err != nil && (m.bannerless || m.rows != m.columns) {
		return fmt.Errorf("%s is outside the %d rows and %d columns of line %d; %s", text.Quote(line), m.rows, m.columns, m.out.promisedAt, wantSize)
	} else if err != nil {
		return err
	}
	return m.add(e, m.row[2:2+m.values])
}

func (m *matrix) readValues() error {
	if len(m.row)%m.values != 0 || !allEntries(m.row) {
		return errors.New("these are not the values that the banner calls for; correct one or the other")
	}
	m.out.progress++
	for value := range slices.Chunk(m.row, m.values) {
		if int(m.next.V) == m.columns {
			return errors.New("more values than the size line calls for; correct one or the other")
		} else if slices.ContainsFunc(value, func(f field) bool { weight, _ := entryOf(f.text); return weight != nil }) {
			if err := m.add(m.next, value); err != nil {
				return err
			}
		}
		m.next.U++
		m.skipMirrored()
	}
	return nil
}

// skipMirrored moves on to a place that the array has a value for.
func (m *matrix) skipMirrored() {
	for int(m.next.V) < m.columns {
		if m.symmetry != "general" {
			m.next.U = max(m.next.U, m.next.V+csr.Vertex(btoi(m.symmetry == "skew-symmetric")))
		}
		if int(m.next.U) < m.rows {
			return
		}
		m.next = csr.Edge{V: m.next.V + 1}
	}
}

// add takes the entry at a row and a column.
func (m *matrix) add(e csr.Edge, value []field) error {
	var weight []byte
	if len(value) > 0 {
		weight = value[0].text
		switch {
		case !m.out.weighted:
		case len(value) == 2 && !isZero(value[1].text):
			return errors.New("a complex value is no weight; use --unweighted")
		case m.symmetry == "skew-symmetric" && !isZero(weight):
			return errors.New("this entry or its skew-symmetric mirror is a negative weight; use --unweighted")
		}
	}
	if m.rows != m.columns {
		e.V += csr.Vertex(m.rows)
	}
	return m.out.add(e, weight, orientation(m.symmetry != "general"))
}

func isZero(b []byte) bool {
	w, err := new(weightParser).parse(b)
	return err == nil && w == 0
}
