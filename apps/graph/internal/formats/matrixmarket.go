package formats

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const wantBanner = `start with one such as "%%MatrixMarket matrix coordinate real general", or choose another --format`

var (
	matrixBanner = regexp.MustCompile(`(?i)^[\s"]*%+\s*MatrixMarket`)
	// valuesOf is how many numbers follow an entry's row and column.
	valuesOf   = map[string]int{"pattern": 0, "integer": 1, "real": 1, "double": 1, "complex": 2}
	symmetries = []string{"general", "symmetric", "skew-symmetric", "hermitian"}
)

// A matrix is the state of reading a Matrix Market file, in which each stored
// entry is an arc from its row to its column:
//
//	%%MatrixMarket matrix coordinate FIELD SYMMETRY
//	ROWS COLUMNS ENTRIES
//	ROW COLUMN [VALUE [IMAGINARY]]
type matrix struct {
	in       *input
	out      *collector
	row      []field
	values   int
	symmetry string // empty until the banner
}

func readMatrixMarket(in *input, out *collector) error {
	m := matrix{in: in, out: out}
	err := in.each(m.readLine)
	if err == nil && out.numbered == 0 {
		return in.errorAt(0, errors.New("no Matrix Market size line; give ROWS COLUMNS ENTRIES after the banner"))
	}
	return err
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
		return errors.New("no Matrix Market banner; " + wantBanner)
	case m.symmetry == "":
		m.in.warnOnce(tookTitle, line)
		return nil
	case m.out.numbered == 0:
		return m.readSize(line)
	}
	return m.readEntry(line)
}

func (m *matrix) readBanner(line []byte) error {
	words := splitNumbers(nil, bytes.ToLower(matrixBanner.ReplaceAll(line, nil)))
	word := func(i int) string { return string(textAt(words, i)) }
	if word(1) == "array" {
		return errors.New("a dense array does not say which entries are edges; save the matrix in coordinate form")
	}
	values, known := valuesOf[word(2)]
	if word(0) != "matrix" || word(1) != "coordinate" || !known || !slices.Contains(symmetries, word(3)) {
		return fmt.Errorf("the banner's %s is not a known kind of matrix; %s", text.Quote(strings.Join([]string{word(0), word(1), word(2), word(3)}, " ")), wantBanner)
	}
	m.values, m.symmetry = values, word(3)
	return nil
}

func (m *matrix) readSize(line []byte) error {
	if len(m.row) != 3 || !allIntegers(m.row) {
		return fmt.Errorf("%s is not a size line; give ROWS COLUMNS ENTRIES", text.Quote(line))
	}
	rows, _ := natural(m.row[0].text)
	if columns, _ := natural(m.row[1].text); rows != columns {
		return fmt.Errorf("the matrix is not square, with %d rows and %d columns; give one whose rows and columns are the same vertices", rows, columns)
	}
	return m.out.declare(m.in.number, m.row[0].text, m.row[2].text)
}

func (m *matrix) readEntry(line []byte) error {
	// Published pattern matrices sometimes carry values all the same.
	if len(m.row) < 2+m.values || m.values > 0 && len(m.row) > 2+m.values {
		return fmt.Errorf("%s has %s where the banner calls for %d; correct one or the other", text.Quote(line), text.Count(len(m.row), "field"), 2+m.values)
	}
	var weight []byte
	if m.out.weighted && m.values > 0 {
		weight = m.row[2].text
		switch {
		case m.values == 2 && !isZero(m.row[3].text):
			return errors.New("a complex value is no weight; use --unweighted")
		case m.symmetry == "skew-symmetric" && !isZero(weight):
			return errors.New("this entry or its skew-symmetric mirror is a negative weight; use --unweighted")
		}
	}
	_, err := m.out.addNamed(m.row[0].text, m.row[1].text, weight, orientation(m.symmetry != "general"))
	return err
}

func isZero(b []byte) bool {
	w, err := new(weightParser).parse(b)
	return err == nil && w == 0
}
