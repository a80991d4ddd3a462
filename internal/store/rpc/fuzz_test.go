package rpc

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A recording is a pipe that gives one frame.
type recording struct {
	pipe
	frame frame
}

func (r recording) RecvMsg(into any) error { *into.(*frame) = r.frame; return nil }

// FuzzFrame takes its input for a hello, and then for a frame. What a frame yields must survive being sent on.
func FuzzFrame(f *testing.F) {
	formats, client := wire.NodeFormats(), transport.Addr{Role: transport.RoleClient, ID: 1}
	layout := Layout{Name: "test", ID: "1", Replicas: 1, Nodes: []string{"127.0.0.1:1"}, Coordinators: []string{"127.0.0.1:2"}, Placement: []int{0}}
	f.Add(must(json.Marshal(hello{Version: Version, From: node0, Layout: &layout})))
	var seed frame
	for _, m := range []transport.Message{&wire.Status{ID: 1}, &wire.Ping{}, &wire.Request{ID: 2, Reads: []string{strings.Repeat("k", 4<<10)}}} {
		seed = seed.append(formats, envelope{client, transport.Node(0), m})
		f.Add([]byte(seed.pack(new(frame))))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, err := receiveHello(recording{frame: data}); err == nil && h.agrees(&layout) == nil && h.Layout.Check(true) == nil {
			h.Layout.Map(h.Layout.Network)
		}
		relay := func(in frame) (out frame, err error) {
			err = in.open(formats, Client, node0, func(e envelope, _ int) { out = out.append(formats, e) })
			return out, err
		}
		in, err := frame(data).unpack(new(frame))
		if err != nil {
			return
		}
		once, _ := relay(in)
		if twice, err := relay(must(once.pack(new(frame)).unpack(new(frame)))); err != nil || !bytes.Equal(once, twice) {
			t.Errorf("%x is sent on as %x, %v", once, twice, err)
		}
	})
}
