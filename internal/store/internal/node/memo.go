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

func (n *Node) loadMemo() error {
	path := filepath.Join(n.dir, memoFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if json.Unmarshal(data, &n.memo) != nil || n.memo == nil || !n.memo.Sound() {
		return fmt.Errorf("%w: %s", retrolog.ErrCorrupt, path)
	}
	n.adoptMembership(n.memo.Membership)
	return nil
}

func (n *Node) serial() uint64 {
	if n.memo == nil {
		return 0
	}
	return n.memo.Serial
}

// remember keeps m, if it is news.
func (n *Node) remember(m *wire.Memo) {
	if m == nil || m.Serial <= n.serial() {
		return
	}
	data, err := json.Marshal(m)
	if err == nil && !n.readOnly {
		err = datadir.WriteFile(filepath.Join(n.dir, memoFile), data)
	}
	if !n.fail(err) {
		n.memo = m
		n.adoptMembership(m.Membership)
	}
}

// recollect tells a coordinator that has lost its journal what the node knows.
func (n *Node) recollect(r *wire.Recall) {
	answer := &wire.Recollection{Recall: *r, Obeyed: n.epoch, Memo: n.memo, Mark: n.store.Mark(), Tentative: n.store.Extent().Tentative}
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
