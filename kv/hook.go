package kv

import (
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/hook"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// delegate gives the hook a message that the node does not know.
func (n *node) delegate(from transport.Addr, m transport.Message) {
	if n.hook == nil && hook.New != nil {
		n.hook = hook.New(hook.Host{ID: n.id, Nodes: n.fabric.Ring.Nodes(), Link: n.link, Scan: n.store.Scan})
	}
	if n.hook != nil {
		n.hook.Handle(from, m)
	}
}

// enter begins an event, whose changes the hook is to hear of.
func (n *node) enter(received hlc.Vector) {
	if n.hook != nil {
		n.hook.Enter(received)
	}
}

func (n *node) changed(key string, newest retrolog.Version, written bool) {
	if n.hook != nil {
		n.hook.Changed(key, newest, written)
	}
}

func (n *node) leave() hlc.Vector {
	if n.hook == nil {
		return nil
	}
	return n.hook.Leave()
}
