package wire

import (
	"github.com/mulligan-kv/mulligan/internal/base/codec"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A Detour carries a message between a job's process and a node that it cannot reach, by way of the coordinator. Nothing
// commits until that node has the client's writes, so without a detour one broken link would stop the whole cluster.
// The coordinator reaches both ends, or else it does without one of them.
type Detour struct {
	Client transport.Addr
	Node   int
	// Message is a *Request, *Scan or *Status for the node, or a *Reply or *Synced for the client.
	Message transport.Message
}

func (*Detour) Kind() transport.Kind { return KindDetour }

// detourFormat returns the format of a Detour, given those of the messages that one may carry.
func detourFormat(carried Formats) Formats {
	return Define(Format[*Detour]{
		From: Clients | Coordinators | Nodes, To: Clients | Coordinators | Nodes,
		Append: func(b []byte, d *Detour) []byte {
			b = codec.AppendUint(append(b, byte(d.Client.Role), d.Client.Region), d.Client.ID)
			b = codec.AppendInt(b, d.Node)
			if d.Message == nil {
				return b
			}
			return carried.Append(b, d.Message)
		},
		Read: func(r *codec.Reader, d *Detour) {
			d.Client = transport.Addr{Role: transport.Role(r.Byte()), Region: r.Byte(), ID: r.Uint()}
			d.Node = r.Int()
			if !r.More() {
				return
			}
			message, err := carried.Read(r)
			if err != nil {
				r.Fail()
			}
			d.Message = message
		},
		Needs: func(d *Detour) Need { return carried.Needs(d.Message) },
		Denial: func(d *Detour, err error) transport.Message {
			if denial := carried.Denial(d.Message, err); denial != nil {
				return &Detour{Client: d.Client, Node: d.Node, Message: denial}
			}
			return nil
		},
		Sound: func(d *Detour) bool {
			return d.Client.Role == transport.RoleClient && uint(d.Node) < MaxNodes &&
				d.Message != nil && carried[d.Message.Kind()].Sound(d.Message)
		},
	})
}
