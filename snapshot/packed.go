package snapshot

import (
	"encoding/binary"
	"hash/maphash"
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
	index map[uint64]int // where the latest record of a hash begins

	head      int // the records of this lap end here
	tail, end int // those left from the lap before lie between these
}

const (
	recordHeader = 4
	maxRecord    = 32 << 10
)

func newPacked(bytes int) *packed {
	p := &packed{seed: maphash.MakeSeed(), index: map[uint64]int{}}
	p.ring, p.unmap = mapMemory(max(bytes, maxRecord))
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
	at, found := p.index[maphash.String(p.seed, key)]
	if !found {
		return nil, false
	}
	held, value := p.record(at)
	return value, string(held) == key
}

// set replaces the value of key, or just forgets it if the new one is large.
func (p *packed) set(key string, value []byte) {
	hash, size := maphash.String(p.seed, key), recordHeader+len(key)+len(value)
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
	p.index[hash] = p.head
	p.head += size
}

// vacate forgets the records of the lap before that begin below limit.
func (p *packed) vacate(limit int) {
	for p.tail < min(limit, p.end) {
		key, value := p.record(p.tail)
		if hash := maphash.Bytes(p.seed, key); p.index[hash] == p.tail {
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
