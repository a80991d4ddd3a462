package formats

import (
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A shape is what tells a row of an edge list from one of an adjacency list.
type shape struct {
	line, width int
	integral    bool // every field after the names is an integer
	labelled    bool // text follows integer names, so it cannot be a neighbour
}

// checkColumns returns an error if the fields after the names might be more
// neighbours, or the rest of a name, since to ignore those would lose edges.
func (l *edgeList) checkColumns(this shape) error {
	if columns := len(l.header); columns > 0 {
		// Runs of spaces hide which field of a short row is the empty one.
		if this.width > columns || this.width < columns && l.sep == blanks {
			return fmt.Errorf("%d fields under a header of %d; "+
				"fill every column, and put double quotes round a name that holds the separator", this.width, columns)
		}
		return nil
	}
	if l.vouched || l.chosen && this.width == l.first.width {
		return nil
	}
	if this.width > 2 && !l.first.labelled && !isWeight(l.row[2].text) {
		if l.sep == blanks || this.width != l.first.width || this.line != l.first.line && !l.in.warned[ignoredColumn] {
			return fmt.Errorf("the third field, %s, is not a numeric weight; put double quotes round names that hold "+
				"the separator, or choose with --format edges or --format adjacency", text.Quote(l.row[2].text))
		}
		l.in.warnOnce(ignoredColumn, l.row[2].text)
	}
	l.fractional = l.fractional || this.width > 2 && !this.integral && !isInteger(l.row[2].text) && isNumber(l.row[2].text)
	if this.width == l.first.width {
		return nil
	}
	wider := l.first
	if this.width > wider.width {
		wider = this
	}
	mayLackName := min(this.width, l.first.width) == 2 && !allIntegers(l.row[:2])
	if wider.integral && !l.fractional || mayLackName {
		return fmt.Errorf("%d fields where line %d has %d, as in an adjacency list or a METIS file; "+
			"choose with --format edges, adjacency or metis", this.width, l.first.line, l.first.width)
	}
	return nil
}

func shapeOf(row []field, line int) shape {
	s := shape{line: line, width: len(row), integral: allIntegers(row[2:])}
	s.labelled = !s.integral && allIntegers(row[:2]) && !isWeight(row[2].text)
	return s
}
