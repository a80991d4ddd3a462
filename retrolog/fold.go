package retrolog

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/hlc"
)

// A Fold says which writes a value was computed from: the one stamped Since, and the later ones that were added.
type Fold struct {
	Since  hlc.Stamp
	Digest uint64
}

// Add takes in one more write. The order does not matter.
func (f *Fold) Add(write hlc.Stamp) {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], uint64(write.Time))
	binary.BigEndian.PutUint64(b[8:], uint64(write.Origin))
	f.Digest += xxhash.Sum64(b[:])
}
