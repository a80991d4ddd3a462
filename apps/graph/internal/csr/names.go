package csr

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"slices"
)

// A Names holds names end to end. Millions of strings would take twice the
// room, and the garbage collector would trace them for the life of the graph.
type Names struct {
	Text []byte
	ends []uint32 // ends[v] is where the name of v ends and the next starts
}

// Len returns the number of names.
func (l *Names) Len() int { return len(l.ends) }

// At returns v's name.
func (l *Names) At(v Vertex) []byte {
	if v == 0 {
		return l.Text[:l.ends[0]]
	}
	return l.Text[l.ends[v-1]:l.ends[v]]
}

// Add names the next vertex.
func (l *Names) Add(name []byte) {
	l.Text = append(l.Text, name...)
	l.ends = append(l.ends, uint32(len(l.Text)))
}

// NumericOrder returns the vertices by the values of their names, or nil if some
// name is not a plain integer.
func (l *Names) NumericOrder(ctx context.Context) ([]Vertex, error) {
	type entry struct {
		value int32
		was   Vertex
	}
	entries := make([]entry, l.Len())
	for v := range Vertex(l.Len()) {
		value, ok := PlainInteger(l.At(v))
		if !ok {
			return nil, nil
		}
		entries[v] = entry{value, v}
	}
	steps := 0
	var err error
	slices.SortFunc(entries, func(a, b entry) int {
		if steps++; err == nil {
			err = Cancelled(ctx, steps)
		}
		switch {
		case err != nil:
			return 0 // a sort cannot be stopped, but it ends quickly once all are equal
		case a.value != b.value:
			return cmp.Compare(a.value, b.value)
		case a.value < 0:
			a, b = b, a
		}
		x, y := l.At(a.was), l.At(b.was)
		return cmp.Or(cmp.Compare(len(x), len(y)), bytes.Compare(x, y))
	})
	order := make([]Vertex, len(entries))
	for i, e := range entries {
		order[i] = e.was
	}
	return order, err
}

// Reorder puts the names in the given order, and renumbers edges to match.
func (l *Names) Reorder(ctx context.Context, order []Vertex, edges []Edge) error {
	sorted := Names{make([]byte, 0, len(l.Text)), make([]uint32, 0, l.Len())}
	now := make([]Vertex, l.Len())
	for v, was := range order {
		if err := Cancelled(ctx, v); err != nil {
			return err
		}
		sorted.Add(l.At(was))
		now[was] = Vertex(v)
	}
	for i, e := range edges {
		if err := Cancelled(ctx, i); err != nil {
			return err
		}
		edges[i] = Edge{now[e.U], now[e.V]}
	}
	*l = sorted
	return nil
}

// PlainInteger reports whether b is the one usual spelling of an integer, of
// any size, and returns its value clamped to ±math.MaxInt32.
func PlainInteger(b []byte) (value int32, ok bool) {
	digits, negative := bytes.CutPrefix(b, []byte("-"))
	if len(digits) == 0 || digits[0] == '0' && len(b) > 1 {
		return 0, false
	}
	var n int64
	for _, c := range digits {
		if !IsDigit(c) {
			return 0, false
		}
		n = min(10*n+int64(c-'0'), math.MaxInt32)
	}
	if negative {
		n = -n
	}
	return int32(n), true
}

// IsDigit reports whether c is one in ASCII.
func IsDigit(c byte) bool { return '0' <= c && c <= '9' }
