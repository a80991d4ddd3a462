package runtime

import (
	"context"
	"fmt"
	"sync"

	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
)

// A recall asks for a page of rollbacks, from the one numbered From on.
type recall struct{ ID, From uint64 }

func (*recall) Kind() transport.Kind { return wire.KindRecall }

// recallAll yields the rollbacks of a coordinator in another process.
func (c *Cluster) recallAll(yield func(Rollback, error) bool) {
	fabric := backstage.Fabric(c.store)
	session := fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	for from, more := uint64(0), true; more; {
		page, err := session.Ask(c.alive, transport.Coordinator, func(id uint64) transport.Message { return &recall{id, from} })
		if err != nil {
			yield(Rollback{}, fmt.Errorf("the coordinator: %w", err))
			return
		}
		for _, data := range page.Rollbacks {
			var r Rollback
			if err := entryDecoding.Unmarshal(data, &r); !yield(r, err) || err != nil {
				return
			}
			from = r.ID + 1
		}
		more = page.More
	}
}

// A recallNet gives the coordinator a link that answers recalls by itself. They read the journal,
// and must not hold up the handler.
type recallNet struct {
	transport.Net
	journal *journal
}

func (n recallNet) Listen(addr transport.Addr) transport.Link {
	return &recallLink{Link: n.Net.Listen(addr), journal: n.journal}
}

type recallLink struct {
	transport.Link
	journal *journal

	stop      context.CancelFunc
	answering sync.WaitGroup
}

func (l *recallLink) Serve(h transport.Handler) {
	const atOnce = 4
	busy := make(chan struct{}, atOnce)
	var ctx context.Context
	ctx, l.stop = context.WithCancel(context.Background())
	l.Link.Serve(func(from transport.Addr, m transport.Message) {
		q, ok := m.(*recall)
		if !ok {
			h(from, m)
			return
		}
		select {
		case busy <- struct{}{}:
			l.answering.Go(func() {
				l.Send(from, l.page(ctx, q))
				<-busy
			})
		default:
			l.Send(from, &wire.Reply{ID: q.ID, Pending: true}) // it will ask again
		}
	})
}

func (l *recallLink) page(ctx context.Context, q *recall) *wire.Reply {
	const maxBytes = 1 << 20
	page, size := &wire.Reply{ID: q.ID}, 0
	for r, err := range l.journal.rollbacks(q.From) {
		if page.More = size >= maxBytes || ctx.Err() != nil; page.More {
			break
		}
		var data []byte
		if err == nil {
			data, err = entryEncoding.Marshal(r)
		}
		if err != nil {
			return &wire.Reply{ID: q.ID, Refusal: wire.Refuse(err)}
		}
		page.Rollbacks, size = append(page.Rollbacks, data), size+len(data)
	}
	return page
}

// Close returns once the journal is no longer being read.
func (l *recallLink) Close() {
	l.Link.Close()
	l.stop()
	l.answering.Wait()
}
