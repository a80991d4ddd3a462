package sim

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/coordinator"
	"github.com/mulligan-kv/mulligan/runtime/internal/journal"
)

// brokeDown hears that servers have stopped. Only a full disk or an old journal should stop one, and the operator sees to those.
func (w *world) brokeDown(cause error) {
	expected := errors.Is(cause, syscall.ENOSPC) || errors.Is(cause, coordinator.ErrJournalBehind) && w.reverted.Load()
	if !expected {
		w.broken("Progress", "%v", cause)
	}
}

// fill leaves a server running on a full disk, as an embedded one does, until the operator has made room.
func (w *world) fill(server end, dir string, kill, start func() error) (heal func()) {
	var free func()
	return w.takeDown(server, func() error { free = datadir.Fill(dir); return nil }, func() error {
		_ = kill() // it fails if anything was to be written
		free()
		return start()
	})
}

func (w *world) fillDisk(node int) (heal func()) {
	nodes := (*store.Cluster)(w.cluster.Store())
	return w.fill(end{transport.RoleNode, node}, w.dir(node), func() error { return nodes.KillNode(node) }, func() error { return nodes.StartNode(node) })
}

func (w *world) fillJournal() (heal func()) {
	c := innerOf(w.cluster)
	return w.fill(endOf(transport.Coordinator), (*store.Cluster)(w.cluster.Store()).Dir().Journal(), c.KillCoordinator, c.StartCoordinator)
}

func (w *world) lastSegment(node int) string {
	segments, err := filepath.Glob(filepath.Join(w.dir(node), "log", "0*"))
	w.must(err)
	return segments[len(segments)-1]
}

// tear leaves a node's log as a write does that the power cut short.
func (w *world) tear(node int) {
	f, err := os.OpenFile(w.lastSegment(node), os.O_APPEND|os.O_WRONLY, 0)
	w.must(err)
	defer f.Close()
	_, err = f.Write(append([]byte{200, 1, 7}, make([]byte, 40)...))
	w.must(err)
}

// cutTail tears a log within entries that were acknowledged. Nobody can tell that from a mere tear, so it happens only
// where no other log or disk is ever damaged. It spares what Pebble has flushed, or the node would refuse to start.
func (w *world) cutTail(node int) {
	damage := 0
	for _, f := range w.Faults {
		if slices.Contains([]faultKind{tearLog, loseDisk, revertDisk, cutTail, killAll, loseJournal, revertJournal, fillDisk, replaceNode, loseHost, tearOthers}, f.Kind) {
			damage++
		}
	}
	if tables, _ := filepath.Glob(filepath.Join(w.dir(node), "data", "*.sst")); damage > 1 || len(tables) > 0 {
		return
	}
	info, err := os.Stat(w.lastSegment(node))
	if w.must(err); info.Size() > 1000 {
		w.must(os.Truncate(w.lastSegment(node), info.Size()-w.rand.Int64N(500)))
		w.tear(node)
	}
}

// lose has a node lose data, but only while the others have dropped none, and are a majority of each key's replicas.
func (w *world) lose(node int, data func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	others := (quorum.Only(w.nodes) - 1) &^ w.removed &^ quorum.Only(node)
	if !w.whole(others) || w.gone&others != 0 || w.Store.Replicas < 3 || w.traffic.lacking&others != 0 || w.traffic.journals > 0 {
		return
	}
	data()
	w.lostData = true
	for i := range w.history.Plain {
		w.history.Plain[i].Fragile = !w.everywhere[i]
	}
}

func (w *world) whole(nodes quorum.Set) bool {
	for node := range nodes.All() {
		if _, err := os.Stat(filepath.Join(w.dir(node), "whole")); err != nil {
			return false
		}
	}
	return true
}

// revertDisk copies a node's disk, and later puts the copy back while the node is absent.
func (w *world) revertDisk(age time.Duration, node int) {
	backup, copied := w.t.TempDir(), false
	w.killNode(node, func() { copied = os.CopyFS(backup, os.DirFS(w.dir(node))) == nil })()
	time.Sleep(age)
	w.killNode(node, func() {
		time.Sleep(5 * time.Second)
		w.mu.Lock()
		absent := w.traffic.lacking.Has(node)
		w.mu.Unlock()
		if copied && absent {
			w.lose(node, func() { w.must(errors.Join(os.RemoveAll(w.dir(node)), os.CopyFS(w.dir(node), os.DirFS(backup)))) })
		}
	})()
}

// loseHost kills the coordinator and node 0 together, and loses both their disks if the cluster can afford that node's.
func (w *world) loseHost() (heal func()) {
	var startNode func()
	startCoordinator := w.killCoordinator(func() {
		startNode = w.killNode(0, func() {
			w.lose(0, func() {
				if w.mayLoseJournal() {
					w.wipeJournal()
				}
				w.must(os.RemoveAll(w.dir(0)))
			})
		})
	})
	return func() {
		if startNode != nil {
			startNode()
		}
		startCoordinator()
	}
}

// tearOthers loses a node's disk while all the others are mending their logs, or else in the power cut that tears those.
func (w *world) tearOthers(node int, together bool) {
	for other := range w.started() {
		if other != node {
			w.killNode(other, func() { w.tear(other) })()
		}
	}
	if !together {
		time.Sleep(w.Store.Network.RoundTrip[0][2]*3/2 + 20*time.Millisecond)
	}
	w.killNode(node, func() { w.lose(node, func() { w.must(os.RemoveAll(w.dir(node))) }) })()
}

// strand has two of three nodes go absent in turn and fail to catch up, and then loses the third disk. The cluster is at
// rest, so they have missed nothing, and what the operator recovers must be whole. It is false for other clusters.
func (w *world) strand() bool {
	nodes := slices.Collect(w.fabric.Ring().Everyone().All())
	if len(nodes) != 3 || w.Store.Replicas != 3 {
		return false
	}
	w.setTamper(func(_, _ transport.Addr, m transport.Message) ([]time.Duration, bool) {
		admin, isAdmin := m.(*wire.Admin)
		return nil, m.Kind() == wire.KindScan || isAdmin && admin.Missed != nil
	})
	session := w.fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	lease := session.Timing().Reaching(time.Second).Lease()
	for _, node := range nodes[1:] {
		start := w.killNode(node, func() {})
		time.Sleep(lease)
		start()
		time.Sleep(lease / 2)
	}
	w.killNode(nodes[0], func() { w.must(os.RemoveAll(w.dir(nodes[0]))) })()
	w.setTamper(nil)
	time.Sleep(lease / 2)
	reply, err := session.Ask(w.t.Context(), transport.Coordinator, func(id uint64) transport.Message { return &wire.Recover{ID: id, Force: true} })
	if err != nil || reply.Standing.Loss == nil {
		w.broken("Progress", "with no whole replica left, the coordinator answers %+v, %v", reply, err)
	}
	w.awaitNodes()
	return true
}

// loseJournal does so only if it is the one disk lost.
func (w *world) loseJournal() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.mayLoseJournal() || w.lostData && !w.whole(w.fabric.Ring().Written()) {
		return false
	}
	w.wipeJournal()
	return true
}

// mayLoseJournal reports whether every node could answer a recall, from a window that is longer than any can lag.
func (w *world) mayLoseJournal() bool {
	return w.Store.Window == 0 && w.Store.WindowBytes == 0 && w.gone&^w.removed == 0
}

func (w *world) wipeJournal() {
	w.must(os.RemoveAll((*store.Cluster)(w.cluster.Store()).Dir().Journal()))
	w.traffic.journals++
}

// revertJournal has an operator put back a copy of the journal, and then think better of it. That must do no
// more harm than its loss, if the nodes have gone on since the copy. One of them, the sleeper, is down for all that time.
func (w *world) revertJournal(age time.Duration, sleeper int) {
	c, dir, backup := innerOf(w.cluster), (*store.Cluster)(w.cluster.Store()).Dir().Journal(), w.t.TempDir()
	var old journal.State
	w.killCoordinator(func() {
		j, err := journal.Open(dir, journal.Options{Window: time.Hour, NoSync: true})
		if w.must(err); err == nil {
			old, _, err = j.Load()
			w.must(errors.Join(err, j.Close(), os.CopyFS(backup, os.DirFS(dir))))
		}
	})()
	wake := sync.OnceFunc(w.killNode(sleeper, func() {}))
	defer wake()
	time.Sleep(age)
	w.killCoordinator(func() {
		if wake(); old.Epoch == 0 || !w.goneOnSince(old) || !w.loseJournal() {
			return
		}
		w.reverted.Store(true)
		defer w.reverted.Store(false)
		w.must(os.CopyFS(dir, os.DirFS(backup)))
		for range 8 { // as a supervisor would
			w.must(c.StartCoordinator())
			time.Sleep(time.Second)
			w.must(c.KillCoordinator())
		}
		w.must(os.RemoveAll(dir))
	})()
}

// goneOnSince reports whether more of old's nodes have a later memo than may be absent.
func (w *world) goneOnSince(old journal.State) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	later := 0
	for node := range quorum.Set(cmp.Or(old.Membership, w.fabric.Founding().Membership).Read).All() {
		if w.traffic.memos[node] >= (old.Epoch + 1).FirstSerial() {
			later++
		}
	}
	return later > (w.Store.Replicas-1)/2
}
