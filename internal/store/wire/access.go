package wire

import (
	"errors"
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/transport"
)

// An Access is the role that a client's certificate gives it. Each may do all that the lesser ones may.
type Access uint8

// The roles. The zero Access may do nothing.
const (
	AsReader Access = iota + 1
	AsWriter
	AsAdmin
)

var accessNames = map[Access]string{AsReader: "reader", AsWriter: "writer", AsAdmin: "admin"}

func (a Access) String() string { return accessNames[a] }

// ParseAccess is the inverse of String. It returns false for any other name.
func ParseAccess(name string) (Access, bool) {
	for access, known := range accessNames {
		if name == known {
			return access, true
		}
	}
	return 0, false
}

// ErrDenied is wrapped by the error for a request that the client's role does not allow.
var ErrDenied = errors.New("permission denied")

// A Need is the least role that may send a message. Action says what the message does, in words that can follow "to".
type Need struct {
	Access Access
	Action string
}

// ToRead is the need of a message that changes nothing.
var ToRead = Need{AsReader, "read"}

// Always returns a Format's Needs for a kind of message whose need does not depend on its contents.
func Always[M transport.Message](need Need) func(M) Need { return func(M) Need { return need } }

// Needs returns what a client needs to send m.
func (fs Formats) Needs(m transport.Message) Need { return fs[m.Kind()].Needs(m) }

// Denial returns the answer that tells m's sender of err, or nil if m gets no answer.
func (fs Formats) Denial(m transport.Message, err error) transport.Message {
	return fs[m.Kind()].Denial(m, err)
}

// Deny returns the reply that refuses the question with an ID.
func Deny(id uint64, err error) transport.Message { return &Reply{ID: id, Refusal: Refuse(err)} }

// needs lets a reader send only what a kv client's read has. The other fields are for writers and for jobs.
func (r *Request) needs() Need {
	if r.Writes() || len(r.Everywhere) > 0 || r.Epoch != 0 || r.Reader != 0 || len(r.Clock) > 0 || r.Awaited || r.Barrier {
		return Need{AsWriter, "write"}
	}
	return ToRead
}

func (a *Admin) needs() Need {
	switch {
	case a.Keep != nil && a.Drop != "":
		return Need{AsAdmin, fmt.Sprintf("keep the snapshot %.80q and delete the snapshot %.80q", a.Keep.Name, a.Drop)}
	case a.Keep != nil: // which takes room on every disk, and can replace another snapshot
		return Need{AsAdmin, fmt.Sprintf("keep the snapshot %.80q", a.Keep.Name)}
	case a.Drop != "" || a.Only != nil:
		return Need{AsAdmin, fmt.Sprintf("delete the snapshot %.80q", a.Drop)}
	}
	return ToRead
}

func (r *Retire) needs() Need { return Need{AsAdmin, fmt.Sprint("remove node ", r.Node)} }

func (r *Recover) needs() Need {
	if r.Force {
		return Need{AsAdmin, "recover the cluster without the commits that it has lost"}
	}
	return ToRead
}
