package node

import (
	"errors"
	"sync"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
)

// A workforce answers questions that may take long. Each has a goroutine of its own, so that none holds up a write.
type workforce struct {
	limit int

	mu        sync.Mutex
	questions map[question]struct{} // that it is working on
	running   sync.WaitGroup
}

type question struct {
	from route
	id   uint64
}

const maxInspections, maxReadings = 256, 16384

var errBusy = errors.New("the node has too many questions in progress; try again")

// inspect is assign for scans, history and snapshots.
func (n *Node) inspect(from route, id uint64, work func() (*wire.Reply, error)) {
	n.assign(&n.inspections, from, id, work)
}

// assign has work done and its result sent. The asker repeats its question while it waits, and hears each time that the
// node is still at it.
func (n *Node) assign(w *workforce, from route, id uint64, work func() (*wire.Reply, error)) {
	q := question{from, id}
	w.mu.Lock()
	defer w.mu.Unlock()
	if _, working := w.questions[q]; working {
		n.reply(from, id, &wire.Reply{Pending: true}, nil)
		return
	} else if len(w.questions) == w.limit {
		n.reply(from, id, nil, errBusy)
		return
	}
	if w.questions == nil {
		w.questions = map[question]struct{}{}
	}
	w.questions[q] = struct{}{}
	w.running.Go(func() {
		reply, err := work()
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.questions, q)
		n.reply(from, id, reply, err)
	})
}
