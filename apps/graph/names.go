package graph

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"slices"
)

// A nameList holds names end to end. Millions of strings would take twice the
// room, and the garbage collector would trace them for the life of the graph.
type nameList struct {
	text []byte
	ends []uint32 // ends[v] is where the name of v ends and the next starts
}

func (l *nameList) len() int { return len(l.ends) }

func (l *nameList) at(v Vertex) []byte {
	if v == 0 {
		return l.text[:l.ends[0]]
	}
	return l.text[l.ends[v-1]:l.ends[v]]
}

func (l *nameList) add(name []byte) {
	l.text = append(l.text, name...)
	l.ends = append(l.ends, uint32(len(l.text)))
}

// numericOrder returns the vertices by the values of their names, or nil if some
// name is not a plain integer.
func (l *nameList) numericOrder(ctx context.Context) ([]Vertex, error) {
	type entry struct {
		value int32
		was   Vertex
	}
	entries := make([]entry, l.len())
	for v := range Vertex(l.len()) {
		value, ok := plainInteger(l.at(v))
		if !ok {
			return nil, nil
		}
		entries[v] = entry{value, v}
	}
	steps := 0
	var err error
	slices.SortFunc(entries, func(a, b entry) int {
		if steps++; err == nil {
			err = cancelled(ctx, steps)
		}
		switch {
		case err != nil:
			return 0 // a sort cannot be stopped, but it ends quickly once all are equal
		case a.value != b.value:
			return cmp.Compare(a.value, b.value)
		case a.value < 0:
			a, b = b, a
		}
		x, y := l.at(a.was), l.at(b.was)
		return cmp.Or(cmp.Compare(len(x), len(y)), bytes.Compare(x, y))
	})
	order := make([]Vertex, len(entries))
	for i, e := range entries {
		order[i] = e.was
	}
	return order, err
}

// reorder puts the names in the given order, and renumbers edges to match.
func (l *nameList) reorder(ctx context.Context, order []Vertex, edges []edge) error {
	sorted := nameList{make([]byte, 0, len(l.text)), make([]uint32, 0, l.len())}
	now := make([]Vertex, l.len())
	for v, was := range order {
		if err := cancelled(ctx, v); err != nil {
			return err
		}
		sorted.add(l.at(was))
		now[was] = Vertex(v)
	}
	for i, e := range edges {
		if err := cancelled(ctx, i); err != nil {
			return err
		}
		edges[i] = edge{now[e.u], now[e.v]}
	}
	*l = sorted
	return nil
}

// plainInteger reports whether b is the one usual spelling of an integer, of
// any size, and returns its value clamped to ±math.MaxInt32.
func plainInteger(b []byte) (value int32, ok bool) {
	digits, negative := bytes.CutPrefix(b, []byte("-"))
	if len(digits) == 0 || digits[0] == '0' && len(b) > 1 {
		return 0, false
	}
	var n int64
	for _, c := range digits {
		if !isDigit(c) {
			return 0, false
		}
		n = min(10*n+int64(c-'0'), math.MaxInt32)
	}
	if negative {
		n = -n
	}
	return int32(n), true
}
