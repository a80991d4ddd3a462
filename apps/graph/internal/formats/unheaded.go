package formats

import (
	"bytes"
	"errors"
	"regexp"
	"slices"
	"strconv"
)

var timeHeading = regexp.MustCompile(`(?i)^(t|ts|unix_?ts|(unix[_ ]?)?time([_ ]?stamp)?|date|epoch|year)$`)

// assignUnheaded chooses the columns of a table without a header: its first may count the rows, and its third may be times.
func (l *layout) assignUnheaded(in *input, rows []sampleRow) error {
	if numbers := columnNumbers(in.opts.Columns); numbers != nil {
		l.source, l.target, l.weight = numbers[0], numbers[1], -1
		if len(numbers) == 3 {
			if l.weight = numbers[2]; l.weight >= len(rows[0].split(l.sep)) {
				return errors.New("the row has no column for the weight; check the numbers in --columns")
			}
		}
		l.chosen = true
		return nil
	}
	if in.opts.Header == "" && hasBareIndex(rows, l.sep) {
		in.warnf(l.start, "took the first column for an index; if it holds vertices, use --header no")
		l.chosen, l.source, l.target, l.weight = true, 1, 2, 3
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
	case in.opts.Weighted && in.opts.Format == "" && allUnixTimes(columnOf(rows, l.sep, 2)):
		return errors.New("the third column looks like times as well as weights; choose with --unweighted or --format edges")
	}
	return nil
}

// columnNumbers returns the columns that are counted from 1 in names, or nil if any is a heading.
func columnNumbers(names []string) (columns []int) {
	for _, name := range names {
		n, ok := natural(bytes.TrimSpace([]byte(name)))
		if !ok || n == 0 {
			return nil
		}
		columns = append(columns, n-1)
	}
	return columns
}

// allUnixTimes reports whether each field could be a time from 1990 to 2065, in seconds or milliseconds.
func allUnixTimes(column []field) bool {
	return !slices.ContainsFunc(column, func(f field) bool {
		t, err := strconv.ParseFloat(string(f.text), 64)
		inRange := t > 6.3e8 && t < 3e9 || t > 6.3e11 && t < 3e12
		return err != nil || !inRange
	})
}
