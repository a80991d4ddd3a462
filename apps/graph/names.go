package graph

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"math"
	"slices"

	"golang.org/x/text/unicode/norm"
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

// sortNumeric puts the names in numeric order and renumbers edges to match,
// unless some name is not a plain integer.
func (l *nameList) sortNumeric(ctx context.Context, edges []edge) error {
	type entry struct {
		value int32
		was   Vertex
	}
	entries := make([]entry, l.len())
	for v := range Vertex(l.len()) {
		value, ok := plainInteger(l.at(v))
		if !ok {
			return nil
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
	if err != nil {
		return err
	}

	sorted := nameList{make([]byte, 0, len(l.text)), make([]uint32, 0, l.len())}
	now := make([]Vertex, l.len())
	for v, e := range entries {
		if err := cancelled(ctx, v); err != nil {
			return err
		}
		sorted.add(l.at(e.was))
		now[e.was] = Vertex(v)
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

// A nameTable numbers names in order of first appearance.
//
// Looking names up is most of the cost of loading, and a Go map keyed by string
// would alone outgrow the memory that the whole graph needs. This table probes
// linearly through 8-byte slots, and a small integer, the usual name, is found
// without touching its text.
type nameTable struct {
	nameList
	seed  maphash.Seed
	slots []slot // a power of two of them, at most three quarters in use
}

type slot struct {
	key    uint32 // 0 if free; a small integer plus 1; or a hash with hashedKey set
	vertex Vertex
}

const hashedKey = 1 << 31

func newNameTable() *nameTable {
	return &nameTable{seed: maphash.MakeSeed(), slots: make([]slot, 64)}
}

// find returns the key of name and its slot, which is free if the name is new.
func (t *nameTable) find(name []byte) (key uint32, s *slot) {
	if n, ok := plainInteger(name); ok && n >= 0 && n < math.MaxInt32 {
		key = uint32(n) + 1
	} else {
		key = uint32(maphash.Bytes(t.seed, name)) | hashedKey
	}
	for i := t.home(key); ; i = t.next(i) {
		s = &t.slots[i]
		if s.key == 0 || s.key == key && (key < hashedKey || bytes.Equal(t.at(s.vertex), name)) {
			return key, s
		}
	}
}

// intern returns the vertex with the given name, adding it if it is new.
func (t *nameTable) intern(name []byte) (Vertex, error) {
	key, s := t.find(name)
	switch {
	case s.key != 0:
		return s.vertex, nil
	case t.len() == MaxVertices:
		return 0, fmt.Errorf("more than %d vertices; use a smaller graph", MaxVertices)
	case len(t.text)+len(name) > MaxNameBytes:
		return 0, fmt.Errorf("more than %d bytes of names; use shorter names", MaxNameBytes)
	}
	v := Vertex(t.len())
	t.add(name)
	*s = slot{key, v}
	if t.len() > len(t.slots)/4*3 {
		t.grow()
	}
	return v, nil
}

// twins returns two names, or nil, that look alike and differ only in how
// Unicode spells them, as with a combining accent or a no-break space.
func (t *nameTable) twins() (a, b []byte) {
	if norm.NFKC.IsNormal(t.text) {
		return nil, nil
	}
	for v := range Vertex(t.len()) {
		if name := t.at(v); !norm.NFKC.IsNormal(name) {
			if _, s := t.find(norm.NFKC.Bytes(name)); s.key != 0 {
				return name, t.at(s.vertex)
			}
		}
	}
	return nil, nil
}

func (t *nameTable) grow() {
	old := t.slots
	t.slots = make([]slot, 2*len(old))
	for _, s := range old {
		if s.key == 0 {
			continue
		}
		i := t.home(s.key)
		for t.slots[i].key != 0 {
			i = t.next(i)
		}
		t.slots[i] = s
	}
}

func (t *nameTable) home(key uint32) int {
	return int(maphash.Comparable(t.seed, key) & uint64(len(t.slots)-1))
}

func (t *nameTable) next(i int) int { return (i + 1) & (len(t.slots) - 1) }
