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
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/cluster"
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
	c := (*cluster.Cluster)(w.cluster)
	return w.fill(endOf(transport.Coordinator), (*store.Cluster)(w.cluster.Store()).Dir().Journal(), c.KillCoordinator, c.StartCoordinator)
}

func (w *world) lastSegment(node int) string {
	segments, err := filepath.Glob(filepath.Join(w.dir(node), "log", "0*"))
	w.must(err)
	return segments[len(segments)-1]
}

func (f fault) tears() bool {
	return f.Kind == tearLog || f.Kind == fillDisk || f.Kind == killAll && f.Victim%2 == 0 // the power failed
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
		if slices.Contains([]faultKind{tearLog, loseDisk, cutTail, killAll, loseJournal, revertJournal, fillDisk, replaceNode}, f.Kind) {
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

// lose has a node lose data, but only while the others are whole, and a majority of each key's replicas. They are no
// longer so once too many have started with torn logs, for the node's last heartbeat may have them all catch up.
func (w *world) lose(node int, data func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	others := (quorum.Only(w.nodes) - 1) &^ w.removed &^ quorum.Only(node)
	if !w.whole(others) || w.gone&others != 0 || w.Store.Replicas < 3 || w.traffic.away&others != 0 || w.traffic.journals > 0 ||
		w.marked(others, "doubted").Len() > (w.Store.Replicas-1)/2 {
		return
	}
	data()
	w.lostData = true
	for i := range w.history.Plain {
		w.history.Plain[i].Fragile = !w.everywhere[i]
	}
}

func (w *world) whole(nodes quorum.Set) bool { return w.marked(nodes, "whole") == nodes }

// marked returns those of nodes that have the file.
func (w *world) marked(nodes quorum.Set, file string) (have quorum.Set) {
	for node := range nodes.All() {
		if _, err := os.Stat(filepath.Join(w.dir(node), file)); err == nil {
			have |= quorum.Only(node)
		}
	}
	return have
}

// loseJournal does so only if it is the one disk lost, and the nodes' windows are longer than any can lag.
func (w *world) loseJournal() (lost bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if lost = w.Store.Window == 0 && w.Store.WindowBytes == 0 && w.gone&^w.removed == 0 && (!w.lostData || w.whole(w.fabric.Ring().Written())); lost {
		w.must(os.RemoveAll((*store.Cluster)(w.cluster.Store()).Dir().Journal()))
		w.traffic.journals++
	}
	return lost
}

// revertJournal has an operator put back a copy of the journal, and then think better of it. That must do no
// more harm than its loss, if the nodes have gone on since the copy. One of them, the sleeper, is down for all that time.
func (w *world) revertJournal(age time.Duration, sleeper int) {
	c, dir, backup := (*cluster.Cluster)(w.cluster), (*store.Cluster)(w.cluster.Store()).Dir().Journal(), w.t.TempDir()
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
