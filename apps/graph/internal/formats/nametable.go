package formats

import (
	"bytes"
	"context"
	"fmt"
	"hash/maphash"
	"math"

	"golang.org/x/text/unicode/norm"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/csr"
)

// A nameTable numbers names in order of first appearance.
//
// Looking names up is most of the cost of loading, and a Go map keyed by string
// would alone outgrow the memory that the whole graph needs. A small integer, the
// usual name, indexes an array. Any other is found by probing linearly through
// 8-byte slots, and if it is an integer, without touching its text.
type nameTable struct {
	csr.Names
	pages     []*page // by a small integer's high bits; nil where none has been seen
	seed      maphash.Seed
	slots     []slot // a power of two of them, at most three quarters in use
	slotsUsed int
}

const (
	smallLimit = 1 << 25 // bounds the pages at 128 MiB
	pageSize   = 1 << 10
)

// A page holds, for each of a run of small integers, its vertex plus 1, or 0.
type page [pageSize]csr.Vertex

type slot struct {
	key    uint32 // 0 if free; an integer plus 1; or a hash with hashedKey set
	vertex csr.Vertex
}

const hashedKey = 1 << 31

func newNameTable() *nameTable {
	return &nameTable{seed: maphash.MakeSeed(), slots: make([]slot, 64)}
}

// cell returns the place of name in its page, or nil if it is not a small integer.
func (t *nameTable) cell(name []byte) *csr.Vertex {
	n, ok := csr.PlainInteger(name)
	if !ok || n < 0 || n >= smallLimit {
		return nil
	}
	i := int(n) / pageSize
	if i >= len(t.pages) {
		t.pages = append(t.pages, make([]*page, i+1-len(t.pages))...)
	}
	if t.pages[i] == nil {
		t.pages[i] = new(page)
	}
	return &t.pages[i][n%pageSize]
}

// find returns the key of name and its slot, which is free if the name is new.
func (t *nameTable) find(name []byte) (key uint32, s *slot) {
	if n, ok := csr.PlainInteger(name); ok && n >= 0 && n < math.MaxInt32 {
		key = uint32(n) + 1
	} else {
		key = uint32(maphash.Bytes(t.seed, name)) | hashedKey
	}
	for i := t.home(key); ; i = t.next(i) {
		s = &t.slots[i]
		if s.key == 0 || s.key == key && (key < hashedKey || bytes.Equal(t.At(s.vertex), name)) {
			return key, s
		}
	}
}

// lookup returns the vertex with the given name, if there is one.
func (t *nameTable) lookup(name []byte) (csr.Vertex, bool) {
	if cell := t.cell(name); cell != nil {
		return *cell - 1, *cell != 0
	}
	_, s := t.find(name)
	return s.vertex, s.key != 0
}

// intern returns the vertex with the given name, adding it if it is new.
func (t *nameTable) intern(name []byte) (csr.Vertex, error) {
	switch v, known := t.lookup(name); {
	case known:
		return v, nil
	case t.Len() == MaxVertices:
		return 0, errTooManyVertices
	case len(t.Text)+len(name) > MaxNameBytes:
		return 0, fmt.Errorf("more than %d bytes of names; use shorter names", MaxNameBytes)
	}
	v := csr.Vertex(t.Len())
	t.Add(name)
	if cell := t.cell(name); cell != nil {
		*cell = v + 1
		return v, nil
	}
	key, s := t.find(name)
	*s = slot{key, v}
	if t.slotsUsed++; t.slotsUsed > len(t.slots)/4*3 {
		t.grow()
	}
	return v, nil
}

// sorted returns the names, in numeric order if all are plain integers, and
// renumbers edges to match. The table cannot be used again.
func (t *nameTable) sorted(ctx context.Context, edges []csr.Edge) (names *csr.Names, err error) {
	names = new(t.Names)
	var order []csr.Vertex
	if t.slotsUsed == 0 {
		order = t.pageOrder()
	} else if order, err = names.NumericOrder(ctx); order == nil || err != nil {
		return names, err
	}
	return names, names.Reorder(ctx, order, edges)
}

// pageOrder returns the vertices of the pages, which hold them in numeric order.
func (t *nameTable) pageOrder() []csr.Vertex {
	order := make([]csr.Vertex, 0, t.Len())
	for _, p := range t.pages {
		if p == nil {
			continue
		}
		for _, cell := range p {
			if cell != 0 {
				order = append(order, cell-1)
			}
		}
	}
	return order
}

// twins returns two names, or nil, that look alike and differ only in how
// Unicode spells them, as with a combining accent or a no-break space.
func (t *nameTable) twins() (a, b []byte) {
	if norm.NFKC.IsNormal(t.Text) {
		return nil, nil
	}
	for v := range csr.Vertex(t.Len()) {
		if name := t.At(v); !norm.NFKC.IsNormal(name) {
			if twin, ok := t.lookup(norm.NFKC.Bytes(name)); ok {
				return name, t.At(twin)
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
