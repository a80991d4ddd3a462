package rpc

import (
	"time"

	"github.com/mulligan-kv/mulligan/internal/transport"
)

type link struct {
	transport.Inbox
	net  *Net
	addr transport.Addr
	skew time.Duration
}

// A parcel is an envelope that is waiting out its delay.
type parcel struct{ envelope }

func (p *parcel) Kind() transport.Kind { return p.msg.Kind() }

func (l *link) Send(to transport.Addr, m transport.Message) {
	n, e := l.net, envelope{l.addr, to, m}
	if n.cfg.Self != Client || n.added.RoundTrip == nil {
		n.route(e)
		return
	}
	// The outbox keeps each sender's order, so every pair of mailboxes poses as one sender.
	pair := transport.Addr{Role: to.Role, Region: to.Region, ID: l.addr.ID ^ to.ID}
	n.outbox.Post(pair, &parcel{e}, 1, n.delay(e))
}

func (l *link) Now() time.Time { return time.Now().Add(l.skew) }

func (l *link) Close() {
	n := l.net
	n.mu.Lock()
	if n.boxes[l.addr] == l.Inbox {
		if delete(n.boxes, l.addr); l.addr.Role != transport.RoleClient {
			n.setServing(false)
		}
	}
	n.mu.Unlock()
	l.Inbox.Close()
}
