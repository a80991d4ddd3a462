package wire

import (
	"fmt"

	"github.com/fxamacker/cbor/v2"

	"github.com/mulligan-kv/mulligan/internal/codec"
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
	// Sound, if set, checks what the receiver takes for granted, in a cluster of so many nodes.
	Sound func(m M, nodes int) bool
}

type registration struct {
	Format[transport.Message]
	blank func() transport.Message
}

var registry [256]*registration

// Register adds a kind of message. It is for init functions.
func Register[T any, M interface {
	*T
	transport.Message
}](f Format[M]) {
	if f.Append == nil {
		f.Append = func(b []byte, m M) []byte { return AppendCBOR(b, m) }
		f.Read = func(r *codec.Reader, m M) { ReadCBOR(r, m) }
	}
	registry[M(nil).Kind()] = &registration{
		blank: func() transport.Message { return M(new(T)) },
		Format: Format[transport.Message]{
			From: f.From, To: f.To,
			Append: func(b []byte, m transport.Message) []byte { return f.Append(b, m.(M)) },
			Read:   func(r *codec.Reader, m transport.Message) { f.Read(r, m.(M)) },
			Sound:  func(m transport.Message, nodes int) bool { return f.Sound == nil || f.Sound(m.(M), nodes) },
		},
	}
}

// Blank returns a zero message of a kind, or nil if there is no such kind.
func Blank(kind transport.Kind) transport.Message {
	if f := registry[kind]; f != nil {
		return f.blank()
	}
	return nil
}

// Append appends m's kind and then m.
func Append(b []byte, m transport.Message) []byte {
	return registry[m.Kind()].Append(codec.AppendUint(b, uint64(m.Kind())), m)
}

// Read reads the one message that is all of r's input. The message does not refer to that input.
func Read(r *codec.Reader) (transport.Message, error) {
	kind := r.Byte()
	f := registry[kind]
	if f == nil {
		return nil, fmt.Errorf("%w: there is no message of kind %d", codec.ErrMalformed, kind)
	}
	m := f.blank()
	if f.Read(r, m); r.Close() != nil {
		return nil, fmt.Errorf("%w of a %T", codec.ErrMalformed, m)
	}
	return m, nil
}

// Admit returns an error if no working process of a cluster of so many nodes could have sent m.
func Admit(from, to transport.Role, m transport.Message, nodes int) error {
	switch f := registry[m.Kind()]; {
	case !f.From.has(from) || !f.To.has(to):
		return fmt.Errorf("a %T does not pass between these roles", m)
	case !f.Sound(m, nodes):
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
