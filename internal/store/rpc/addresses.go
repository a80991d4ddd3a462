package rpc

import (
	"context"
	"errors"
	"slices"
	"sync"
)

// An addressBook says where a process dials each server, and where else that server may be.
type addressBook struct {
	mu      sync.Mutex
	entries map[Peer]*addressEntry
}

type addressEntry struct {
	// current is the address that is dialled. It is empty if this process does not dial the server.
	current string
	// leads has other addresses that the server has had or was said to have, oldest first.
	leads []string
	// refused is the last address that this process was told of and may not dial.
	refused string
	// interrupt ends the latest call to current. It is set whenever current is.
	interrupt context.CancelCauseFunc
}

// maxLeads bounds the calls that are made each second in search of one server.
const maxLeads = 4

var errMoved = errors.New("the server has moved")

// entry must be called with b.mu held.
func (b *addressBook) entry(server Peer) *addressEntry {
	if b.entries == nil {
		b.entries = map[Peer]*addressEntry{}
	}
	if b.entries[server] == nil {
		b.entries[server] = &addressEntry{}
	}
	return b.entries[server]
}

// beginCall returns where to dial server, which is at original until it moves. If it moves during the call, interrupt is called.
func (b *addressBook) beginCall(server Peer, original string, interrupt context.CancelCauseFunc) (address string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := b.entry(server)
	if e.current == "" {
		e.current = original
	}
	e.interrupt = interrupt
	return e.current
}

// current returns where server is dialled, or "" if this process does not dial it.
func (b *addressBook) current(server Peer) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.entry(server).current
}

// leads returns the other addresses of each server that has any.
func (b *addressBook) leads() map[Peer][]string {
	b.mu.Lock()
	defer b.mu.Unlock()
	all := map[Peer][]string{}
	for server, e := range b.entries {
		if len(e.leads) > 0 {
			all[server] = slices.Clone(e.leads)
		}
	}
	return all
}

// note remembers that server may be at address.
func (b *addressBook) note(server Peer, address string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.entry(server).addLead(address)
}

// refuse remembers an address that may not be dialled, and reports whether it is news.
func (b *addressBook) refuse(server Peer, address string) (news bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := b.entry(server)
	news = e.refused != address
	e.refused = address
	return news
}

// move has server dialled at a new address. It does nothing, and is false, if the server is no longer dialled at from.
func (b *addressBook) move(server Peer, from, to string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := b.entry(server)
	if e.current != from {
		return false
	}
	e.current = to
	e.addLead(from)
	e.interrupt(errMoved)
	return true
}

func (e *addressEntry) addLead(address string) {
	e.leads = slices.DeleteFunc(e.leads, func(lead string) bool { return lead == address || lead == e.current })
	if address != e.current {
		e.leads = append(e.leads, address)
	}
	e.leads = e.leads[max(0, len(e.leads)-maxLeads):]
}
