package formats

import (
	"bytes"
	"errors"
	"regexp"
	"slices"
	"strconv"
)

// A table from pandas or R has a column before the others that numbers or names its rows.

// findIndexHeader finds a first row that is a header by having nothing above such a column.
func findIndexHeader(rows []sampleRow, candidates []separator) (separator, bool) {
	for _, sep := range candidates {
		header := rows[0].split(sep)
		if len(header) > 2 && isEmpty(header[0]) && allNamed(header[1:]) && isIndex(rows[1:], sep, len(header)) ||
			len(header) > 1 && header[0].quoted && !isNumber(header[0].text) && lacksCorner(header, rows[1:], sep) {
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
	var column []field
	for _, r := range body {
		column = append(column, field{text: textAt(r.split(sep), 0)})
	}
	return len(column) > 1 && counts(column)
}

var timeHeading = regexp.MustCompile(`(?i)^(t|ts|unix_?ts|(unix[_ ]?)?time([_ ]?stamp)?|date|epoch|year)$`)

// assignUnheaded looks twice at a table without a header: its first column may count the rows, and its third may be times.
func (l *layout) assignUnheaded(in *input, rows []sampleRow) error {
	all := func(holds func(row []field) bool) bool {
		return !slices.ContainsFunc(rows, func(r sampleRow) bool { return !holds(r.split(l.sep)) })
	}
	if in.opts.Header == "" && countsRows(rows, l.sep) && all(func(row []field) bool { return len(row) > 2 && !isWeight(row[1].text) && !isWeight(row[2].text) }) &&
		(l.sep != blanks || all(func(row []field) bool { return row[1].quoted })) {
		in.warnf(l.start, "took the first column for an index; if it holds vertices, use --header no")
		l.indexed, l.source, l.target, l.weight = true, 1, 2, 3
		return nil
	}
	var comment []field
	if l.start > 1 {
		comment = splitNumbers(nil, bytes.TrimLeft(in.sample[l.start-2], "#% \t"))
	}
	switch {
	case len(comment) > 2 && len(comment) == len(rows[0].split(l.sep)) && timeHeading.Match(comment[2].text):
		if l.weight = likeliestColumn(comment, weightHeading, "weight"); in.opts.Weighted && l.weight < 0 {
			in.warnf(l.start-1, "the third column holds times, so every edge weighs 1")
		}
	case in.opts.Weighted && in.opts.Format == "" && all(func(row []field) bool { return isUnixTime(textAt(row, 2)) }):
		return errors.New("the third column looks like times as well as weights; choose with --unweighted or --format edges")
	}
	return nil
}

// isUnixTime reports whether b could be a time from 1990 to 2065, in seconds or milliseconds.
func isUnixTime(b []byte) bool {
	t, err := strconv.ParseFloat(string(b), 64)
	return err == nil && (t > 6.3e8 && t < 3e9 || t > 6.3e11 && t < 3e12)
}
