package segment

import (
	"encoding/binary"
	"hash/crc32"
)

// Offsets from the end of a record's length. The package comment draws them.
const (
	indexAt      = 0
	positionAt   = 8
	payloadSumAt = 12
	headerSumAt  = 16
	payloadAt    = 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

// encode appends a record to dst. It also returns the entry, the part after
// the length, since wal insists on writing the length itself.
func encode(dst []byte, index, group uint64, payload []byte) (out, entry []byte) {
	start := len(dst)
	dst = binary.AppendUvarint(dst, uint64(payloadAt+len(payload)))
	entryStart := len(dst)
	dst = binary.LittleEndian.AppendUint64(dst, index)
	dst = binary.LittleEndian.AppendUint32(dst, uint32(index-group))
	dst = binary.LittleEndian.AppendUint32(dst, checksum(payload))
	dst = binary.LittleEndian.AppendUint32(dst, checksum(dst[start:]))
	dst = append(dst, payload...)
	return dst, dst[entryStart:]
}

// A header describes a record whose payload is yet to be checked.
type header struct {
	index      uint64
	group      uint64 // index of the first record of the same Append
	payloadSum uint32
	payload    int    // offset of the payload in the record
	size       uint64 // of the whole record; more than is there, if it was torn
}

// decodeHeader parses and verifies the header at the start of b.
func decodeHeader(b []byte) (header, error) {
	length, n := binary.Uvarint(b)
	if n < 0 {
		return header{}, errHeader
	}
	if n == 0 || len(b) < n+payloadAt {
		return header{}, errShort
	}
	fields, size := b[n:], uint64(n)+length
	if size < uint64(n+payloadAt) || binary.LittleEndian.Uint32(fields[headerSumAt:]) != checksum(b[:n+headerSumAt]) {
		return header{}, errHeader
	}
	index := binary.LittleEndian.Uint64(fields[indexAt:])
	return header{
		index:      index,
		group:      index - uint64(binary.LittleEndian.Uint32(fields[positionAt:])),
		payloadSum: binary.LittleEndian.Uint32(fields[payloadSumAt:]),
		payload:    n + payloadAt,
		size:       size,
	}, nil
}

// A cursor walks the records of one segment.
type cursor struct {
	rest  []byte // starts at a record boundary
	index uint64 // of the record that belongs there
}

// next verifies one record and returns its payload. On damage it stays put.
func (c *cursor) next() ([]byte, error) {
	h, err := decodeHeader(c.rest)
	switch {
	case err != nil:
		return nil, err
	case h.index != c.index:
		return nil, errMisplaced
	case h.size > uint64(len(c.rest)):
		return nil, errShort
	}
	payload := c.rest[h.payload:h.size:h.size]
	if checksum(payload) != h.payloadSum {
		return nil, errPayload
	}
	c.rest = c.rest[h.size:]
	c.index++
	return payload, nil
}
