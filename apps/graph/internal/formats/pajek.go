package formats

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

var (
	pajekOpening  = regexp.MustCompile(`(?i)^\s*\*(vertices|network)\b`)
	pajekVertices = regexp.MustCompile(`(?i)^\s*\*vertices(\s+\d+){1,2}\s*$`)
)

// opensAsPajek lets a title stand above the line that counts the vertices, as one may above DIMACS's.
func opensAsPajek(rows []sampleRow) bool {
	counts := func(r sampleRow) bool { return pajekVertices.Match(r.text) }
	return pajekOpening.Match(rows[0].text) || slices.ContainsFunc(rows[:min(len(rows), maxTitleRows+1)], counts)
}

// A pajek is the state of reading a Pajek file, in which an edge weighs 1 unless it says otherwise:
//
//	*Vertices COUNT [IN THE FIRST MODE]
//	NUMBER [LABEL] ...
//	*Edges or *Arcs            FROM TO [WEIGHT] ...
//	*Edgeslist or *Arcslist    FROM TO TO ...
//	*Matrix                    a row a line
type pajek struct {
	document
	section          string
	titled           bool // *Vertices comes soon, so what is above it is a title
	count, firstMode int
	matrixRow        int
	row              []field
}

// otherSection is for what a project file has beside its network.
const otherSection = "other"

func readPajek(in *input, out *collector) error {
	p := pajek{document: document{in: in, out: out, implicit: true}}
	out.unitDefault = true
	rows := sampleRows(in)
	p.titled = len(rows) > 0 && opensAsPajek(rows)
	if err := in.eachRow(p.readLine); err != nil {
		return err
	}
	if err := p.checkMatrix(); err != nil {
		return in.errorAt(0, err)
	}
	return p.finish()
}

func (p *pajek) readLine(line []byte) (err error) {
	if line = bytes.TrimSpace(line); line[0] == '*' {
		return p.readHeading(splitNumbers(nil, bytes.ToLower(line[1:])))
	} else if p.section == "vertices" {
		return p.readVertex(line)
	} else if p.row = splitNumbers(p.row[:0], line); len(p.row) == 0 {
		return nil
	}
	o := orientation(strings.HasPrefix(p.section, "edges"))
	switch p.section {
	case "edges", "arcs":
		weight := textAt(p.row, 2)
		if !isWeight(weight) {
			weight = nil // it is how to draw the edge
		}
		return p.add(p.row[0].text, textAt(p.row, 1), weight, o)
	case "edgeslist", "arcslist":
		for i := 1; i < len(p.row) && err == nil; i++ {
			err = p.add(p.row[0].text, p.row[i].text, nil, o)
		}
	case "matrix":
		return p.readMatrixRow()
	case "":
		if p.titled {
			p.in.warnOnce(tookTitle, line)
			return nil
		}
		return fmt.Errorf("%s comes before *Vertices; start with that, or choose another --format", text.Quote(line))
	}
	return err
}

func (p *pajek) readHeading(words []field) error {
	if err := p.checkMatrix(); err != nil {
		return err
	}
	switch word := string(textAt(words, 0)); word {
	case "network":
		if p.count > 0 {
			return errTwoGraphs
		}
	case "vertices":
		if p.section == otherSection {
			return nil
		} else if p.count > 0 {
			return errTwoGraphs
		}
		return p.declare(words)
	case "edges", "arcs", "edgeslist", "arcslist", "matrix":
		p.section, p.matrixRow = word, 0
	case "partition", "vector", "permutation", "cluster", "hierarchy":
		p.section = otherSection
	default:
		return fmt.Errorf("there is no section %s; use *Vertices, *Edges, *Arcs, *Edgeslist, *Arcslist or *Matrix", text.Quote(word))
	}
	return nil
}

func (p *pajek) declare(words []field) (err error) {
	p.section = "vertices"
	if p.count, _, err = parseSizes(textAt(words, 1), []byte("0")); err != nil {
		return err
	}
	if mode, ok := natural(textAt(words, 2)); ok && mode < p.count {
		p.firstMode = mode
	}
	for v := 1; v <= p.count && err == nil; v++ {
		_, err = p.out.vertex(strconv.AppendInt(nil, int64(v), 10))
	}
	return err
}

func (p *pajek) numbered(b []byte) (csr.Vertex, error) { return numberedVertex(b, p.count) }

func (p *pajek) readVertex(line []byte) error {
	word := func(b []byte) (first, rest []byte) {
		if i := bytes.IndexAny(b, " \t"); i >= 0 {
			return b[:i], bytes.TrimSpace(b[i:])
		}
		return b, nil
	}
	number, rest := word(line)
	v, err := p.numbered(number)
	if err != nil {
		return err
	}
	label, _ := word(rest)
	if quoted, ok := bytes.CutPrefix(rest, []byte(`"`)); ok {
		end := pajekQuoteEnd.FindIndex(quoted)
		if end == nil {
			return errOpenQuote
		}
		label = []byte(pajekEscapes.Replace(string(quoted[:end[1]-1])))
	}
	return p.node(strconv.Itoa(int(v)+1), []attribute{{"label", string(label)}})
}

// igraph escapes a quote in one way or the other, by its version.
var (
	pajekQuoteEnd = regexp.MustCompile(`^(\\.|[^"\\])*"`)
	pajekEscapes  = strings.NewReplacer(`\"`, `"`, `\\`, `\`, "&#34;", `"`)
)

func (p *pajek) add(from, to, weight []byte, o orientation) (err error) {
	var e csr.Edge
	if e.U, err = p.numbered(from); err != nil {
		return err
	}
	if e.V, err = p.numbered(to); err != nil {
		return err
	}
	return p.out.add(e, weight, o)
}

func (p *pajek) matrixRows() int { return cmp.Or(p.firstMode, p.count) }

// checkMatrix is for the end of a section.
func (p *pajek) checkMatrix() error {
	if p.section == "matrix" && p.matrixRow < p.matrixRows() {
		return errors.New("the matrix has fewer rows than *Vertices calls for; save or copy the file again")
	}
	return nil
}

func (p *pajek) readMatrixRow() error {
	if p.matrixRow++; p.matrixRow > p.matrixRows() || len(p.row) != p.count-p.firstMode {
		return errors.New("this row does not fit *Vertices; correct one or the other")
	}
	for column, f := range p.row {
		if !isZero(f.text) {
			if err := p.out.add(csr.Edge{U: csr.Vertex(p.matrixRow - 1), V: csr.Vertex(p.firstMode + column)}, f.text, oneWay); err != nil {
				return err
			}
		}
	}
	return nil
}
