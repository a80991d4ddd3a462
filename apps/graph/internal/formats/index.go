package formats

import (
	"regexp"
	"slices"
)

// A table from pandas or R has a column before the others that numbers or names its rows.

// findIndexHeader finds a first row that is a header by having nothing above such a column.
func findIndexHeader(rows []sampleRow, candidates []separator) (separator, bool) {
	for _, sep := range candidates {
		header := rows[0].split(sep)
		if len(header) < 2 {
			continue
		}
		fromPandas := len(header) > 2 && isEmpty(header[0]) && allNamed(header[1:])
		fromR := header[0].quoted && !isNumber(header[0].text) || hasRHeadings(header)
		if fromPandas && isIndex(rows[1:], sep, len(header)) || fromR && lacksCorner(header, rows[1:], sep) {
			return sep, true
		}
	}
	return 0, false
}

// lacksCorner reports whether header has no field at all for the rows' names, as R writes it.
func lacksCorner(header []field, body []sampleRow, sep separator) bool {
	// Unquoted, the field too many might be half of a name.
	return !isEmpty(header[0]) && isIndex(body, sep, len(header)+1) && (body[0].split(sep)[0].quoted || countsRows(body, sep))
}

// isIndex reports whether the rows are so wide, and begin each with another field.
func isIndex(body []sampleRow, sep separator, width int) bool {
	seen := map[string]bool{}
	for _, r := range body {
		row := r.split(sep)
		if len(row) != width || isEmpty(row[0]) || seen[string(row[0].text)] {
			return false
		}
		seen[string(row[0].text)] = true
	}
	return len(body) > 0
}

func countsRows(body []sampleRow, sep separator) bool {
	return len(body) > 1 && counts(columnOf(body, sep, 0))
}

// columnOf has an empty field for each row that is too short.
func columnOf(rows []sampleRow, sep separator, at int) []field {
	column := make([]field, len(rows))
	for i, r := range rows {
		if row := r.split(sep); at < len(row) {
			column[i] = row[at]
		}
	}
	return column
}

// hasBareIndex reports whether a table without a header begins with a column that only counts its rows.
func hasBareIndex(rows []sampleRow, sep separator) bool {
	if !countsRows(rows, sep) {
		return false
	}
	index, sources, targets := columnOf(rows, sep, 0), columnOf(rows, sep, 1), columnOf(rows, sep, 2)
	switch {
	case !allNamed(targets):
		return false
	case index[0].quoted && !sources[0].quoted: // R quotes the rows' names, and no number
		return allIntegers(sources) && allIntegers(targets)
	case slices.ContainsFunc(slices.Concat(sources, targets), func(f field) bool { return isWeight(f.text) }):
		return false
	}
	words := textsOf(targets)
	if slices.ContainsFunc(sources, func(f field) bool { return words[string(f.text)] }) {
		return true
	}
	// Otherwise two words might be one name, and a few that keep coming in the third column are the kinds of the edges.
	return (sep != blanks || sources[0].quoted) && 2*len(words) > len(rows)
}

var rHeading = regexp.MustCompile(`^[VX]\d+$`)

// hasRHeadings reports whether row begins as R heads columns that have no names.
func hasRHeadings(row []field) bool {
	pair := string(textAt(row, 0)) + " " + string(textAt(row, 1))
	return pair == "V1 V2" || pair == "X1 X2"
}

// hasDefaultHeader reports whether the first row is what R or pandas puts above columns without names: V1, V2 or 0, 1.
// Those could be vertices too, so no later name may be of their kind.
func (l *layout) hasDefaultHeader(in *input, rows []sampleRow) bool {
	anyLater := func(like func([]byte) bool) bool {
		return slices.ContainsFunc(rows[1:], func(r sampleRow) bool {
			row, _ := l.sep.split(nil, r.text) // which leaves 7.0 as it is
			return like(textAt(row, 0)) || like(textAt(row, 1))
		})
	}
	row, _ := l.sep.split(nil, rows[0].text)
	switch {
	case len(rows) < 2 || len(row) < 2:
		return false
	case hasRHeadings(row):
		return !anyLater(rHeading.Match)
	case !counts(row) || !isZero(row[0].text):
		return false
	case !anyLater(isInteger):
		in.warnf(rows[0].line, "took these numbers for a header; if they are an edge, use --header no")
		return true
	case l.sep == commas && (len(row) > 2 || len(rows) > 2 && !l.recurs(row, rows, rows[0].line)):
		in.warnf(rows[0].line, "read as an edge; if it numbers the columns, use --header yes")
	}
	return false
}
