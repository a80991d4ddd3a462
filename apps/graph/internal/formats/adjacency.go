package formats

import (
	"bytes"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// readAdjacency reads rows that each name a vertex, perhaps with a colon after it,
// and then its neighbours.
func readAdjacency(in *input, out *collector) error {
	sep := adjacencySeparator(sampleRows(in))
	var row []field
	return in.eachRow(func(line []byte) (err error) {
		if row, err = splitAdjacency(row[:0], line, sep); err != nil {
			return err
		}
		var e csr.Edge
		for i, f := range row {
			if err := f.checkName(sep); err != nil {
				return err
			}
			if e.V, err = out.vertex(wholeNumber(f.text)); err != nil {
				return err
			}
			if i == 0 {
				e.U = e.V
			} else if err := out.add(e, nil, oneWay); err != nil {
				return err
			}
		}
		return nil
	})
}

// adjacencySeparator returns the likeliest separator that some row has outside
// quotes. No vote is taken, since rows of one name have none.
func adjacencySeparator(rows []sampleRow) separator {
	if len(rows) > 0 && rows[0].opensWithTuple() {
		return blanks
	}
	for _, sep := range []separator{tabs, semicolons, commas} {
		if slices.ContainsFunc(rows[:min(len(rows), layoutRows)], func(r sampleRow) bool { return len(r.split(sep)) > 1 }) {
			return sep
		}
	}
	return blanks
}

func splitAdjacency(row []field, line []byte, sep separator) (_ []field, err error) {
	// Between whole numbers, any mixture of separators leaves no doubt.
	if len(bytes.Trim(line, "0123456789 \t,;:")) == 0 {
		start := 0
		for i := 0; i <= len(line); i++ {
			if i == len(line) || !csr.IsDigit(line[i]) {
				if i > start {
					row = append(row, field{text: line[start:i]})
				}
				start = i + 1
			}
		}
		return row, nil
	}
	if name, rest, ok := cutLabel(line); ok {
		row, line = append(row, field{text: name}), rest
	}
	row, err = sep.split(row, line)
	return slices.DeleteFunc(row, isEmpty), err
}

// cutLabel cuts a line such as "a: b c" at its colon.
func cutLabel(line []byte) (name, rest []byte, ok bool) {
	name, rest, ok = bytes.Cut(line, []byte(":"))
	name = bytes.TrimSpace(name)
	return name, rest, ok && len(name) > 0 && !bytes.ContainsAny(name, "\",;\t") && (len(rest) == 0 || isBlank(rest[0]))
}
