package graph

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/mulligan-kv/mulligan/internal/text"
)

const wantEdgeList = "give an edge list, with two vertex names a line"

var (
	// endColumn matches the headings that can only mean an end of an edge.
	// "node1" and "u" are left out because they are as likely to be vertices.
	endColumn = regexp.MustCompile(`(?i)^(source|src|from|target|tgt|dst|dest|destination|to)[ _]?(node|vertex)?[ _]?(id)?$`)
	// emptyRow matches what a spreadsheet writes for a row with nothing in it,
	// and its note of the separator.
	emptyRow = regexp.MustCompile(`^((""|[,;\s])*|sep=.?)$`)
	// errorCell matches a failed formula, which would otherwise pass for a comment.
	errorCell = regexp.MustCompile(`^#(N/A|(REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)`)
)

// An edgeList is the state of reading one.
type edgeList struct {
	in  *input
	out *collector
	row []field // the current row, kept for its storage

	sep     separator // 0 until the first row
	konect  bool      // a KONECT comment vouches for the format
	columns int       // of the header, or 0 without one
	first   shape     // of the first edge
	doubts  doubts
}

// A shape is what tells a row of an edge list from one of an adjacency list.
type shape struct {
	line, width int
	integral    bool // every field after the names is an integer
	labelled    bool // text follows integer names, so it cannot be a neighbour
}

func readEdgeList(in *input, out *collector) error {
	l := edgeList{in: in, out: out}
	for {
		line, err := in.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return err
		}
		if err := l.readLine(bytes.TrimSpace(line)); err != nil {
			return in.errorAt(in.line(), err)
		}
	}
	if l.first.line == 0 {
		return in.errorAt(0, errors.New("no edges; "+wantEdgeList))
	}
	if !l.konect && l.columns == 0 {
		if err := l.doubts.checkFormat(in, l.first.line, out.names.len()); err != nil {
			return err
		}
	}
	l.doubts.warnOfStrayName(in)
	return nil
}

func (l *edgeList) readLine(line []byte) error {
	if len(line) == 0 || bytes.IndexByte([]byte(`",;s`), line[0]) >= 0 && emptyRow.Match(line) {
		return nil
	}
	if l.sep == 0 {
		if err := checkOpening(line); err != nil {
			return err
		}
		l.konect = l.konect || konectBanner.Match(line)
	}
	if isCommentMark(line[0]) {
		if cell := errorCell.Find(line); cell != nil {
			return fmt.Errorf("%s is a spreadsheet's error, not a name; correct the cell", text.Quote(cell))
		}
		return nil
	}
	if line[0] == 'p' && dimacsProblem.Match(line) {
		return otherFormat("DIMACS")
	}

	opening := l.sep == 0
	if opening {
		l.sep = chooseSeparator(line)
	}
	err := l.split(line)
	if err == nil && opening && isHeader(l.row) {
		l.columns = len(l.row)
		l.in.warnf(l.in.line(), "took %s for a header", text.Quote(line))
		return nil
	}
	if err == nil {
		err = l.addRow(line)
	}
	if err != nil && l.doubts.rows < 3 && dimacsComment.Match(line) {
		return otherFormat("DIMACS")
	}
	return err
}

func (l *edgeList) split(line []byte) (err error) {
	// Editors turn tabs into spaces, and between numbers that leaves no doubt.
	if l.sep == tabs && bytes.IndexByte(line, '\t') < 0 {
		if l.row, err = blanks.split(l.row[:0], line); err == nil && len(l.row) >= 2 && allIntegers(l.row[:2]) {
			return nil
		}
	}
	l.row, err = l.sep.split(l.row[:0], line)
	return err
}

func (l *edgeList) addRow(line []byte) error {
	row := l.row
	if err := checkNames(row, line); err != nil {
		return err
	}
	this := shapeOf(row, l.in.line())
	if l.first.line == 0 {
		if isSentence(row) {
			return fmt.Errorf("%s looks like prose; %s", text.Quote(line), wantEdgeList)
		}
		l.first = this
	}
	if err := l.checkColumns(this); err != nil {
		return err
	}
	e, err := l.out.add(row[0].text, row[1].text)
	if err != nil {
		return err
	}
	l.doubts.observe(row, e.u, this.line, bytes.IndexByte(line, '\t') >= 0)
	return nil
}

// checkColumns returns an error if the fields after the names might be more
// neighbours, or the rest of a name, since to ignore those would lose edges.
func (l *edgeList) checkColumns(this shape) error {
	if l.konect {
		return nil
	}
	if l.columns > 0 {
		// Runs of tabs or spaces hide which field of a short row is the empty one.
		if this.width > l.columns || this.width < l.columns && isBlank(byte(l.sep)) {
			return fmt.Errorf("%d fields under a header of %d; "+
				"fill every column, and put double quotes round a name that holds the separator", this.width, l.columns)
		}
		return nil
	}
	if this.width > 2 && !l.first.labelled && !isWeight(l.row[2].text) {
		return fmt.Errorf("the third field, %s, is not a numeric weight; "+
			"%s, in double quotes if they hold spaces, and # before a title or header", text.Quote(l.row[2].text), wantEdgeList)
	}
	if this.width == l.first.width {
		return nil
	}
	wider := l.first
	if this.width > wider.width {
		wider = this
	}
	mayLackName := min(this.width, l.first.width) == 2 && !allIntegers(l.row[:2])
	if wider.integral || mayLackName {
		return fmt.Errorf("%d fields where line %d has %d, as in an adjacency list or a METIS file; "+
			"give an edge list, with the same columns on every line", this.width, l.first.line, l.first.width)
	}
	return nil
}

func shapeOf(row []field, line int) shape {
	s := shape{line: line, width: len(row), integral: allIntegers(row[2:])}
	s.labelled = !s.integral && allIntegers(row[:2]) && !isWeight(row[2].text)
	return s
}

func checkNames(row []field, line []byte) error {
	if len(row) < 2 {
		return fmt.Errorf("%s is one field, and an edge needs two; "+
			"name both vertices, separated as on the other lines, or start the line with #", text.Quote(line))
	}
	return cmp.Or(row[0].checkName(), row[1].checkName())
}

func isHeader(row []field) bool {
	return len(row) >= 2 && endColumn.Match(row[0].text) && endColumn.Match(row[1].text)
}

// chooseSeparator returns the separator that makes two names of the first row.
// Those least likely to be part of a name are tried first.
func chooseSeparator(line []byte) separator {
	order := []separator{tabs, semicolons, commas, blanks}
	if row, err := blanks.split(nil, line); err == nil && len(row) > 2 && isWeight(row[2].text) &&
		!bytes.ContainsAny(row[0].text, ",;") && !bytes.ContainsAny(row[1].text, ",;") {
		order = []separator{tabs, blanks} // any comma belongs to a later column, as in "a b 0,5"
	}
	fallback := blanks
	for _, sep := range order {
		row, err := sep.split(nil, line)
		if err != nil || len(row) < 2 {
			continue
		}
		if checkNames(row, line) == nil {
			return sep
		}
		if fallback == blanks {
			fallback = sep
		}
	}
	return fallback
}
