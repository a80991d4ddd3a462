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

var (
	numberedHeader = regexp.MustCompile("^#[,;\t][^,;\t]+[,;\t]")
	rowNumber      = regexp.MustCompile(`(?i)^(#|index|edge[ _]?id|unnamed: 0)$`)
	// positional matches the headings that pandas and R give columns which have none.
	positional = regexp.MustCompile(`(?i)^[VX]?\d$`)
	// typed matches a heading with a type, as Neo4j and Neptune ask for.
	typed         = regexp.MustCompile(`(?i)^(?:.*:((?:start|end)_id)(?:\(.*\))?|[~_]?(.*?)(?::(?:byte|short|int|long|float|double|string))?)$`)
	sourceHeading = heading(`source|src|from|start|origin`)
	targetHeading = heading(`target|tgt|trg|dst|dest|destination|to|end`)
	weightHeading = regexp.MustCompile(`(?i)^(edge[ _-]?)?(weights?|wt|w|cost|distance|dist|length|value)( ?[(\[].*)?$`)
	// pairHeadings are headings only if no later row has them for vertices.
	pairHeadings = regexp.MustCompile(`(?i)^((node|vertex|id)[ _]?[12ab]|[uv])$`)
)

func heading(words string) *regexp.Regexp {
	return regexp.MustCompile(`(?i)^:?((node|vertex|id)[ _.-]?)?(` + words + `)[ _.-]?(node|vertex)?[ _.-]?(id|name)?$`)
}

// findKnownHeader finds a row near the top that has headings for both ends.
func findKnownHeader(rows []sampleRow, candidates []separator, named []string) (at int, sep separator, ok bool) {
	for i, r := range rows[:min(len(rows), maxTitleRows+1)] {
		for _, sep := range candidates {
			row := r.split(sep)
			if source, target := endColumns(row, named); source < 0 || target < 0 {
				continue
			}
			// Under several rows like it, "from to" is an edge between two words. And
			// a title such as "Roads from here to there" is wider than the row below.
			alike := 0
			for _, above := range rows[:i] {
				if len(above.split(sep)) == len(row) {
					alike++
				}
			}
			if alike < 2 && (sep != blanks || i+1 == len(rows) || len(rows[i+1].split(sep)) >= len(row) || len(row) <= 3) {
				return i, sep, true
			}
		}
	}
	return 0, 0, false
}

// endColumns returns the columns of the source and the target, or -1 for either.
func endColumns(row []field, named []string) (source, target int) {
	if len(named) > 0 {
		return columnNamed(row, named[0]), columnNamed(row, named[1])
	}
	return likeliestColumn(row, sourceHeading, "source"), likeliestColumn(row, targetHeading, "target")
}

func columnNamed(row []field, name string) int {
	name = strings.TrimSpace(name)
	return slices.IndexFunc(row, func(f field) bool {
		return strings.EqualFold(string(f.text), name) || strings.EqualFold(string(untyped(f.text)), name)
	})
}

func untyped(heading []byte) []byte {
	if !bytes.ContainsAny(heading, ":~_") {
		return heading
	}
	return typed.ReplaceAll(heading, []byte("$1$2"))
}

// likeliestColumn returns the column with the usual heading, or else the first that matches.
func likeliestColumn(row []field, pattern *regexp.Regexp, usual string) int {
	if i := columnNamed(row, usual); i >= 0 {
		return i
	}
	return slices.IndexFunc(row, func(f field) bool { return pattern.Match(untyped(f.text)) })
}

// findOtherHeader returns the first row below any titles, and whether it is a
// header, which without known headings shows only by being unlike the rest.
func (l *layout) findOtherHeader(in *input, rows, all []sampleRow) (at int, headed bool) {
	for at < min(len(rows)-1, maxTitleRows) && rows[at].isTitle(l.sep) {
		at++
	}
	if in.opts.Header == HeaderYes || l.hasDefaultHeader(in, rows[at:]) {
		return at, true
	}
	body := at
	for body < min(len(rows), maxTitleRows) && !isNumber(textAt(rows[body].split(l.sep), 0)) && !isNumber(textAt(rows[body].split(l.sep), 1)) {
		body++
	}
	if body > at && len(rows)-body > body-at && !slices.ContainsFunc(rows[body:], func(r sampleRow) bool { return !l.hasIntegerEnds(r) }) {
		if len(rows[body-1].split(l.sep)) == len(rows[body].split(l.sep)) {
			return body - 1, true
		}
		return body, false
	}

	row := rows[at].split(l.sep)
	if len(row) < 2 || at+1 == len(rows) || l.recurs(row, all, rows[at].line) {
		return at, false
	}
	next := rows[at+1].split(l.sep)
	for i, f := range row {
		if !isWeight(f.text) && isNumber(textAt(next, i)) && (i >= 2 || weightHeading.Match(f.text)) && !slices.ContainsFunc(row, func(f field) bool { return isNumber(f.text) }) {
			return at, true
		}
	}
	if pairHeadings.Match(row[0].text) && pairHeadings.Match(row[1].text) {
		return at, true
	}
	if l.sep != blanks && !isNumber(row[0].text) && !isNumber(row[1].text) && !isNumber(textAt(row, 2)) {
		in.warnf(rows[at].line, "read as an edge, though neither name comes again soon; settle it with --header yes or --header no")
	}
	return at, false
}

func (r sampleRow) isTitle(sep separator) bool {
	row := r.split(sep)
	return len(row) == 1 && bytes.ContainsFunc(row[0].text, func(c rune) bool { return c >= 'A' })
}

// recurs reports whether a row after the given line starts with either name that row does.
func (l *layout) recurs(row []field, rows []sampleRow, line int) bool {
	return slices.ContainsFunc(rows, func(r sampleRow) bool {
		later := r.split(l.sep)
		return r.line > line && slices.ContainsFunc(later[:min(len(later), 2)], func(f field) bool {
			return bytes.Equal(f.text, row[0].text) || bytes.Equal(f.text, row[1].text)
		})
	})
}

func (l *layout) assignColumns(in *input) error {
	named := in.opts.Columns
	l.source, l.target = endColumns(l.header, named)
	l.weight, l.kind = likeliestColumn(l.header, weightHeading, "weight"), columnNamed(l.header, "type")
	if len(named) == 3 {
		if l.weight = columnNamed(l.header, named[2]); l.weight < 0 {
			return fmt.Errorf("no column is headed %s; check the spelling in --columns", text.Quote(named[2]))
		}
	}
	known := l.source >= 0 && l.target >= 0
	if !known {
		var others []int
		for i, f := range l.header {
			if i != l.weight && !isEmpty(f) && !rowNumber.Match(f.text) {
				others = append(others, i)
			}
		}
		if len(others) < 2 {
			return errors.New("the header has no two columns for the ends; name them with --columns, or use --header no")
		}
		l.source, l.target = others[0], others[1]
		if known = !slices.ContainsFunc(others, func(i int) bool { return !positional.Match(l.header[i].text) }); known && len(others) > 2 && l.weight < 0 {
			l.weight = others[2]
		}
	}
	if !known && (in.opts.Header == "" || len(l.header) > 2) || known && len(named) == 0 && l.hasRivals(sourceHeading, l.source, "source") {
		in.warnf(l.start, "took this for a header, with the ends under %s and %s; if not, use --header no or --columns",
			text.Quote(l.header[l.source].text), text.Quote(l.header[l.target].text))
	}
	if l.weight == l.source || l.weight == l.target {
		l.weight = -1
	}
	if in.opts.Weighted && len(named) < 3 {
		switch {
		case l.weight >= 0 && l.hasRivals(weightHeading, l.weight, "weight"):
			return errors.New("several columns could be the weight; choose with --columns SOURCE,TARGET,WEIGHT")
		case l.weight < 0 && len(l.header) > 2+btoi(isEmpty(l.header[0])):
			in.warnf(l.start, "no column is headed weight, so every edge weighs 1; name one with --columns SOURCE,TARGET,WEIGHT")
		}
	}
	return nil
}

// hasRivals reports whether a later column has as good a claim as the chosen one.
func (l *layout) hasRivals(pattern *regexp.Regexp, chosen int, usual string) bool {
	later := l.header[chosen+1:]
	if columnNamed(l.header, usual) == chosen {
		return columnNamed(later, usual) >= 0
	}
	return likeliestColumn(later, pattern, usual) >= 0
}
