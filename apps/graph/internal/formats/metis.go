package formats

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const wantMETISHeader = "give VERTICES EDGES [FMT [NCON]], or choose another --format"

// A metis is the state of reading a METIS file. Line i after the header is vertex i,
// so an empty line is a vertex without neighbours. The three binary digits of FMT
// say whether there are sizes, vertex weights and edge weights:
//
//	VERTICES EDGES [FMT [NCON]]
//	[SIZE] [NCON vertex weights] NEIGHBOUR [WEIGHT] NEIGHBOUR [WEIGHT] ...
type metis struct {
	in  *input
	out *collector
	row []field

	lead     int // fields before the first neighbour
	stride   int // fields for each neighbour
	vertices int // read so far
	arcs     balance
}

func readMETIS(in *input, out *collector) error {
	m := metis{in: in, out: out}
	if err := in.each(m.readLine); err != nil {
		return err
	}
	switch paired := m.arcs.sum == 0; {
	case out.numbered == 0:
		return in.errorAt(0, errors.New("no METIS header; "+wantMETISHeader))
	case m.vertices < out.numbered && (!paired || out.listed < 2*out.promised):
		// Editors drop empty last lines, but that loses no edge.
		return in.errorAt(0, fmt.Errorf("the file ends after %d of its %d vertices; copy it again, or choose another --format", m.vertices, out.numbered))
	case !paired:
		return in.errorAt(0, errors.New("some edge is listed from only one end, which METIS forbids; look for a missing or extra line, or choose another --format"))
	}
	return nil
}

func (m *metis) readLine(line []byte) error {
	if isComment(line) {
		return nil
	}
	m.row = splitNumbers(m.row[:0], line)
	switch {
	case m.out.numbered == 0:
		return m.readHeader(line)
	case len(m.row) == 0 && (m.lead > 0 || m.vertices == m.out.numbered):
		return nil // this one cannot be a vertex
	case m.vertices == m.out.numbered:
		return fmt.Errorf("a line after all %d vertices; correct the header, or remove stray empty lines, as each counts as a vertex", m.vertices)
	case len(m.row) < m.lead || (len(m.row)-m.lead)%m.stride != 0 || !allIntegers(m.row[:m.lead]):
		return fmt.Errorf("%s does not fit the header, which calls for %s and then %d for each neighbour; correct the line or the fmt code",
			text.Quote(line), text.Count(m.lead, "number"), m.stride)
	}
	u := csr.Vertex(m.vertices)
	m.vertices++
	for entry := range slices.Chunk(m.row[m.lead:], m.stride) {
		v, err := m.out.vertex(entry[0].text)
		if err != nil {
			return err
		}
		m.arcs.add(int32(u), int32(v))
		// The other end's line gives the other arc.
		if err := m.out.add(csr.Edge{U: u, V: v}, textAt(entry, 1), oneWay); err != nil {
			return err
		}
	}
	return nil
}

func (m *metis) readHeader(line []byte) error {
	if len(m.row) == 0 {
		return nil
	}
	if !isNumber(m.row[0].text) {
		m.in.warnOnce(tookTitle, line)
		return nil
	}
	code := textAt(m.row, 2)
	if len(m.row) < 2 || len(m.row) > 4 || !allIntegers(m.row) || len(code) > 3 || len(bytes.Trim(code, "01")) > 0 {
		return fmt.Errorf("%s is not a METIS header; %s", text.Quote(line), wantMETISHeader)
	}
	digits, _ := natural(code)
	ncon, _ := natural(textAt(m.row, 3))
	if ncon < 0 || ncon > MaxLineBytes || ncon > 0 && digits/10%10 == 0 {
		return fmt.Errorf("the ncon in %s does not fit its fmt code; %s", text.Quote(line), wantMETISHeader)
	}
	m.lead, m.stride = digits/100+digits/10%10*max(ncon, 1), 1+digits%10
	m.out.listsTwice = true
	return m.out.declare(m.in.number, m.row[0].text, m.row[1].text)
}
