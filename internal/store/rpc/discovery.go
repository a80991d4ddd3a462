package rpc

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A server may start at an address that only its own cluster file has. The others find it in three steps:
//
//  1. The server's hello says where it is. It dials some servers anyway, and greets those that ought to dial it.
//     A greeting is an exchange of hellos that opens no stream.
//  2. A server that gains a stream to another server sends all its peers a directory, which lists the servers that
//     it has streams with. Every new stream gets the directory too.
//  3. A process that hears of another address for a server greets it there. If the server answers there and
//     not at its old address, the process dials the new address from then on.
//
// Directories are sent unasked because a stream to a lost host looks alive until its pings time out, and until
// then a process would see no reason to ask.

const (
	searchEvery = time.Second
	// A server that answers at a new address has this long to show that it is still at the old one.
	oldAddressTimeout = 2 * time.Second
)

// A listing is the address that a server gave for itself in a hello.
type listing struct {
	Server  Peer
	Address string
}

// shareDirectory sends the directory to those who need it now that opened is attached. The caller holds n.mu.
func (n *Net) shareDirectory(opened *stream) {
	if n.cfg.Self == Client || len(n.servers) == 0 {
		return
	}
	var listings []listing
	for server, s := range n.servers {
		listings = append(listings, listing{server, s.address})
	}
	data, _ := json.Marshal(listings) // strings and integers always encode
	directory := append(frame{directoryMark}, data...)
	if opened.peer == Client {
		opened.sendDirectory(directory)
		return
	}
	for s := range n.streams {
		s.sendDirectory(directory)
	}
}

// readDirectory takes in a frame that begins with directoryMark.
func (n *Net) readDirectory(sender Peer, f frame) error {
	if sender == Client {
		return fmt.Errorf("%v cannot say where servers are", sender)
	}
	var listings []listing
	if err := json.Unmarshal(f[1:], &listings); err != nil {
		return fmt.Errorf("a directory is damaged: %w", err)
	}
	if len(listings) > 2*quorum.MaxNodes {
		return fmt.Errorf("a directory lists %d servers, which is more than a cluster can have", len(listings))
	}
	for _, l := range listings {
		n.hear(l)
	}
	return nil
}

// hear takes note of where a server is said to be. Only a server may be the source.
func (n *Net) hear(l listing) {
	// A node need not be in this process's file, since it may have been added later.
	isNode := l.Server.Role == transport.RoleNode && l.Server.ID >= 0 && l.Server.ID < quorum.MaxNodes
	if l.Address == "" || !isNode && !n.cfg.Has(l.Server) {
		return
	}
	if err := n.cfg.checkLearnt(l.Address); err != nil {
		news := n.book.refuse(l.Server, l.Address)
		if news {
			n.cfg.Logger.Warn("ignoring a server's new address", "peer", l.Server.String(), "error", err)
		}
		return
	}
	n.book.note(l.Server, l.Address)
	if s := n.streamTo(l.Server); s == nil || s.address != l.Address {
		n.inBackground(func() { n.follow(l.Server, l.Address) })
	}
}

// checkLearnt returns an error unless this process may dial an address that is not in its file.
// A cluster that is in plain text and all on loopback stays on loopback.
func (cfg *Config) checkLearnt(address string) error {
	return CheckAddress(address, cfg.TLS != nil || cfg.Check(false) != nil)
}

// follow has server dialled at lead, if it has moved there. An address that works is never given up, because
// what a server calls itself may not be the way to it from here.
func (n *Net) follow(server Peer, lead string) {
	old := n.book.current(server)
	if old == "" || old == lead {
		return
	}
	if !n.answers(server, lead, helloTimeout) || n.answers(server, old, oldAddressTimeout) || n.closing.Err() != nil {
		return
	}
	moved := n.book.move(server, old, lead)
	if moved {
		n.cfg.Logger.Info("found at a new address", "peer", server.String(), "address", lead, "was", old)
	}
}

// answers greets server at address, and reports whether that server answered in time.
func (n *Net) answers(server Peer, address string, timeout time.Duration) bool {
	ctx, cancel := context.WithTimeout(n.closing, timeout)
	defer cancel()
	c, err := n.cfg.exchangeHellos(ctx, server, address, nil)
	if err != nil {
		return false
	}
	c.hangUp()
	return true
}

// keepSearching looks for the servers that this process lacks a stream to, until the net closes.
// No greeting waits for another, so an address that swallows calls delays nothing.
func (n *Net) keepSearching() {
	for {
		for _, server := range n.cfg.Servers() {
			if dials(server, n.cfg.Self) && n.lacks(server) {
				n.inBackground(func() { n.answers(server, n.cfg.Address(server), helloTimeout) })
			}
		}
		for server, leads := range n.book.leads() {
			if !n.lacks(server) {
				continue
			}
			for _, lead := range leads {
				n.inBackground(func() { n.follow(server, lead) })
			}
		}
		select {
		case <-n.closing.Done():
			return
		case <-time.After(searchEvery):
		}
	}
}

// lacks reports whether server is a member that this process has no stream to.
func (n *Net) lacks(server Peer) bool { return n.streamTo(server) == nil && !n.hasLeft(server) }

func (n *Net) streamTo(server Peer) *stream {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.servers[server]
}

// inBackground runs f in a goroutine that Close waits for, unless the net is closing.
func (n *Net) inBackground(f func()) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if n.closing.Err() == nil {
		n.dialers.Go(f)
	}
}
