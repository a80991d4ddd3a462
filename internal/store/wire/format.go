package wire

import (
	"fmt"
	"maps"

	"github.com/fxamacker/cbor/v2"

	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// Roles is a set of roles.
type Roles uint8

// The sets of one role.
const (
	Nodes        Roles = 1 << transport.RoleNode
	Coordinators Roles = 1 << transport.RoleCoordinator
	Clients      Roles = 1 << transport.RoleClient
)

func (s Roles) has(r transport.Role) bool { return s&(1<<r) != 0 }

// A Format says how messages of type M cross a wire.
type Format[M transport.Message] struct {
	// From and To are who may send and receive them.
	From, To Roles
	// Append and Read are set for the frequent messages. The others go as CBOR.
	Append func([]byte, M) []byte
	Read   func(*codec.Reader, M)
	// Sound, if set, checks what the receiver takes for granted.
	Sound func(M) bool
	// Needs gives the role that a client must have to send a message. If it is not set, that is admin. Denial, if set, makes the
	// answer to a client with a lesser role. Otherwise the message is only dropped.
	Needs  func(M) Need
	Denial func(M, error) transport.Message
}

// Formats are those that a process knows, by kind.
type Formats map[transport.Kind]*anyFormat

type anyFormat struct {
	Format[transport.Message]
	blank func() transport.Message
}

// Define returns f alone.
func Define[T any, M interface {
	*T
	transport.Message
}](f Format[M]) Formats {
	if f.Append == nil {
		f.Append = func(b []byte, m M) []byte { return AppendCBOR(b, m) }
		f.Read = func(r *codec.Reader, m M) { ReadCBOR(r, m) }
	}
	if f.Needs == nil {
		f.Needs = Always[M](Need{Access: AsAdmin, Action: fmt.Sprintf("send a %T", M(nil))})
	}
	if f.Denial == nil {
		f.Denial = func(M, error) transport.Message { return nil }
	}
	return Formats{M(nil).Kind(): {
		blank: func() transport.Message { return M(new(T)) },
		Format: Format[transport.Message]{
			From: f.From, To: f.To,
			Append: func(b []byte, m transport.Message) []byte { return f.Append(b, m.(M)) },
			Read:   func(r *codec.Reader, m transport.Message) { f.Read(r, m.(M)) },
			Sound:  func(m transport.Message) bool { return f.Sound == nil || f.Sound(m.(M)) },
			Needs:  func(m transport.Message) Need { return f.Needs(m.(M)) },
			Denial: func(m transport.Message, err error) transport.Message { return f.Denial(m.(M), err) },
		},
	}}
}

// Join returns all of some formats.
func Join(some ...Formats) Formats {
	all := Formats{}
	for _, fs := range some {
		maps.Copy(all, fs)
	}
	return all
}

// Blank returns a zero message of a kind, or nil if there is no such kind.
func (fs Formats) Blank(kind transport.Kind) transport.Message {
	if f := fs[kind]; f != nil {
		return f.blank()
	}
	return nil
}

// Append appends m's kind and then m.
func (fs Formats) Append(b []byte, m transport.Message) []byte {
	return fs[m.Kind()].Append(codec.AppendUint(b, uint64(m.Kind())), m)
}

// Read reads the one message that is all of r's input. The message does not refer to that input.
func (fs Formats) Read(r *codec.Reader) (transport.Message, error) {
	kind := transport.Kind(r.Byte())
	m := fs.Blank(kind)
	if m == nil {
		return nil, fmt.Errorf("%w: there is no message of kind %d", codec.ErrMalformed, kind)
	}
	if fs[kind].Read(r, m); r.Close() != nil {
		return nil, fmt.Errorf("%w of a %T", codec.ErrMalformed, m)
	}
	return m, nil
}

// Admit returns an error if no working process could have sent m.
func (fs Formats) Admit(from, to transport.Role, m transport.Message) error {
	switch f := fs[m.Kind()]; {
	case !f.From.has(from) || !f.To.has(to):
		return fmt.Errorf("a %T does not pass between these roles", m)
	case !f.Sound(m):
		return fmt.Errorf("a %T is out of range or contradicts itself", m)
	}
	return nil
}

// Strings go as bytes because keys need not be UTF-8. The options are fixed, so making the modes
// cannot fail.
var (
	cborEncoding, _ = cbor.EncOptions{String: cbor.StringToByteString, Time: cbor.TimeRFC3339Nano}.EncMode()
	cborDecoding, _ = cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed, FieldNameByteString: cbor.FieldNameByteStringAllowed,
		ByteStringToTime: cbor.ByteStringToTimeAllowed,
		MaxArrayElements: MaxRequestBytes, // a key takes at least a byte
	}.DecMode()
)

// MarshalCBOR returns v as it crosses a wire, and as the journal keeps it.
func MarshalCBOR(v any) ([]byte, error) { return cborEncoding.Marshal(v) }

// AppendCBOR appends v as a section. It panics if v's type has no encoding.
func AppendCBOR(b []byte, v any) []byte {
	data, err := cborEncoding.Marshal(v)
	if err != nil {
		panic(err)
	}
	b, start := codec.BeginSection(b)
	return codec.EndSection(append(b, data...), start)
}

// ReadCBOR reads what AppendCBOR wrote into what v points to.
func ReadCBOR(r *codec.Reader, v any) {
	if cborDecoding.Unmarshal(r.Section(), v) != nil {
		r.Fail()
	}
}
