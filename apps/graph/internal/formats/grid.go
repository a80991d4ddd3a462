package formats

import (
	"bytes"
	"regexp"
	"slices"
)

var noEntry = regexp.MustCompile(`(?i)^(false|nan?|\+?inf(inity)?)$`)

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
	case bytes.EqualFold(b, []byte("true")):
		return []byte("1"), true
	}
	return nil, noEntry.Match(b)
}

func allEntries(row []field) bool {
	return !slices.ContainsFunc(row, func(f field) bool { _, ok := entryOf(f.text); return !ok })
}

func isNoEdge(f field) bool {
	weight, _ := entryOf(f.text)
	return weight == nil
}

// A grid is the sample, laid out as a dense matrix.
type grid struct {
	sep           separator
	columns, rows []field   // their names, or nil if they have none
	entries       [][]field // by row
	whole         bool      // the matrix has no more rows
	cornered      bool      // the header has nothing above the rows' names
	guessed       bool      // numbers that could be entries were taken for names
}

func (g grid) headed() bool  { return g.columns != nil }
func (g grid) labeled() bool { return g.rows != nil }
func (g grid) width() int    { return len(g.entries[0]) }

// findGrid returns the layout in which the sample is a matrix, if there is one.
func findGrid(in *input, rows []sampleRow) (g grid, ok bool) {
	if len(rows) == 0 {
		return g, false
	}
	for _, sep := range separatorsFor(in, rows[0].line) {
		if sep != blanks && (len(rows[0].split(sep)) < 2 || rows[0].opensWithTuple()) {
			continue
		}
		if g, ok = (grid{sep: sep, whole: in.sampledWhole()}).fit(rows, in.opts.Header); ok {
			break
		}
	}
	return g, ok
}

// fit lays the rows out, if they are all as long and have only entries beside their names.
func (g grid) fit(rows []sampleRow, header Header) (_ grid, ok bool) {
	for _, r := range rows {
		row, err := splitCells(nil, r.text, g.sep)
		if err != nil || len(row) == 0 || len(g.entries) > 1 && len(row) != len(g.entries[1]) {
			return g, false
		}
		g.entries = append(g.entries, row)
	}
	first, below := g.entries[0], g.entries[1:]
	names := firstColumn(below)
	labeled := !allEntries(names)
	if len(below) > 0 && header != HeaderNo {
		g.cornered = len(first) == len(below[0])-1 || isEmpty(first[0]) && allNamed(first[1:]) && allNamed(names)
		// Or the corner may have a word, above numbers that name the rows as those beside it name the columns.
		titled := !allEntries(first[:1]) && !labeled && len(first) > 2 && (counts(first[1:]) || startsWith(first[1:], names))
		quoted := first[0].quoted && first[len(first)-1].quoted && !below[0][len(below[0])-1].quoted
		if labeled = labeled || g.cornered || titled; header == HeaderYes || g.cornered || titled || quoted || !allEntries(first[1:]) {
			g = g.withHeader()
		}
	}
	if len(first) != len(g.entries[len(g.entries)-1]) && !g.cornered || len(first) > len(g.entries[len(g.entries)-1]) {
		return g, false
	}
	if labeled || !allEntries(g.entries[0][:1]) {
		g = g.withLabels()
	}
	if g.width() == 0 || len(g.columns) != g.width() && g.headed() || slices.ContainsFunc(g.entries, func(row []field) bool { return !allEntries(row) }) {
		return g, false
	}
	if header == "" && !g.headed() && !g.labeled() {
		g = g.withNumberedNames()
	}
	return g, true
}

// withHeader takes the first row for the columns' names.
func (g grid) withHeader() grid {
	g.columns, g.entries = g.entries[0], g.entries[1:]
	return g
}

// withLabels takes the first column for the rows' names.
func (g grid) withLabels() grid {
	if len(g.columns) == g.width() {
		g.columns = g.columns[1:]
	}
	g.rows, g.entries = firstColumn(g.entries), slices.Clone(g.entries)
	for i, row := range g.entries {
		g.entries[i] = row[1:]
	}
	return g
}

// withNumberedNames takes the first row or column of bare numbers for names, if what is left makes the better matrix.
func (g grid) withNumberedNames() grid {
	if len(g.entries) < 3 || g.width() < 3 || g.square() && g.hollow() && (g.whole || g.symmetric()) {
		return g
	}
	fits := func(names []field, rest grid) bool {
		return allIntegers(names) && distinct(names) && rest.square() && (rest.hollow() || rest.symmetric())
	}
	headed, labeled := g.withHeader(), g.withLabels()
	headed.guessed, labeled.guessed = true, true
	switch {
	case fits(headed.columns, headed), counts(headed.columns) && g.width() > 3:
		return headed
	case fits(labeled.rows, labeled):
		return labeled
	}
	return g
}

// square reports whether the matrix is, or may yet turn out so.
func (g grid) square() bool {
	return len(g.entries) == g.width() || !g.whole && len(g.entries) < g.width()
}

// hollow reports whether the diagonal has no edge.
func (g grid) hollow() bool {
	for i := range min(len(g.entries), g.width()) {
		if !isNoEdge(g.entries[i][i]) {
			return false
		}
	}
	return true
}

func (g grid) symmetric() bool {
	for i := range min(len(g.entries), g.width()) {
		for j := range i {
			if !bytes.Equal(g.entries[i][j].text, g.entries[j][i].text) {
				return false
			}
		}
	}
	return true
}

// splitCells is split, but keeps the empty cells at the end of a row.
func splitCells(row []field, line []byte, sep separator) ([]field, error) {
	if sep == blanks {
		return sep.split(row, line)
	}
	row, err := sep.split(row, append(slices.Clip(bytes.TrimRight(line, " ")), byte(sep), '.'))
	return row[:max(0, len(row)-1)], err
}

func firstColumn(rows [][]field) []field {
	column := make([]field, len(rows))
	for i, row := range rows {
		column[i] = row[0]
	}
	return column
}

func startsWith(row, start []field) bool {
	return len(start) <= len(row) && sameTexts(row[:len(start)], start)
}
