package formats

import (
	"errors"
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const wantProblem = `put "p edge VERTICES EDGES" before the edges, or choose another --format`

// readDIMACS reads the formats of the colouring, clique and shortest-path challenges:
//
//	c a comment
//	p edge VERTICES EDGES
//	e U V [WEIGHT]         an edge
//	a TAIL HEAD [WEIGHT]   an arc
func readDIMACS(in *input, out *collector) error {
	var row []field
	err := in.each(func(line []byte) error {
		if row = splitNumbers(row[:0], line); len(row) == 0 {
			return nil
		}
		declared, kind := out.numbered > 0, row[0].text[0]|0x20 // in lower case
		if kind != 'c' && len(row[0].text) > 1 {
			kind = 0
		}
		switch kind {
		case 'c', 'n', 'v', 'd', 'x': // a comment, a vertex's weight or place, and notes of how the graph was made
			return nil
		case 'p':
			if declared || len(row) != 4 || string(row[1].text) == "cnf" {
				return fmt.Errorf("%s is not the one problem line of a graph; %s", text.Quote(line), wantProblem)
			}
			return out.declare(in.number, row[2].text, row[3].text)
		case 'e', 'a':
			if !declared {
				return errors.New("a DIMACS edge before any problem line; " + wantProblem)
			}
			if len(row) != 3 && len(row) != 4 {
				return fmt.Errorf("%s is not an edge; give two vertices and perhaps a weight", text.Quote(line))
			}
			return out.addNamed(row[1].text, row[2].text, textAt(row, 3), orientation(kind == 'e'))
		}
		if declared {
			return fmt.Errorf("%s is not a DIMACS line; start it with c, e or a", text.Quote(line))
		}
		in.warnOnce(tookTitle, line)
		return nil
	})
	if err == nil && out.numbered == 0 {
		return in.errorAt(0, errors.New("no DIMACS problem line; "+wantProblem))
	}
	return err
}

// textAt returns the text of row[i], or nil if there is no such field.
func textAt(row []field, i int) []byte {
	if i < 0 || i >= len(row) {
		return nil
	}
	return row[i].text
}
