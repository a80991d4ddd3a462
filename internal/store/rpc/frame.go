package rpc

import (
	"fmt"
	"slices"

	"github.com/klauspost/compress/s2"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"

	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A frame is one gRPC message. After the hello, in the primitives of package codec:
//
//	frame    = envelope... | 0xFF (those, as a block of S2) | 0xFE (a directory, as JSON)
//	envelope = address address section(kind message)
//	address  = role region id
type frame []byte

const (
	maxMessage = 64 << 20
	maxQueued  = 16 << 20 // a queue with less takes one more message
	maxFrame   = maxQueued + maxMessage
)

type envelope struct {
	from, to transport.Addr
	msg      transport.Message
}

func (f frame) append(formats wire.Formats, e envelope) frame {
	b, start := codec.BeginSection(wire.AppendAddr(wire.AppendAddr(f, e.from), e.to))
	return codec.EndSection(formats.Append(b, e.msg), start)
}

// open visits the envelopes of a frame between two processes, up to the first that is impossible.
func (f frame) open(formats wire.Formats, sender, receiver Peer, visit func(e envelope, size int)) error {
	for r, inner := codec.NewReader(f), codec.NewReader(nil); r.More(); {
		from, to, body := wire.ReadAddr(r), wire.ReadAddr(r), r.Section()
		inner.Reset(body)
		m, err := formats.Read(inner)
		if err != nil {
			return err
		}
		if !sender.hosts(from) || !receiver.hosts(to) {
			return fmt.Errorf("%v cannot send %v a message from %v to %v", sender, receiver, from, to)
		}
		if err := formats.Admit(from.Role, to.Role, m); err != nil {
			return err
		}
		visit(envelope{from, to, m}, len(body))
	}
	return nil
}

// These begin the frames that are not plain envelopes. Neither is a role.
const (
	packedMark    = 0xFF
	directoryMark = 0xFE
)

// pack returns f compressed into room, or else f.
func (f frame) pack(room *frame) frame {
	const least = 4 << 10
	if len(f) < least {
		return f
	}
	*room = slices.Grow(room.emptied(), 1+s2.MaxEncodedLen(len(f)))[:1]
	(*room)[0] = packedMark
	if n := 1 + len(s2.Encode((*room)[1:cap(*room)], f)); n < len(f) {
		return (*room)[:n]
	}
	return f
}

// unpack is the inverse of pack.
func (f frame) unpack(room *frame) (_ frame, err error) {
	if len(f) == 0 || f[0] != packedMark {
		return f, nil
	}
	if n, err := s2.DecodedLen(f[1:]); err != nil || n > maxFrame {
		return nil, fmt.Errorf("a packed frame is damaged, or has more than %d bytes", maxFrame)
	}
	spare := room.emptied()
	*room, err = s2.Decode(spare[:cap(spare)], f[1:])
	return *room, err
}

// emptied returns f for reuse, unless that would pin the room of a rare large frame.
func (f frame) emptied() frame {
	if cap(f) > 2<<20 {
		return nil
	}
	return f[:0]
}

// frameCodec passes frames through gRPC as they are. It copies, so both ends can reuse theirs.
type frameCodec struct{}

func init() { encoding.RegisterCodecV2(frameCodec{}) }

func (frameCodec) Name() string { return "mulligan" }

func (frameCodec) Marshal(v any) (mem.BufferSlice, error) {
	f, ok := v.(*frame)
	if !ok {
		return nil, fmt.Errorf("a %T is not a frame", v)
	}
	return mem.BufferSlice{mem.Copy(*f, mem.DefaultBufferPool())}, nil
}

func (frameCodec) Unmarshal(data mem.BufferSlice, v any) error {
	f, ok := v.(*frame)
	if !ok {
		return fmt.Errorf("a %T is not a frame", v)
	}
	*f = slices.Grow(f.emptied(), data.Len())[:data.Len()]
	data.CopyTo(*f)
	return nil
}
