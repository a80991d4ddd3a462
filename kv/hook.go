package kv

import (
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/hook"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func (c *Cluster) install(factory hook.Factory) {
	c.hooked.Do(func() {
		for id, n := range c.nodes {
			n.hook.Store(new(factory(hook.Host{ID: id, Nodes: c.Nodes(), Link: n.link, Network: c.fabric.Net.Profile(), Scan: n.store.Scan})))
		}
	})
}

// enter begins an event, whose changes the hook is to hear of.
func (n *node) enter(received hlc.Vector) {
	if h := n.hook.Load(); h != nil {
		n.entered = *h
		n.entered.Enter(received)
	}
}

func (n *node) changed(key string, newest retrolog.Version, written bool) {
	if n.entered != nil {
		n.entered.Changed(key, newest, written)
	}
}

func (n *node) leave() (clock hlc.Vector) {
	if n.entered != nil {
		clock, n.entered = n.entered.Leave(), nil
	}
	return clock
}
