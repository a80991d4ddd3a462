package transport

import "time"

// An Inbox is a mailbox for a Net in another package. It knows how many bytes it holds, so that
// whoever fills it can hold off.
type Inbox struct{ box *mailbox }

// NewInbox returns an empty Inbox.
func NewInbox() Inbox { return Inbox{newMailbox()} }

// Post files m, to be handled after delay and after its sender's earlier messages.
func (in Inbox) Post(from Addr, m Message, size int, delay time.Duration) {
	l := letter{from: from, msg: m, size: size}
	if delay > 0 {
		l.due = time.Now().Add(delay)
	}
	in.box.post(l)
}

// Over returns nil if at most limit bytes are waiting, and otherwise a channel that is closed
// once there are fewer than now.
func (in Inbox) Over(limit int) <-chan struct{} {
	b := in.box
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.held <= limit {
		return nil
	}
	if b.room == nil {
		b.room = make(chan struct{})
	}
	return b.room
}

// Serve is as in Link.
func (in Inbox) Serve(h Handler) { in.box.serve(h) }

// Holds is as in Link.
func (in Inbox) Holds(sender Addr) bool { return in.box.holds(sender) }

// Close is as in Link.
func (in Inbox) Close() { in.box.close() }

// release stops counting letters that are leaving. The caller holds b.mu.
func (b *mailbox) release(letters []letter) {
	for i := range letters {
		b.held -= letters[i].size
	}
	if b.room != nil && len(letters) > 0 {
		close(b.room)
		b.room = nil
	}
}
