package codec

import "encoding/binary"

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

// Section reads a section. Unlike all else that a Reader returns, it is part of the input.
func (r *Reader) Section() []byte {
	if b := r.take(sectionHeader); b != nil {
		return r.take(uint64(binary.BigEndian.Uint32(b)))
	}
	return nil
}

// Reset has r read b from its start.
func (r *Reader) Reset(b []byte) { *r = Reader{rest: b} }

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
