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
	start         int       // the line of its first row; titles are above it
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
		body := rows
		for len(body) > 1 && len(rows)-len(body) < maxTitleRows && body[0].isTitle(sep) {
			body = body[1:]
		}
		if sep != blanks && (len(body[0].split(sep)) < 2 || body[0].opensWithTuple()) {
			continue
		}
		if g = (grid{sep: sep, start: body[0].line, whole: in.sampledWhole(), entries: evenRows(body, sep)}); g.entries == nil {
			continue
		}
		// Where both sides have the same names it is a matrix, and any other entry is a mistake in that.
		if g = g.withNames(in.opts.Header); g.width() > 0 && (g.onlyEntries() || g.cornered && g.square() && g.hasOneSetOfNames()) {
			return g, true
		}
	}
	return g, false
}

// evenRows splits the rows, or returns nil unless they are all as long. The first may lack a field.
func evenRows(rows []sampleRow, sep separator) (all [][]field) {
	width, filled, gaps := 0, 1, false
	for i, r := range rows {
		row, err := splitCells(nil, r.text, sep)
		lacksCorner := i == 1 && len(row) == width+1
		if err != nil || len(row) == 0 || i > 0 && len(row) != width && !lacksCorner {
			return nil
		}
		all, width = append(all, row), len(row)
		row = withoutEmptyEnd(row)
		filled, gaps = max(filled, len(row)), gaps || i > 0 && !allNamed(row)
	}
	if !gaps { // empty columns at the end are padding, unless nothing stands for zero elsewhere
		for i, row := range all {
			all[i] = row[:max(1, len(row)-(width-filled))]
		}
	}
	return all
}

// withNames takes the first row and column for names, where they show that they are.
func (g grid) withNames(header Header) grid {
	first, below := g.entries[0], g.entries[1:]
	names := firstColumn(below)
	labeled := !allEntries(names)
	if len(below) > 0 {
		short := len(first) < len(below[0])
		g.cornered = short || header != HeaderNo && isEmpty(first[0]) && allNamed(first[1:]) && allNamed(names)
		// Or the corner may have a word, above numbers that name the rows as those beside it name the columns.
		titled := !allEntries(first[:1]) && !labeled && len(first) > 2 && (counts(first[1:]) || startsWith(first[1:], names))
		quoted := first[0].quoted && first[len(first)-1].quoted && !below[0][len(below[0])-1].quoted
		if g.cornered || header == HeaderYes || header == "" && (titled || quoted || !allEntries(first[1:])) {
			g, labeled = g.withHeader(), labeled || g.cornered || titled
		}
	}
	switch {
	case labeled || !allEntries(g.entries[0][:1]):
		return g.withLabels()
	case header == "" && !g.headed():
		return g.withNumberedNames()
	}
	return g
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

func (g grid) onlyEntries() bool {
	return !slices.ContainsFunc(g.entries, func(row []field) bool { return !allEntries(row) })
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
		column[i] = field{wholeNumber(row[0].text), row[0].quoted}
	}
	return column
}

func startsWith(row, start []field) bool {
	return len(start) <= len(row) && sameTexts(row[:len(start)], start)
}
