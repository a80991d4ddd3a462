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

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const (
	wantEdgeList  = "give an edge list, with two vertex names a line"
	ignoredColumn = "ignored the third column, starting with %s; if it holds neighbours, use --format adjacency"
)

var (
	// errorCell matches a failed formula, which would otherwise pass for a comment or a name.
	errorCell   = regexp.MustCompile(`^#(N/A|(REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)`)
	konectSizes = regexp.MustCompile(`^%\s*(\d+)\s+(\d+)\s+\d+$`)
	snapSizes   = regexp.MustCompile(`^#\s*Nodes:\s*(\d+)\s+Edges:\s*(\d+)`)
)

// An edgeList is the state of reading one, whatever separates its fields.
type edgeList struct {
	layout
	in  *input
	out *collector
	row []field // the current row, kept for its storage

	vouched     bool // the user, a vertex file or a KONECT comment says that this is an edge list
	konect      bool
	orientation orientation
	declared    int   // vertices from 1, by a KONECT comment
	fractional  bool  // a third field has been a fraction, so that column holds no neighbours
	first       shape // of the first edge
	doubts      doubts
}

func readEdgeList(in *input, out *collector) (err error) {
	l := edgeList{in: in, out: out, vouched: in.opts.Format != "" || out.vertexFile != ""}
	if l.layout, err = findLayout(in); err != nil {
		return err
	}
	out.parser.commaIsDecimal = l.sep == semicolons
	if err := in.each(l.readLine); err != nil {
		return err
	}
	for v := range l.declared {
		if _, err := out.vertex(strconv.AppendInt(nil, int64(v+1), 10)); err != nil {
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

func (l *edgeList) readLine(line []byte) (err error) {
	if isEmptyRow(line) {
		return nil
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
	if l.header != nil && slices.EqualFunc(l.row, l.header, func(a, b field) bool { return bytes.Equal(a.text, b.text) }) {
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
		l.konect, l.vouched, l.orientation = true, true, string(banner[1]) == "sym"
	} else if sizes := konectSizes.FindSubmatch(line); sizes != nil && l.konect {
		l.out.promisedAt = l.in.number
		l.declared, l.out.promised, err = parseSizes(sizes[2], sizes[1])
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
	ends := [...]field{row[l.source], row[l.target]}
	if err := cmp.Or(l.checkName(ends[0]), l.checkName(ends[1])); err != nil {
		return err
	}
	this := shapeOf(row, l.in.number)
	if l.first.line == 0 {
		if l.header == nil && !l.vouched && isSentence(row) {
			return fmt.Errorf("%s looks like prose; %s", text.Quote(line), wantEdgeList)
		}
		l.first = this
	}
	if err := l.checkColumns(this); err != nil {
		return err
	}
	e, err := l.out.addNamed(ends[0].text, ends[1].text, l.weightOf(line), l.orientation)
	if err != nil {
		return err
	}
	if l.header != nil {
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

// weightOf returns the text of the current row's weight, if it has one that is wanted.
func (l *edgeList) weightOf(line []byte) []byte {
	weight := textAt(l.row, l.weight)
	switch {
	case !l.out.weighted || len(weight) == 0:
		return nil
	case l.header != nil:
		return weight
	case weight[0] == '{':
		if found := networkXWeight.FindSubmatch(line); found != nil {
			return found[1]
		}
		return nil
	case l.first.labelled && !isWeight(weight):
		l.in.warnOnce("took %s for a label, not a weight; if there are weights, add a header that names their column", weight)
		return nil
	}
	return weight
}
