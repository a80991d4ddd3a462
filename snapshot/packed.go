package snapshot

import (
	"encoding/binary"
	"hash/maphash"
	"math"
)

// packed holds encoded keys in a ring, where the newest overwrite the oldest. The ring is mapped apart from Go's heap, so it
// neither is walked by the garbage collector nor raises its goal. The libraries that do this never unmap their memory.
//
//	record = key's length (2 bytes) | value's length (2 bytes) | key | value
//
// A nil *packed is empty.
type packed struct {
	ring  []byte
	unmap func()
	seed  maphash.Seed
	// index has where the latest record of a hash begins. A key whose hash a later key shares is only forgotten early.
	index map[uint32]uint32

	head      int // the records of this lap end here
	tail, end int // those left from the lap before lie between these
}

const (
	recordHeader = 4
	maxRecord    = 32 << 10
)

func newPacked(bytes int) *packed {
	p := &packed{seed: maphash.MakeSeed(), index: map[uint32]uint32{}}
	p.ring, p.unmap = mapMemory(min(max(bytes, maxRecord), math.MaxInt32))
	return p
}

func (p *packed) record(at int) (key, value []byte) {
	r := p.ring[at:]
	k, v := int(binary.LittleEndian.Uint16(r)), int(binary.LittleEndian.Uint16(r[2:]))
	return r[recordHeader:][:k], r[recordHeader+k:][:v]
}

// get returns a value that is good until the next set or close.
func (p *packed) get(key string) (value []byte, found bool) {
	if p == nil {
		return nil, false
	}
	at, found := p.index[uint32(maphash.String(p.seed, key))]
	if !found {
		return nil, false
	}
	held, value := p.record(int(at))
	return value, string(held) == key
}

// set replaces the value of key, or just forgets it if the new one is large.
func (p *packed) set(key string, value []byte) {
	hash, size := uint32(maphash.String(p.seed, key)), recordHeader+len(key)+len(value)
	if size > maxRecord {
		delete(p.index, hash)
		return
	}
	if p.head+size > len(p.ring) {
		p.vacate(p.end)
		p.head, p.tail, p.end = 0, 0, p.head
	}
	p.vacate(p.head + size)
	r := p.ring[p.head:]
	binary.LittleEndian.PutUint16(r, uint16(len(key)))
	binary.LittleEndian.PutUint16(r[2:], uint16(len(value)))
	copy(r[recordHeader:], key)
	copy(r[recordHeader+len(key):], value)
	p.index[hash] = uint32(p.head)
	p.head += size
}

// vacate forgets the records of the lap before that begin below limit.
func (p *packed) vacate(limit int) {
	for p.tail < min(limit, p.end) {
		key, value := p.record(p.tail)
		if hash := uint32(maphash.Bytes(p.seed, key)); p.index[hash] == uint32(p.tail) {
			delete(p.index, hash)
		}
		p.tail += recordHeader + len(key) + len(value)
	}
}

// close gives the ring back to the system.
func (p *packed) close() {
	if p != nil {
		p.unmap()
	}
}
