package formats

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const (
	wantEdgeList  = "give an edge list, with two vertex names a line"
	ignoredColumn = "ignored the third column, starting with %s; if it holds neighbours, use --format adjacency"
)

var (
	// errorCell matches a failed formula, which would otherwise pass for a comment or a name.
	errorCell = regexp.MustCompile(`^#(N/A|(REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)`)
	snapSizes = regexp.MustCompile(`^#\s*Nodes:\s*(\d+)\s+Edges:\s*(\d+)`)
)

// An edgeList is the state of reading one, whatever separates its fields.
type edgeList struct {
	layout
	in  *input
	out *collector
	row []field // the current row, kept for its storage

	vouched     bool    // the user, a vertex file or a KONECT comment says that this is an edge list
	konect      *konect // nil unless it is such a file
	orientation orientation
	fractional  bool  // a third field has been a fraction, so that column holds no neighbours
	first       shape // of the first edge
	weighed     bool  // that has a weight
	doubts      doubts
}

func readEdgeList(in *input, out *collector) (err error) {
	l := edgeList{in: in, out: out, vouched: in.opts.Format != "" || out.vertexFile != ""}
	if i := slices.IndexFunc(in.sample, func(line []byte) bool { return len(line) > MaxLineBytes }); i >= 0 {
		return in.errorAt(i+1, errLongLine)
	} else if l.layout, err = findLayout(in); err != nil {
		return err
	}
	out.parser.commaIsDecimal = l.sep == semicolons
	if err := in.each(l.readLine); err != nil {
		return err
	}
	if out.columns = l.columns(); l.konect != nil {
		if err := l.konect.finish(in, out, l.orientation); err != nil {
			return in.errorAt(0, err)
		}
	}
	if !l.vouched && l.header == nil && in.opts.Header == "" {
		if err := l.doubts.checkFormat(in, l.first.line, out.names.Len()); err != nil {
			return err
		}
	}
	l.doubts.warnOfStrayName(in)
	return nil
}

var errLongLine = fmt.Errorf("line longer than %d bytes; give one edge a line", MaxLineBytes)

// columns returns those that were read, by their headings or else counted from 1.
func (l *edgeList) columns() (names []string) {
	for _, column := range []int{l.source, l.target, l.weight}[:2+btoi(l.weighed)] {
		names = append(names, cmp.Or(string(bytes.ToValidUTF8(textAt(l.header, column), []byte("?"))), strconv.Itoa(column+1)))
	}
	return names
}

func (l *edgeList) readLine(line []byte) (err error) {
	if isEmptyRow(line) {
		return nil
	} else if len(line) > MaxLineBytes {
		return errLongLine
	}
	number, trimmed := l.in.number, bytes.TrimSpace(line)
	if l.first.line == 0 && (l.header == nil || number < l.start) && (l.in.opts.Format == "" || isComment(line)) {
		if err := checkOpening(trimmed); err != nil {
			return err
		}
	}
	switch {
	case l.header != nil && number == l.start:
		return nil
	case isCommentMark(trimmed[0]):
		if !l.startsWithName(trimmed) {
			return l.readComment(trimmed)
		}
		l.in.warnOnce("read %s as an edge; if it is a comment, put a space after its mark", trimmed)
	case number < l.start:
		l.in.warnOnce(tookTitle+"; if it is an edge, use --header no", trimmed)
		return nil
	}
	if line, err = l.readRow(line); err != nil {
		return err
	}
	if l.header != nil && sameTexts(l.row, l.header) && !counts(l.header) {
		l.in.warnOnce("skipped %s, which repeats the header", line)
		return nil
	}
	return l.addRow(line)
}

// startsWithName reports whether a line that starts as a comment does is a row
// whose first name is such as "#tag".
func (l *edgeList) startsWithName(line []byte) bool {
	if l.numeric || len(line) < 2 || isBlank(line[1]) || isCommentMark(line[1]) || l.header != nil && l.in.number < l.start {
		return false
	}
	row, _ := l.sep.split(nil, line)
	if len(row) < 2 || sourceHeading.Match(row[0].text[1:]) {
		return false
	}
	if l.sep == blanks || l.first.line == 0 && l.header == nil {
		if len(row) <= max(l.first.width, 3) {
			l.in.warnOnce("took %s for a comment; if it is an edge, put its first name in double quotes", line)
		}
		return false
	}
	return true
}

func (l *edgeList) readComment(line []byte) (err error) {
	if cell := errorCell.Find(line); cell != nil {
		return spreadsheetError(cell)
	}
	if l.first.line > 0 {
		return nil
	}
	if banner := konectBanner.FindSubmatch(line); banner != nil {
		kind := strings.ToLower(string(banner[1]))
		if l.konect, l.vouched, l.orientation = (&konect{bipartite: kind == "bip"}), true, kind != "asym"; bytes.EqualFold(banner[2], []byte("dynamic")) {
			l.konect.events, l.weight = &events{index: map[csr.Edge]int{}}, -1
		}
	} else if sizes := konectSizes.FindSubmatch(line); sizes != nil && l.konect != nil {
		l.out.promisedAt = l.in.number
		for side := 0; side <= btoi(l.konect.bipartite) && err == nil; side++ {
			l.konect.sides[side], l.out.promised, err = parseSizes(sizes[2+side], sizes[1])
		}
	} else if sizes := snapSizes.FindSubmatch(line); sizes != nil {
		l.out.promisedAt = l.in.number
		_, l.out.promised, err = parseSizes(sizes[1], sizes[2]) // SNAP's ids are sparse, so the count names no vertex
	}
	return err
}

func spreadsheetError(cell []byte) error {
	return fmt.Errorf("%s is a spreadsheet's error, not a name; correct the cell", text.Quote(cell))
}

// readRow splits the row that starts with line, and returns its text. A quoted
// field may carry it over further lines.
func (l *edgeList) readRow(line []byte) (_ []byte, err error) {
	if line, err = l.in.unicode(line); err != nil {
		return nil, err
	}
	if err = l.split(line); !errors.Is(err, errOpenQuote) || l.sep == blanks {
		return line, err
	}
	for line = bytes.Clone(line); errors.Is(err, errOpenQuote); {
		more, readErr := l.in.next()
		if errors.Is(readErr, io.EOF) || len(line)+len(more) > MaxLineBytes {
			return nil, errOpenQuote
		}
		if readErr == nil {
			more, readErr = l.in.unicode(more)
		}
		if readErr != nil {
			return nil, readErr
		}
		line = append(append(line, '\n'), more...)
		if bytes.Count(more, []byte(`"`))%2 == 1 { // or else the quote is still open
			err = l.split(line)
		}
	}
	return line, err
}

func (l *edgeList) split(line []byte) (err error) {
	// Editors turn tabs into spaces and back, and between numbers that leaves no doubt.
	if l.sep == tabs && l.header == nil && (l.numeric || bytes.IndexByte(line, '\t') < 0) {
		if l.row, err = blanks.split(l.row[:0], line); err == nil && len(l.row) >= 2 && allIntegers(l.row[:2]) {
			return nil
		}
	}
	l.row, err = l.sep.split(l.row[:0], line)
	if l.sep == tabs && l.header == nil {
		l.row = slices.DeleteFunc(l.row, isEmpty) // with no header to count by, tabs may be there to align
	}
	return err
}

func (l *edgeList) addRow(line []byte) error {
	row := l.row
	if len(row) <= max(l.source, l.target) {
		return fmt.Errorf("%s has %s, too few for an edge; name both vertices, separated as on the other lines, "+
			"start the line with #, or use --format adjacency", text.Quote(line), text.Count(len(row), "field"))
	}
	row[l.source].text, row[l.target].text = wholeNumber(row[l.source].text), wholeNumber(row[l.target].text)
	ends := [...]field{row[l.source], row[l.target]}
	if err := cmp.Or(l.checkName(ends[0]), l.checkName(ends[1])); err != nil {
		return err
	}
	this := shapeOf(row, l.in.number)
	if l.first.line == 0 {
		if l.header == nil && !l.vouched && isSentence(row) {
			return fmt.Errorf("%s looks like prose; %s", text.Quote(line), wantEdgeList)
		}
		l.first, l.weighed = this, isWeight(textAt(row, l.weight)) && len(textAt(row, l.weight)) > 0
	}
	if err := l.checkColumns(this); err != nil {
		return err
	}
	var e csr.Edge
	var err error
	if e.U, err = l.out.vertex(l.konect.name(0, ends[0].text)); err != nil {
		return err
	}
	if e.V, err = l.out.vertex(l.konect.name(1, ends[1].text)); err != nil {
		return err
	}
	undirected := orientation(bytes.EqualFold(textAt(row, l.kind), []byte("undirected")))
	if l.konect != nil && l.konect.events != nil {
		return l.konect.events.note(e, textAt(row, 2), textAt(row, 3), l.orientation)
	} else if err := l.out.add(e, l.weightOf(line), l.orientation || undirected); err != nil {
		return err
	}
	if l.header != nil || l.chosen {
		row = ends[:]
	}
	l.doubts.observe(row, e.U, this.line, bytes.IndexByte(line, '\t') >= 0)
	return nil
}

func (l *edgeList) checkName(f field) error {
	if isInteger(f.text) {
		return nil
	}
	if !f.quoted && bytes.IndexByte(f.text, '#') >= 0 {
		if errorCell.Match(f.text) {
			return spreadsheetError(f.text)
		}
		if bytes.Contains(f.text, []byte(" # ")) {
			l.in.warnOnce("took all of %s for a name; put any comment on a line of its own", f.text)
		}
	}
	return f.checkName(l.sep)
}

// weightOf returns the text of the current row's weight, if it has one.
func (l *edgeList) weightOf(line []byte) []byte {
	weight := textAt(l.row, l.weight)
	switch {
	case len(weight) == 0, !l.out.weighted && l.out.hasWeights: // one is enough to know that weights are being dropped
		return nil
	case l.header != nil || l.chosen:
		return weight
	case weight[0] == '{':
		return attributeWeight(line)
	case l.out.weighted && l.first.labelled && !isWeight(weight):
		l.in.warnOnce("took %s for a label, not a weight; if there are weights, add a header that names their column", weight)
		return nil
	}
	return weight
}
