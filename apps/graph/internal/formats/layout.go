package formats

import (
	"bytes"
	"cmp"
	"errors"
	"regexp"
	"slices"
)

const (
	layoutRows   = 200 // are looked at to tell the layout
	maxTitleRows = 8
	tookTitle    = "took %s for a title"
)

var separatorNote = regexp.MustCompile("^\"?sep=([,;|\t])")

// A layout is where an edge list keeps what.
type layout struct {
	sep                    separator
	start                  int     // the line of the header or else the first edge; titles are above it
	header                 []field // nil if there is none
	source, target, weight int     // columns; weight is -1 if there is none
	kind                   int     // the column in which Gephi says whether an edge is directed, or -1
	chosen                 bool    // it has no header, yet the ends are not simply its first two columns
	numeric                bool    // the sample's names are all integers
}

func findLayout(in *input) (layout, error) {
	all := sampleRows(in)
	rows := all[:min(len(all), layoutRows)]
	l := layout{target: 1, weight: 2, kind: -1}
	if len(rows) == 0 {
		l.sep = blanks
		return l, nil
	}
	candidates := separatorsFor(in, rows[0].line)
	first, headed := 0, false
	if in.opts.Header != HeaderNo {
		// A column of row numbers may be headed "#", which makes the header pass for a comment.
		if above := rows[0].line - 1; above > 0 && numberedHeader.Match(in.sample[above-1]) {
			numbered := []sampleRow{{above, in.sample[above-1]}}
			if _, _, ok := findKnownHeader(numbered, candidates, in.opts.Columns); ok && len(rows[0].split(separator(numbered[0].text[1]))) > 2 {
				rows = slices.Concat(numbered, rows)
			}
		}
		if first, l.sep, headed = findKnownHeader(rows, candidates, in.opts.Columns); !headed && len(in.opts.Columns) == 0 {
			l.sep, headed = findIndexHeader(rows, candidates)
		}
	}
	if !headed {
		if len(in.opts.Columns) > 0 && in.opts.Header != HeaderNo {
			return l, in.errorAt(rows[0].line, errors.New("no header has the headings that --columns names; check their spelling"))
		}
		l.sep = voteOnSeparator(rows, candidates)
		if in.opts.Header != HeaderNo {
			first, headed = l.findOtherHeader(in, rows, all)
		}
	}
	l.start = rows[first].line
	if headed {
		if l.header = rows[first].split(l.sep); lacksCorner(l.header, rows[first+1:], l.sep) {
			if l.header = slices.Insert(l.header, 0, field{}); !rows[first+1].split(l.sep)[0].quoted {
				in.warnf(l.start, "took the first column for an index, as a heading is missing; if it holds vertices, head every column")
			}
		}
		if err := l.assignColumns(in); err != nil {
			return l, in.errorAt(l.start, err)
		}
		if ends := []field{l.header[l.source], l.header[l.target]}; in.opts.Header == "" && !isEmpty(l.header[0]) && !counts(l.header) && l.recurs(ends, rows, l.start) {
			in.warnf(l.start, "took this for a header, though its names come again; if it is an edge, use --header no")
		}
		first++
	} else if err := l.assignUnheaded(in, rows[first:]); err != nil {
		return l, in.errorAt(l.start, err)
	}
	l.numeric = !slices.ContainsFunc(rows[first:], func(r sampleRow) bool { return !l.hasIntegerEnds(r) })
	return l, nil
}

func (l *layout) hasIntegerEnds(r sampleRow) bool {
	row := r.split(l.sep)
	if l.sep == tabs && l.header == nil {
		row = r.split(blanks)
	}
	return isInteger(textAt(row, l.source)) && isInteger(textAt(row, l.target))
}

// separatorsFor returns the separators that may be in use, those least likely to
// be part of a name first.
func separatorsFor(in *input, firstRow int) []separator {
	for _, line := range in.sample[:firstRow] {
		if note := separatorNote.FindSubmatch(line); note != nil {
			return []separator{separator(note[1][0])}
		}
	}
	if in.opts.Format == FormatCSV {
		return []separator{tabs, semicolons, commas}
	}
	return []separator{tabs, semicolons, commas, blanks}
}

// voteOnSeparator returns the separator that makes two names of the most rows.
// Where names hold spaces, both blanks and the true one do, and the order decides.
func voteOnSeparator(rows []sampleRow, candidates []separator) separator {
	votes := map[separator]int{}
	for _, r := range rows {
		votes[chooseSeparator(r, candidates)]++
	}
	if votes[0] == len(rows) {
		return candidates[len(candidates)-1]
	}
	return slices.MaxFunc(candidates, func(a, b separator) int { return votes[a] - votes[b] })
}

// chooseSeparator returns the separator that makes two names of r, or 0.
func chooseSeparator(r sampleRow, candidates []separator) separator {
	row := r.split(blanks)
	if slices.Contains(candidates, blanks) && r.opensWithTuple() {
		return blanks
	}
	if slices.Contains(candidates, blanks) && len(row) > 2 && isWeight(row[2].text) && !bytes.Contains(r.text, []byte("\t")) &&
		!bytes.ContainsAny(row[0].text, ",;") && !bytes.ContainsAny(row[1].text, ",;") &&
		(len(row) == 3 || allIntegers(row[:2]) || bytes.HasPrefix(row[2].text, []byte("{"))) {
		return blanks // any comma belongs to a later column, as in "a b 0,5"
	}
	var fallback separator
	for _, sep := range candidates {
		row := slices.DeleteFunc(r.split(sep), isEmpty)
		if len(row) < 2 {
			continue
		}
		halfSplit := func(f field) bool {
			return !f.quoted && (sep.isListPart(f.text) || sep == tabs && bytes.ContainsAny(f.text[len(f.text)-1:], ",;"))
		}
		if !slices.ContainsFunc(row[:2], halfSplit) {
			return sep
		}
		fallback = cmp.Or(fallback, sep)
	}
	return fallback
}
