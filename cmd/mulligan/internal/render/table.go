package render

import (
	"io"
	"strings"
	"unicode/utf8"
)

const (
	// A table fits its columns to the first so many rows or bytes, and streams the rest.
	sampleRows  = 256
	sampleBytes = 1 << 20
	// widestColumn keeps one long cell from pushing every row's others out of sight.
	widestColumn = 60
)

// A table aligns rows of any number in bounded memory, which a tabwriter does not.
type table struct {
	w      io.Writer
	indent string
	widths []int

	streaming bool
	held      [][]string // empty once streaming
	heldBytes int
}

// NewTable returns a table with these columns.
func NewTable(w io.Writer, indent string, header ...string) *table {
	return &table{w: w, indent: indent, widths: make([]int, len(header)), held: [][]string{header}}
}

// Row adds a printable cell for each column.
func (t *table) Row(cells ...string) error {
	if t.streaming {
		return t.write(cells)
	}
	t.held = append(t.held, cells)
	for _, cell := range cells {
		t.heldBytes += len(cell)
	}
	if len(t.held) < sampleRows && t.heldBytes < sampleBytes {
		return nil
	}
	return t.Flush()
}

// Flush writes the rows that are held back. It must follow the last.
func (t *table) Flush() error {
	held := t.held
	t.held, t.streaming = nil, true
	for _, cells := range held {
		t.fit(cells)
	}
	return Each(Infallible(held), t.write)
}

func (t *table) fit(cells []string) {
	for i, cell := range cells {
		if width := utf8.RuneCountInString(cell); width <= widestColumn {
			t.widths[i] = max(t.widths[i], width)
		}
	}
}

func (t *table) write(cells []string) error {
	t.fit(cells) // a column may still grow, so that the rows after this one line up with it
	var line strings.Builder
	line.WriteString(t.indent)
	for i, cell := range cells {
		line.WriteString(cell)
		if i < len(cells)-1 {
			line.WriteString(strings.Repeat(" ", 2+max(0, t.widths[i]-utf8.RuneCountInString(cell))))
		}
	}
	line.WriteByte('\n')
	_, err := io.WriteString(t.w, line.String())
	return err
}
