package kv

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/hook"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A node serves one store over one link. Its handler answers from memory, and
// leaves whatever must wait for the disk to a second goroutine, which covers all
// that has gathered with one fsync.
type node struct {
	link  transport.Link
	store *snapshot.Store

	inspector inspector
	hook      atomic.Pointer[hook.Hook]

	// The handler's own.
	entered hook.Hook // during an event
	decided hlc.Stamp
	kept    string                         // the last periodic snapshot asked for
	readers map[hlc.Stamp][]transport.Addr // who read each undecided write

	mu     sync.Mutex
	owed   debts
	failed error // the disk has failed, and the node refuses everything

	wake, stop chan struct{}
	syncing    sync.WaitGroup
}

// debts are the messages to send after the next sync.
type debts struct {
	synced   map[transport.Addr][]uint64
	progress *wire.Progress
}

func startNode(link transport.Link, dir string, opts snapshot.Options) (*node, error) {
	n := &node{
		link:    link,
		readers: map[hlc.Stamp][]transport.Addr{},
		wake:    make(chan struct{}, 1),
		stop:    make(chan struct{}),
	}
	opts.Now, opts.OnChange = link.Now, n.changed
	var err error
	if n.store, err = snapshot.Open(dir, opts); err != nil {
		link.Close()
		return nil, err
	}
	n.inspector = inspector{store: n.store, errands: map[errand]struct{}{}, views: map[wire.View]*parkedView{}}
	n.decided = n.store.Mark().Horizon
	n.syncing.Go(n.syncLoop)
	link.Serve(n.handle)
	return n, nil
}

func (n *node) close() error {
	n.link.Close()
	if h := n.hook.Load(); h != nil {
		(*h).Close()
	}
	close(n.stop)
	n.syncing.Wait()
	n.inspector.running.Wait()
	return n.store.Close()
}

func (n *node) handle(from transport.Addr, m transport.Message) {
	switch m := m.(type) {
	case *wire.Request:
		n.enter(m.Clock)
		reply, err := n.serve(from, m)
		if clock := n.leave(); err == nil {
			reply.Clock = clock
		}
		n.reply(from, m.ID, reply, err)
		if err == nil && m.Writes() {
			n.owe(func(d *debts) {
				if d.synced == nil {
					d.synced = map[transport.Addr][]uint64{}
				}
				d.synced[from] = append(d.synced[from], m.ID)
			})
		}
	case *wire.Scan:
		n.inspect(from, m.ID, func() (*wire.Reply, error) { return n.inspector.page(m) })
	case *wire.Admin:
		n.inspect(from, m.ID, func() (*wire.Reply, error) { return n.inspector.admin(m) })
	case *wire.Status:
		n.reply(from, m.ID, &wire.Reply{Standing: &wire.Standing{Extent: n.store.Extent(), Mark: n.store.Mark()}}, n.failure())
	case *wire.Withdraw:
		n.undo(wire.Rollback{Undo: retrolog.Undo{Stamps: m.Stamps}})
	case *wire.Decision:
		n.obey(m)
	default:
		if h := n.hook.Load(); h != nil {
			(*h).Handle(from, m)
		}
	}
}

func (n *node) reply(to transport.Addr, id uint64, reply *wire.Reply, err error) {
	if err != nil {
		reply = &wire.Reply{Refusal: wire.Refuse(err)}
	}
	reply.ID = id
	n.link.Send(to, reply)
}

func (n *node) serve(from transport.Addr, r *wire.Request) (*wire.Reply, error) {
	if err := n.failure(); err != nil {
		return nil, err
	}
	for _, w := range [...]retrolog.Write{{Tentative: true, Changes: r.Tentative}, {Changes: r.Final}} {
		if len(w.Changes) > 0 {
			if err := n.store.Write(w); err != nil {
				return nil, err
			}
		}
	}
	reply := &wire.Reply{}
	if len(r.Reads) > 0 {
		reply.Values = make([]retrolog.Versions, len(r.Reads))
	}
	for i, key := range r.Reads {
		versions, tentative, err := n.store.Get(key)
		if err != nil {
			return nil, err
		}
		reply.Values[i] = versions
		if stamp := versions.Newest().Stamp; tentative && r.Reader != 0 && stamp.Origin != r.Reader && stamp.After(n.decided) {
			reply.Undecided = hlc.Max(reply.Undecided, stamp)
			if !slices.Contains(n.readers[stamp], from) {
				n.readers[stamp] = append(n.readers[stamp], from)
			}
		}
	}
	return reply, nil
}

// owe changes what is due after the next sync, and asks for one.
func (n *node) owe(change func(*debts)) {
	n.mu.Lock()
	change(&n.owed)
	n.mu.Unlock()
	select {
	case n.wake <- struct{}{}:
	default:
	}
}

func (n *node) failure() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.failed
}

func (n *node) syncLoop() {
	trim := time.NewTicker(time.Second)
	defer trim.Stop()
	for {
		var err error
		select {
		case <-n.stop:
			return
		case <-trim.C:
			err = errors.Join(n.store.Trim(), n.inspector.sweep())
		case <-n.wake:
			err = n.settle()
		}
		if err != nil {
			n.mu.Lock()
			n.failed = err
			n.mu.Unlock()
		}
	}
}

// settle syncs the store and pays the debts that were waiting for it.
func (n *node) settle() error {
	n.mu.Lock()
	owed := n.owed
	n.owed = debts{}
	n.mu.Unlock()

	err := n.store.Sync()
	if err == nil {
		for to, ids := range owed.synced {
			n.link.Send(to, &wire.Synced{IDs: ids})
		}
		if p := owed.progress; p != nil {
			for i := range p.Swaps {
				p.Swaps[i].Done = n.link.Now()
			}
			n.link.Send(transport.Coordinator, p)
		}
	}
	return err
}
