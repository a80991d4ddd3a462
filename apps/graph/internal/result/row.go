package result

import (
	"bytes"
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/base/codec"
)

// A Number stands for a vertex in a program's values. It stays the same for as long as the vertex and its generation last.
type Number int32

// Nobody is the Number of no vertex.
const Nobody Number = -1

// A Mark says what is yet to be done for a vertex. Marks combine as bits.
type Mark uint8

// The marks.
const (
	// Due: the vertex is to be updated.
	Due Mark = 1 << iota
	// Suspect: what the vertex's value came from is gone.
	Suspect
)

// A State is all that a job knows of a vertex. The zero State is that of a vertex which the graph lacks.
type State struct {
	// Value is nil if the program has set none.
	Value  []byte
	Number Number
	// Parent is the neighbour that the value came from, or Nobody. Level is the length of the chain of parents when the value was set.
	Parent Number
	Level  int32
	// Degree counts the edges out of the vertex, but only for a program that reads it.
	Degree  int32
	Marks   Mark
	Present bool
}

// Equal reports whether two states are the same.
func (s State) Equal(t State) bool {
	return s.Present == t.Present && s.Number == t.Number && s.Parent == t.Parent && s.Level == t.Level &&
		s.Degree == t.Degree && s.Marks == t.Marks && bytes.Equal(s.Value, t.Value)
}

// A Row is a vertex's state as a round left it, and as that round found it. As bytes it is
//
//	round | state | state before
//
// where each state is a zero byte for an absent vertex, or else
//
//	1 | number | parent + 1 | level | degree | marks | length | value
//
// and every number is a varint.
type Row struct {
	State
	Before State
	Round  int
}

// After returns the state that the vertex had at the end of a round, which is at least the last but one to write the row.
func (r Row) After(round int) State {
	if r.Round > round {
		return r.Before
	}
	return r.State
}

// Bytes returns the row as its key holds it.
func (r Row) Bytes() []byte {
	b := make([]byte, 0, 32+len(r.Value)+len(r.Before.Value))
	b = codec.AppendInt(b, r.Round)
	b = appendState(b, r.State)
	return appendState(b, r.Before)
}

func appendState(b []byte, s State) []byte {
	b = codec.AppendBool(b, s.Present)
	if !s.Present {
		return b
	}
	for _, n := range [...]int{int(s.Number), int(s.Parent) + 1, int(s.Level), int(s.Degree), int(s.Marks)} {
		b = codec.AppendInt(b, n)
	}
	return codec.AppendBytes(b, s.Value)
}

// ParseRow is the inverse of Bytes. For an absent key it returns the zero Row.
func ParseRow(value []byte) (row Row, _ error) {
	if value == nil {
		return row, nil
	}
	r := codec.NewReader(value)
	row.Round = r.Int()
	row.State = readState(r)
	row.Before = readState(r)
	if err := r.Close(); err != nil {
		return Row{}, fmt.Errorf("a row of a stored result is damaged: %w", err)
	}
	return row, nil
}

func readState(r *codec.Reader) (s State) {
	s.Present = r.Bool()
	if !s.Present {
		return s
	}
	s.Number = Number(r.Int())
	s.Parent = Number(r.Int() - 1)
	s.Level = int32(r.Int())
	s.Degree = int32(r.Int())
	s.Marks = Mark(r.Int())
	if value := r.Bytes(); len(value) > 0 { // JSON is never empty
		s.Value = value
	}
	return s
}

// NamesPerPage is how many consecutive numbers share a key for their names. A page only ever grows, so it needs no earlier state.
const NamesPerPage = 32

// Page returns the page that has the number's name, and the place there.
func (n Number) Page() (page, place int) { return int(n) / NamesPerPage, int(n) % NamesPerPage }

// FormatNames returns a page as its key holds it.
func FormatNames(names []string) []byte { return codec.AppendList(nil, names, codec.AppendBytes) }

// ParseNames is the inverse of FormatNames. For an absent key it returns no names.
func ParseNames(value []byte) ([]string, error) {
	if value == nil {
		return nil, nil
	}
	r := codec.NewReader(value)
	names := codec.List(r, (*codec.Reader).Text)
	if err := r.Close(); err != nil {
		return nil, fmt.Errorf("a page of names of a stored result is damaged: %w", err)
	}
	return names, nil
}
