package segment

import (
	"errors"
	"os"
)

// A tail is what Open finds in the last segment. No other can be torn, since
// wal syncs each segment before it creates the next.
type tail struct {
	last   uint64 // index of the last sound record
	intact int64  // bytes up to the end of that record
	torn   int64  // bytes after it
}

// readTail finds where the log ends. It changes nothing.
func readTail(s segment) (tail, error) {
	data, err := os.ReadFile(s.path)
	if err != nil {
		return tail{}, err
	}
	c := cursor{rest: data, index: s.first}
	for len(c.rest) > 0 {
		if _, err := c.next(); err != nil {
			// A crash loses bytes but does not move records, and a staged
			// segment was synced before it got its name.
			if errors.Is(err, errMisplaced) || s.staged() || laterGroupFollows(c) {
				return tail{}, corrupt(s.path, c.index, err)
			}
			break
		}
	}
	return tail{last: c.index - 1, intact: int64(len(data) - len(c.rest)), torn: int64(len(c.rest))}, nil
}

// laterGroupFollows reports whether a group began after the damaged record at
// c, which proves that the record had been synced. Sound records of its own
// group prove nothing: the pages of one write reach the disk in any order.
func laterGroupFollows(c cursor) bool {
	for rest := c.rest; len(rest) > 0; {
		h, err := decodeHeader(rest)
		switch {
		case err != nil || h.index < c.index:
			rest = rest[1:] // the framing is lost, so any byte may start a record
		case h.group > c.index:
			return true
		default:
			rest = rest[min(h.size, uint64(len(rest))):]
		}
	}
	return false
}
