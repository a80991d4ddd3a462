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
	// Question, if not zero, tells the message from another for the same action. Its own repeats have the same.
	Question uint64
}

// ToRead is the need of a message that changes nothing.
var ToRead = Need{Access: AsReader, Action: "read"}

var toWrite = Need{Access: AsWriter, Action: "write"}

// DropClock takes the vector clock out of a reader's message. Any client passes on the clock of the nodes' replies, but
// one that may change nothing has no say in which events the monitors take to be concurrent.
func DropClock(m transport.Message) {
	switch m := m.(type) {
	case *Request:
		m.Clock = nil
	case *Detour:
		DropClock(m.Message)
	}
}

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
	if r.Writes() || len(r.Everywhere) > 0 || r.Epoch != 0 || r.Reader != 0 || r.Whole || r.Awaited || r.Barrier {
		return toWrite
	}
	return ToRead
}

func (a *Admin) needs() Need {
	var action string
	switch { // in the order in which a node looks at the fields
	case a.Keep != nil: // which takes room on every disk, and can replace another snapshot
		action = fmt.Sprintf("keep the snapshot %.80q", a.Keep.Name)
	case a.Only != nil:
		action = fmt.Sprintf("delete the snapshot %.80q", a.Only.Name)
	case a.Drop != "":
		action = fmt.Sprintf("delete the snapshot %.80q", a.Drop)
	default:
		return ToRead
	}
	return Need{AsAdmin, action, a.ID}
}

func (r *RemoveNode) needs() Need { return Need{AsAdmin, fmt.Sprint("remove node ", r.Node), r.ID} }

func (r *Recover) needs() Need {
	if r.Force {
		return Need{AsAdmin, "recover the cluster without the commits that it has lost", r.ID}
	}
	return ToRead
}
