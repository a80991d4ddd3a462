package coordinator

import (
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/detector"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A new kind of message from clients fails this test until someone has decided who may send it.
func TestEveryMessageOfAClientHasItsRole(t *testing.T) {
	write := &wire.Request{Final: make([]retrolog.Change, 1)}
	decided := map[transport.Kind]bool{}
	for role, messages := range map[wire.Access][]transport.Message{
		wire.AsReader: {
			&wire.Request{Reads: []string{"k"}}, &wire.Scan{}, &wire.Status{}, &wire.Ping{}, &wire.Look{}, &wire.Feed{}, &wire.Recover{},
			&wire.Admin{History: "k"}, &wire.Detour{Message: &wire.Scan{}}, &protocol.ListRollbacks{},
		},
		wire.AsWriter: {
			write, &wire.Request{Tentative: write.Final}, &wire.Request{Everywhere: make([]hlc.Stamp, 1)}, &wire.Detour{Message: write},
			&wire.Withdraw{}, &detector.Subscription{}, &protocol.Report{},
			&protocol.Join{Strategy: protocol.Selective}, &protocol.PlanRequest{Strategy: protocol.Off},
		},
		wire.AsAdmin: {
			&wire.Admin{Drop: "s"}, filled(wire.KindAdmin, filler{}), &wire.RemoveNode{}, &wire.Recover{Force: true}, &wire.Offer{},
			&protocol.Join{Strategy: protocol.Selective, Restoring: &hlc.Stamp{}}, &protocol.Join{Strategy: protocol.Global},
			&protocol.Join{Strategy: protocol.Checkpoint}, &protocol.Join{Strategy: protocol.Restart}, &protocol.PlanRequest{Strategy: protocol.Global},
		},
	} {
		for _, m := range messages {
			decided[m.Kind()] = true
			if got := everyFormat.Needs(m).Access; got != role {
				t.Errorf("%#v needs the role %v, want %v", m, got, role)
			}
		}
	}
	for kind, format := range everyFormat {
		if format.From&wire.Clients != 0 && !decided[kind] {
			t.Errorf("no role is tested for %T", everyFormat.Blank(kind))
		}
	}
}
