package rpc

import (
	"io"
	"net"
	"sync"
	"testing"
)

// A host owns an address for the whole of a test, and relays calls to the server that runs there.
// So a server can be lost or restarted without its port being closed and bound again.
type host struct {
	address string

	mu     sync.Mutex
	server string // where calls are relayed to; while it is empty, the host hangs up
	silent bool   // nothing passes, and no connection is closed
	calls  int
	conns  []net.Conn
}

func newHost(t *testing.T) *host {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	h := &host{address: listener.Addr().String()}
	var accepting sync.WaitGroup
	accepting.Go(func() {
		for c, err := listener.Accept(); err == nil; c, err = listener.Accept() {
			h.answer(c)
		}
	})
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		for _, c := range h.conns {
			c.Close()
		}
	})
	return h
}

func (h *host) answer(caller net.Conn) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.calls++
	h.conns = append(h.conns, caller)
	if h.silent {
		return
	}
	if h.server == "" {
		caller.Close()
		return
	}
	server := must(net.Dial("tcp", h.server))
	h.conns = append(h.conns, server)
	go h.relay(caller, server)
	go h.relay(server, caller)
}

func (h *host) relay(to, from net.Conn) {
	_, _ = io.Copy(to, unlessSilent{from, h}) // either end may hang up
	if !h.isSilent() {
		to.Close()
	}
}

// unlessSilent ends what comes from a connection once its host falls silent.
type unlessSilent struct {
	io.Reader
	host *host
}

func (r unlessSilent) Read(b []byte) (int, error) {
	n, err := r.Reader.Read(b)
	if r.host.isSilent() {
		return 0, io.EOF
	}
	return n, err
}

func (h *host) relayTo(server string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.server = server
}

func (h *host) fallSilent() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.silent = true
}

func (h *host) isSilent() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.silent
}

func (h *host) callCount() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.calls
}
