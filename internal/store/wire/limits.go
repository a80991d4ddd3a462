package wire

import (
	"errors"
	"fmt"
	"strings"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// The limits on one request.
const (
	MaxKeyBytes     = 4 << 10
	MaxValueBytes   = 1 << 20
	MaxRequestBytes = 16 << 20 // of keys and values together
)

// Reserved begins the keys that Mulligan keeps for itself, and FirstUserKey sorts
// after them all.
const (
	Reserved     = "\x00"
	FirstUserKey = "\x01"
)

// LockPrefix and a key make the key of its lock, which has the same replicas.
const LockPrefix = Reserved + "lock/"

// ErrInvalid is wrapped by the error for a key, value or request that cannot be
// stored.
var ErrInvalid = errors.New("invalid request")

// CheckKey checks a key that a user gave.
func CheckKey(key string) error {
	switch {
	case key == "":
		return fmt.Errorf("%w: the key is empty", ErrInvalid)
	case len(key) > MaxKeyBytes:
		return fmt.Errorf("%w: key %.40q… has %d bytes, and the limit is %d", ErrInvalid, key, len(key), MaxKeyBytes)
	case strings.HasPrefix(key, Reserved):
		return fmt.Errorf("%w: key %.40q starts with a zero byte, which is reserved", ErrInvalid, key)
	}
	return nil
}

// CheckWrite checks a key and a value that a user gave.
func CheckWrite(key string, value []byte) error {
	if len(value) > MaxValueBytes {
		return fmt.Errorf("%w: the value of %.40q has %d bytes, and the limit is %d", ErrInvalid, key, len(value), MaxValueBytes)
	}
	return CheckKey(key)
}

// CheckSize checks the total size of what is to be sent as one request.
func CheckSize(reads []string, writes []retrolog.Change) error {
	size := 0
	for _, key := range reads {
		size += len(key)
	}
	for i := range writes {
		size += len(writes[i].Key) + len(writes[i].Version.Value)
	}
	if size > MaxRequestBytes {
		return fmt.Errorf("%w: the keys and values have %d bytes together, and the limit is %d", ErrInvalid, size, MaxRequestBytes)
	}
	return nil
}

// Check holds a request from anywhere to the limits, with room for what Mulligan adds to a user's:
// its own keys, and the writes that go along with a lock.
func (r *Request) Check() error {
	const maxKey = MaxKeyBytes + 512
	for _, changes := range [...][]retrolog.Change{r.Tentative, r.Final} {
		for i := range changes {
			if c := &changes[i]; c.Key == "" || len(c.Key) > maxKey || len(c.Version.Value) > MaxValueBytes {
				return fmt.Errorf("%w: a key of %d bytes with a value of %d", ErrInvalid, len(c.Key), len(c.Version.Value))
			}
		}
	}
	for _, key := range r.Reads {
		if len(key) > maxKey {
			return fmt.Errorf("%w: a key of %d bytes", ErrInvalid, len(key))
		}
	}
	return nil
}

// ChangeBytes is the most that a task's write takes in a request, beside its key and value.
const ChangeBytes = 44

// SizeOf returns the most that changes take in a request.
func SizeOf(changes []retrolog.Change) (size int) {
	const stampBytes = 16
	for i := range changes {
		c := &changes[i]
		size += ChangeBytes + len(c.Key) + len(c.Version.Value) + stampBytes*len(c.Version.Clock.Latest)
	}
	return size
}
