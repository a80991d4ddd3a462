package formats

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// A multiline is the state of reading NetworkX's multi-line adjacency list, whose names are never quoted:
//
//	NAME COUNT
//	NEIGHBOUR {ATTRIBUTES}     so many times
type multiline struct {
	out  *collector
	from csr.Vertex
	due  int
}

const delimiters = " \t,;|"

func readMultiline(in *input, out *collector) error {
	m := multiline{out: out}
	err := in.eachRow(m.readLine)
	if err == nil && m.due > 0 {
		return in.errorAt(0, errCutShort)
	}
	return err
}

func isMultiline(rows []sampleRow) bool {
	m := multiline{out: newCollector(Options{})}
	for _, r := range rows {
		if m.readLine(bytes.ToValidUTF8(r.text, []byte("?"))) != nil {
			return false
		}
	}
	return m.out.listed > 0
}

func (m *multiline) readLine(line []byte) error {
	line = bytes.Trim(line, delimiters)
	name, attributes, listed := bytes.Cut(line, []byte("{"))
	if listed != (m.due > 0) {
		return errors.New("the neighbours are not as many as their vertex's line says; correct it, or choose another --format")
	} else if !listed {
		name = line[:bytes.LastIndexAny(line, delimiters)+1]
	}
	count := line[len(name):]
	if name = bytes.TrimRight(name, delimiters); len(name) == 0 {
		return fmt.Errorf("%s is not a name and a count; correct it, or choose another --format", text.Quote(line))
	} else if !text.Valid(name) {
		return notUnicode(name)
	}
	v, err := m.out.vertex(name)
	if err != nil {
		return err
	} else if listed {
		m.due--
		return m.out.add(csr.Edge{U: m.from, V: v}, attributeWeight(line[len(line)-len(attributes)-1:]), oneWay)
	}
	var ok bool
	if m.due, ok = natural(count); !ok {
		return fmt.Errorf("%s is not a name and a count; correct it, or choose another --format", text.Quote(line))
	}
	m.from = v
	return nil
}
