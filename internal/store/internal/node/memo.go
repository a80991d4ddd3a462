package node

import (
	"fmt"
	"path/filepath"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// The coordinator's latest memo is in this file, as JSON. It is on disk before any mark that rests on it is in the log.
const memoFile = "memo.json"

// This file has the epoch of the last recall, below which the node obeys no coordinator.
const recalledFile = "recalled.json"

func (n *Node) loadMemo() error {
	m, err := load[wire.Memo](n.folder, memoFile)
	if m == nil {
		return err
	} else if !m.Sound() {
		return fmt.Errorf("%w: %s", retrolog.ErrCorrupt, filepath.Join(n.folder.path, memoFile))
	}
	n.epoch = m.Epoch()
	n.adoptMemo(m)
	return nil
}

func (n *Node) adoptMemo(m *wire.Memo) {
	n.memo.Store(m)
	n.adoptMembership(m.Membership)
}

func (n *Node) loadRecalled() error {
	epoch, err := load[wire.Epoch](n.folder, recalledFile)
	if epoch != nil {
		n.epoch = max(n.epoch, *epoch)
	}
	return err
}

func (n *Node) serial() uint64 {
	if m := n.memo.Load(); m != nil {
		return m.Serial
	}
	return 0
}

// cohosted is as in the node's memo.
func (n *Node) cohosted() uint64 {
	if m := n.memo.Load(); m != nil {
		return m.Cohosted
	}
	return 0
}

func (n *Node) isCohosted() bool { return quorum.Set(n.cohosted()).Has(n.id) }

// remember keeps m, if it is news.
func (n *Node) remember(m *wire.Memo) {
	if m == nil || m.Serial <= n.serial() {
		return
	}
	if n.fail(save(n.folder, memoFile, m)) {
		return
	}
	n.adoptMemo(m)
}

// recollect tells a coordinator that is starting what the node knows.
func (n *Node) recollect(r *wire.Recall) {
	answer := &wire.Recollection{Recall: *r, Obeyed: n.epoch, Memo: n.memo.Load(), Mark: n.store.Mark(), Tentative: n.store.Extent().Tentative}
	if r.Epoch > n.epoch && n.fail(save(n.folder, recalledFile, r.Epoch)) {
		return
	}
	if n.epoch = max(n.epoch, r.Epoch); !n.recollecting.CompareAndSwap(false, true) {
		return // it will ask again
	}
	n.inspections.running.Go(func() {
		defer n.recollecting.Store(false)
		err := n.store.Sync()
		if err == nil && r.Lagging != nil {
			answer.Undone, err = n.store.UndoneSince(*r.Lagging)
		}
		if !n.fail(err) {
			n.link.Send(transport.Coordinator, answer)
		}
	})
}
