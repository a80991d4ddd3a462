package node

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// The coordinator's latest memo is in this file, as JSON. It is on disk before any mark that rests on it is in the log.
const memoFile = "memo.json"

// This file has the epoch of the last recall, below which the node obeys no coordinator.
const recalledFile = "recalled.json"

// load reads a file that save wrote, if there is one.
func load[T any](n *Node, file string) (*T, error) {
	path := filepath.Join(n.dir, file)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var value *T
	if json.Unmarshal(data, &value) != nil || value == nil {
		return nil, fmt.Errorf("%w: %s", retrolog.ErrCorrupt, path)
	}
	return value, nil
}

// save is false if the disk has failed.
func save[T any](n *Node, file string, value T) bool {
	data, err := json.Marshal(value)
	if err == nil && !n.readOnly {
		err = datadir.WriteFile(filepath.Join(n.dir, file), data)
	}
	return !n.fail(err)
}

func (n *Node) loadMemo() (err error) {
	if n.memo, err = load[wire.Memo](n, memoFile); n.memo == nil {
		return err
	} else if !n.memo.Sound() {
		return fmt.Errorf("%w: %s", retrolog.ErrCorrupt, filepath.Join(n.dir, memoFile))
	}
	n.epoch = n.memo.Epoch()
	n.cohosted.Store(n.memo.Cohosted)
	n.adoptMembership(n.memo.Membership)
	return nil
}

func (n *Node) loadRecalled() error {
	epoch, err := load[wire.Epoch](n, recalledFile)
	if epoch != nil {
		n.epoch = max(n.epoch, *epoch)
	}
	return err
}

func (n *Node) serial() uint64 {
	if n.memo == nil {
		return 0
	}
	return n.memo.Serial
}

// remember keeps m, if it is news.
func (n *Node) remember(m *wire.Memo) {
	if m != nil && m.Serial > n.serial() && save(n, memoFile, m) {
		n.memo = m
		n.cohosted.Store(m.Cohosted)
		n.adoptMembership(m.Membership)
	}
}

// recollect tells a coordinator that is starting what the node knows.
func (n *Node) recollect(r *wire.Recall) {
	answer := &wire.Recollection{Recall: *r, Obeyed: n.epoch, Memo: n.memo, Mark: n.store.Mark(), Tentative: n.store.Extent().Tentative}
	if r.Epoch > n.epoch && !save(n, recalledFile, r.Epoch) {
		return
	}
	if n.epoch = max(n.epoch, r.Epoch); !n.recollecting.CompareAndSwap(false, true) {
		return // it will ask again
	}
	n.inspector.running.Go(func() {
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
