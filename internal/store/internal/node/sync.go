package node

import (
	"cmp"
	"errors"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// debts are the messages to send after the next sync.
type debts struct {
	synced    map[route][]uint64
	published map[transport.Addr]*wire.Published
	durable   map[transport.Addr][]hlc.Stamp
	progress  *wire.Progress
	decisions uint64 // how many decisions will have been answered once progress is sent
}

// owe changes what is due after the next sync, and asks for one.
func (n *Node) owe(change func(*debts)) {
	n.mu.Lock()
	change(&n.owed)
	n.mu.Unlock()
	signal(n.wake)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (n *Node) syncLoop() {
	var began time.Time
	for {
		select {
		case <-n.stop:
			return
		case <-n.wake:
		}
		n.linger(began)
		began = time.Now()
		n.fail(n.syncAndAnswer())
	}
}

// trimLoop does the store's upkeep. It has a goroutine of its own, so that no sync waits for the log to be indexed.
func (n *Node) trimLoop() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-n.stop:
			return
		case <-ticker.C:
		}
		n.enlist()
		if n.attended.Load() { // or else its frontier may never move
			n.store.Hold(n.frontier.now().stamp)
		}
		n.fail(errors.Join(n.inspector.sweep(), n.store.Trim()))
	}
}

// linger spaces the syncs out, since one fsync for many writes costs less than one for each. If a client is waiting
// for the sync, the wait is cut down to a small fraction of the longest round trip.
func (n *Node) linger(last time.Time) {
	timing := n.meter.Survey().Timing
	select {
	case <-time.After(max(4*time.Millisecond, timing.Farthest/16) - time.Since(last)):
	case <-n.hurry:
		time.Sleep(timing.Gathering() - time.Since(last))
	}
}

// syncAndAnswer syncs the store and pays the debts that were waiting for it.
func (n *Node) syncAndAnswer() error {
	n.mu.Lock()
	owed := n.owed
	n.owed = debts{}
	n.mu.Unlock()

	err := cmp.Or(n.Failure(), n.store.Sync())
	if err == nil {
		if owed.progress != nil { // first, for the sake of those who are about to hear of a commit
			n.frontier.sync(owed.progress.Mark.Horizon, n.isCohosted())
		}
		for to, ids := range owed.synced {
			n.send(to, &wire.Synced{IDs: ids})
		}
		for to, w := range owed.published {
			n.link.Send(to, w)
		}
		for client, stamps := range owed.durable {
			n.link.Send(transport.Coordinator, &wire.Durable{Client: client, Stamps: stamps})
		}
		if p := owed.progress; p != nil {
			for i := range p.Swaps {
				p.Swaps[i].Done = n.link.Now()
			}
			p.Now = n.link.Now()
			n.link.Send(transport.Coordinator, p)
			n.answered.Store(owed.decisions)
		}
	}
	return err
}
