// Package codec holds the primitives of Mulligan's binary formats. Counts and
// lengths are unsigned varints; times and origins are eight bytes, big-endian.
//
// A Reader trusts nothing: it never panics, and never allocates more elements
// than its input has bytes.
package codec

import (
	"encoding/binary"
	"errors"

	"github.com/mulligan-kv/mulligan/hlc"
)

// ErrMalformed reports input that no encoder produced.
var ErrMalformed = errors.New("malformed encoding")

// AppendUint appends a varint.
func AppendUint(b []byte, n uint64) []byte { return binary.AppendUvarint(b, n) }

// AppendBool appends one byte.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// AppendBytes appends a length and that many bytes.
func AppendBytes[T string | []byte](b []byte, v T) []byte {
	return append(AppendUint(b, uint64(len(v))), v...)
}

// AppendTime appends a time.
func AppendTime(b []byte, t hlc.Time) []byte { return binary.BigEndian.AppendUint64(b, uint64(t)) }

// AppendStamp appends a time and an origin.
func AppendStamp(b []byte, s hlc.Stamp) []byte {
	return binary.BigEndian.AppendUint64(AppendTime(b, s.Time), uint64(s.Origin))
}

// AppendList appends a count and each item.
func AppendList[T any](b []byte, items []T, appendItem func([]byte, T) []byte) []byte {
	b = AppendUint(b, uint64(len(items)))
	for _, item := range items {
		b = appendItem(b, item)
	}
	return b
}

// A Reader decodes what the Append functions wrote. After the first fault every
// method returns zero, so a caller checks once, with Close.
type Reader struct {
	rest []byte
	bad  bool
}

// NewReader returns a Reader of b. Only Borrow and Section return anything that refers to b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Fail marks the input as malformed.
func (r *Reader) Fail() { r.rest, r.bad = nil, true }

// Close returns ErrMalformed unless the input was read whole and without fault.
func (r *Reader) Close() error {
	if r.bad || len(r.rest) > 0 {
		return ErrMalformed
	}
	return nil
}

func (r *Reader) take(n uint64) []byte {
	if n > uint64(len(r.rest)) {
		r.Fail()
		return nil
	}
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

func (r *Reader) fixed() uint64 {
	if b := r.take(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

// Uint reads a varint.
func (r *Reader) Uint() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// Bool reads one byte.
func (r *Reader) Bool() bool { return r.Uint() != 0 }

// Bytes reads a length and that many bytes. The result is never nil.
func (r *Reader) Bytes() []byte { return append([]byte{}, r.take(r.Uint())...) }

// Borrow is Bytes without the copy: the result is part of the input.
func (r *Reader) Borrow() []byte { return r.take(r.Uint()) }

// Text reads a length and that many bytes, as a string.
func (r *Reader) Text() string { return string(r.take(r.Uint())) }

// Time reads a time.
func (r *Reader) Time() hlc.Time { return hlc.Time(r.fixed()) }

// Stamp reads a time and an origin.
func (r *Reader) Stamp() hlc.Stamp { return hlc.Stamp{Time: r.Time(), Origin: hlc.Origin(r.fixed())} }

// List reads a count and that many items. An empty list is nil.
func List[T any](r *Reader, readItem func(*Reader) T) []T {
	n := r.Uint()
	if n > uint64(len(r.rest)) {
		r.Fail()
	}
	if n == 0 || r.bad {
		return nil
	}
	// A count is only a claim, so room beyond this is earned item by item.
	const trusted = 1024
	items := make([]T, 0, min(n, trusted))
	for ; n > 0 && !r.bad; n-- {
		items = append(items, readItem(r))
	}
	return items
}

// A section is a length and that many bytes in some other encoding. The length has a fixed four
// bytes, so that the contents can be written in place before their size is known.
const sectionHeader = 4

// BeginSection starts a section, which EndSection must finish.
func BeginSection(b []byte) (_ []byte, start int) {
	return append(b, 0, 0, 0, 0), len(b) + sectionHeader
}

// EndSection makes all of b from start on the section's contents.
func EndSection(b []byte, start int) []byte {
	binary.BigEndian.PutUint32(b[start-sectionHeader:], uint32(len(b)-start))
	return b
}

// Section reads a section. The result is part of the input.
func (r *Reader) Section() []byte {
	if b := r.take(sectionHeader); b != nil {
		return r.take(uint64(binary.BigEndian.Uint32(b)))
	}
	return nil
}

// Reset has r read b from its start.
func (r *Reader) Reset(b []byte) { *r = Reader{rest: b} }

// Len returns how many bytes are left.
func (r *Reader) Len() int { return len(r.rest) }

// More reports whether any input is left.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// AppendInt appends a varint, which is long if n is negative.
func AppendInt(b []byte, n int) []byte { return AppendUint(b, uint64(n)) }

// Int reads what AppendInt wrote.
func (r *Reader) Int() int { return int(r.Uint()) }

// Byte reads a varint that must fit in eight bits.
func (r *Reader) Byte() uint8 {
	n := r.Uint()
	if n > 0xff {
		r.Fail()
		return 0
	}
	return uint8(n)
}
