package transport

import (
	"slices"
	"sync"
	"time"
)

// A letter is a message on its way.
type letter struct {
	due  time.Time // zero means at once
	from Addr
	msg  Message
	// stray letters neither wait for others nor hold them up.
	stray bool
	size  int // in bytes, if it came over a wire
}

// A mailbox holds letters until they are due, then hands them to its handler.
type mailbox struct {
	mu      sync.Mutex
	letters []letter // by due time, then by order of posting
	batch   []letter // those that the handler is working through; only collect changes it
	closed  bool
	held    int           // the letters' sizes together
	room    chan struct{} // if not nil, closed when held next falls

	wake    chan struct{} // the first letter or closed has changed
	serving sync.WaitGroup
}

func newMailbox() *mailbox { return &mailbox{wake: make(chan struct{}, 1)} }

// post files l, behind its sender's earlier letters.
func (b *mailbox) post(l letter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return
	}
	i := len(b.letters)
	for ; i > 0 && b.letters[i-1].due.After(l.due); i-- {
		if ahead := &b.letters[i-1]; ahead.from == l.from && !ahead.stray && !l.stray {
			l.due = ahead.due
			break
		}
	}
	b.letters = slices.Insert(b.letters, i, l)
	b.held += l.size
	if i == 0 {
		b.signal()
	}
}

func (b *mailbox) signal() {
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

// holds is as in Link.
func (b *mailbox) holds(sender Addr) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	arrived := func(l letter) bool { return l.from == sender && !l.due.After(now) }
	return slices.ContainsFunc(b.batch, arrived) || slices.ContainsFunc(b.letters, arrived)
}

// collect replaces the last batch with the letters that are due. If none is, it says how long
// the next will take, or zero if there is no next.
func (b *mailbox) collect() (batch []letter, wait time.Duration, open bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var now time.Time
	if n := len(b.letters); n > 0 && !b.letters[n-1].due.IsZero() {
		now = time.Now()
	}
	n := 0
	for n < len(b.letters) && !b.letters[n].due.After(now) {
		n++
	}
	if n == 0 && len(b.letters) > 0 {
		wait = b.letters[0].due.Sub(now)
	}
	b.release(b.letters[:n])
	clear(b.batch)
	b.batch = append(b.batch[:0], b.letters[:n]...)
	if clear(b.letters[:n]); n == len(b.letters) {
		b.letters = b.letters[:0]
	} else {
		b.letters = b.letters[n:] // on a slow link many are still on their way, and moving them all would show
	}
	return b.batch, wait, !b.closed
}

func (b *mailbox) serve(h Handler) {
	b.serving.Go(func() {
		timer := time.NewTimer(time.Hour)
		defer timer.Stop()
		var alarm alarm
		defer alarm.close()
		for {
			batch, wait, open := b.collect()
			switch {
			case !open:
				return
			case len(batch) > 0:
				for _, l := range batch {
					h(l.from, l.msg)
				}
			case wait == 0:
				<-b.wake
			default:
				if timer.Reset(wait); wait < 2*time.Millisecond {
					alarm.set(wait)
				}
				select {
				case <-b.wake:
				case <-timer.C:
				}
			}
		}
	})
}

func (b *mailbox) close() {
	b.mu.Lock()
	b.release(b.letters)
	b.closed, b.letters = true, nil
	b.signal()
	b.mu.Unlock()
	b.serving.Wait()
}
