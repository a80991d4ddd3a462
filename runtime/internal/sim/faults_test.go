package sim

import (
	"os"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A fault is one thing that goes wrong for a while, or that an operator does. Each keeps its own time, so they overlap.
type fault struct {
	Kind faultKind
	// After counts from the Cue, or else from the start.
	Cue          cue
	After, Lasts time.Duration
	// Victim picks a node, a region, a job or a process.
	Victim   int
	From, To end // of a link

	begins time.Time     // zero until it is cued
	cued   chan struct{} // closed then
}

type faultKind string

const (
	killNode        faultKind = "kill a node"
	stopNode        faultKind = "stop a node as planned"
	rollNodes       faultKind = "take each node away in turn"
	tearLog         faultKind = "kill a node and tear its log"
	loseDisk        faultKind = "kill a node and lose its disk"
	revertDisk      faultKind = "start a node on an old copy of its disk"
	cutTail         faultKind = "kill a node and lose the end of its log"
	killCoordinator faultKind = "kill the coordinator"
	fillDisk        faultKind = "fill a node's disk"
	fillJournal     faultKind = "fill the coordinator's disk"
	loseJournal     faultKind = "kill the coordinator and lose its disk"
	loseHost        faultKind = "cut the coordinator off from the other hosts' nodes, and lose its host"
	tearOthers      faultKind = "tear every log but one, and lose that one's disk"
	revertJournal   faultKind = "start the coordinator on an old copy of its disk"
	addNode         faultKind = "add a node"
	removeNode      faultKind = "remove a node"
	replaceNode     faultKind = "lose a node for good, and put another in its place"
	killAll         faultKind = "kill every process"
	killProcess     faultKind = "kill a job's process"
	freezeProcess   faultKind = "freeze a job's process"
	stopProcess     faultKind = "ask a job's process to stop"
	failProcess     faultKind = "have the tasks of a job's process fail"
	addProcess      faultKind = "start another process on a job"
	partition       faultKind = "cut a region off"
	deafen          faultKind = "cut a region off, inwards"
	mute            faultKind = "cut a region off, outwards"
	cutLink         faultKind = "cut a link, one way"
	forsake         faultKind = "cut the links from the coordinator to a region"
	stallLink       faultKind = "hold a link's messages back"
	stallClients    faultKind = "hold a region's clients' messages back"
	slowDown        faultKind = "triple the round trips of a region, or of all"
	clockAhead      faultKind = "put a clock 8 hours ahead"
	clockBehind     faultKind = "put a clock 100 s back"
	deleteJob       faultKind = "delete a job"
	sendBulk        faultKind = "make a transaction that grows"
	keepSnapshot    faultKind = "keep a snapshot"
	restoreSnapshot faultKind = "restore a snapshot"
)

var faultKinds = []faultKind{
	killNode, killNode, stopNode, stopNode, rollNodes, rollNodes, tearLog, loseDisk, loseDisk, revertDisk, cutTail, killCoordinator, killCoordinator, killAll,
	killProcess, killProcess, freezeProcess, freezeProcess, stopProcess, stopProcess, stopProcess, failProcess, failProcess, addProcess, addProcess,
	partition, deafen, mute, cutLink, cutLink, cutLink, cutLink, forsake, forsake, forsake, forsake, stallLink, stallClients,
	slowDown, slowDown, clockAhead, clockBehind, keepSnapshot, keepSnapshot, restoreSnapshot, restoreSnapshot,
	fillDisk, fillDisk, fillJournal, fillJournal, loseJournal, loseJournal, loseJournal, revertJournal, revertJournal, addNode, addNode, addNode, addNode, removeNode, removeNode, removeNode, replaceNode, replaceNode,
	loseHost, loseHost, loseHost, tearOthers, tearOthers, deleteJob, deleteJob, deleteJob, sendBulk,
}

var processFaults = []faultKind{killProcess, freezeProcess, stopProcess, failProcess, addProcess}

// A cue is a moment at which a fault is likely to do harm.
type cue string

const (
	nodeReturns     cue = "a node returns"
	verdictInFlight cue = "a verdict is in flight"
	keysMove        cue = "keys move"
	epochEnds       cue = "an epoch ends"
	firstWrite      cue = "a task writes"
	undecidedRead   cue = "a task in the victim's region reads a task's write, which is seldom decided yet"
	snapshotKept    cue = "a snapshot is kept"
	rollbackDecided cue = "a rollback is decided"
	rollbackSwapped cue = "a node has swapped"
)

func (c cue) is(m transport.Message) bool {
	switch m := m.(type) {
	case *wire.Request:
		return c == firstWrite && len(m.Tentative) > 0
	case *wire.Reply:
		byTask := func(vs retrolog.Versions) bool { return len(vs) > 0 && !wire.Plain(vs.Newest().Stamp) }
		return c == undecidedRead && slices.ContainsFunc(m.Values, byTask)
	case *wire.Admin:
		return c == snapshotKept && m.Keep != nil && !wire.IsPin(m.Keep.Name)
	case *wire.Progress:
		return c == rollbackSwapped && len(m.Swaps) > 0
	case *wire.Decision:
		undoes := len(m.Undos) > 0
		return c == keysMove && m.Memo != nil && m.Memo.Membership.Also != 0 || c == nodeReturns && m.CatchUp != nil || c == rollbackDecided && undoes || c == epochEnds && undoes && len(m.Undos[0].Fences) > 0 ||
			c == verdictInFlight && !m.Mark.Horizon.IsZero() && m.Decided != m.Mark.Horizon
	}
	return false
}

func (f *fault) hear(to transport.Addr, m transport.Message) {
	if f.begins.IsZero() && f.Cue.is(m) && (f.Cue != undecidedRead || int(to.Region) == f.Victim) {
		f.arm()
	}
}

func (f *fault) arm() {
	f.begins = time.Now().Add(f.After)
	close(f.cued)
}

func (f *fault) active() bool {
	since := time.Since(f.begins)
	return !f.begins.IsZero() && since >= 0 && since < f.Lasts
}

func (w *world) hinders(f *fault, from, to transport.Addr) bool {
	region, source, target := f.Victim%w.Store.Network.Regions(), w.regionOf(from), w.regionOf(to)
	leaves, enters := source == region && target != region, target == region && source != region
	switch f.Kind {
	case partition:
		return leaves || enters
	case slowDown:
		return leaves || enters || f.Victim >= 30
	case deafen:
		return enters
	case mute:
		return leaves
	case cutLink, forsake, stallLink:
		return endOf(from) == f.From && endOf(to) == f.To
	case loseJournal: // its last words to the nodes never leave its host
		return from == transport.Coordinator && to.Role == transport.RoleNode
	case loseHost:
		return from == transport.Coordinator && to.Role == transport.RoleNode && target != 0
	case stallClients:
		return from.Role == transport.RoleClient && source == region
	}
	return false
}

// clockError has one clock wrong at a time, as a majority must be right.
func (w *world) clockError(a transport.Addr) time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, f := range w.faults {
		if f.Kind != clockAhead && f.Kind != clockBehind || !f.active() {
			continue
		}
		victims := []end{{transport.RoleCoordinator, 0}, {transport.RoleNode, f.Victim / 3 % w.Store.Nodes}, {transport.RoleClient, f.Victim / 3 % w.Store.Network.Regions()}}
		switch {
		case endOf(a) != victims[f.Victim%3]:
			return 0
		case f.Kind == clockAhead:
			return 8 * time.Hour
		}
		return -100 * time.Second
	}
	return 0
}

// inflict brings f about, if the network does not, and returns once it has healed.
func (w *world) inflict(f *fault) {
	node := f.Victim % w.started()
	switch f.Kind {
	case killNode:
		defer w.killNode(node, func() {})()
	case stopNode:
		defer w.stopNode(node)()
	case rollNodes:
		w.rollNodes(f)
	case tearLog:
		defer w.killNode(node, func() { w.tear(node) })()
	case loseDisk:
		defer w.killNode(node, func() { w.lose(node, func() { w.must(os.RemoveAll(w.dir(node))) }) })()
	case revertDisk:
		w.revertDisk(f.Lasts, node)
	case cutTail:
		defer w.killNode(node, func() { w.lose(node, func() { w.cutTail(node) }) })()
	case killCoordinator:
		defer w.killCoordinator(func() {})()
	case fillDisk:
		defer w.fillDisk(node)()
	case fillJournal:
		defer w.fillJournal()()
	case loseJournal:
		time.Sleep(min(f.Lasts/2, time.Second))
		defer w.killCoordinator(func() { w.loseJournal() })()
	case loseHost:
		time.Sleep(min(f.Lasts/2, time.Second))
		defer w.loseHost()()
	case tearOthers:
		w.tearOthers(node, f.Victim%2 == 0)
	case deleteJob:
		w.deleteJob(f)
	case sendBulk:
		w.sendBulk(f)
	case revertJournal:
		w.revertJournal(f.Lasts, node)
	case addNode:
		if w.addNode(); f.Victim%2 == 0 { // to take another's place
			time.Sleep(f.Lasts)
			w.removeNode(f.Victim / 2 % w.started())
		}
	case removeNode:
		w.removeNode(node)
	case replaceNode:
		w.replaceNode(node, f.Lasts)
	case killAll:
		w.killProcesses(f.Lasts)
		defer w.killCoordinator(func() {
			if f.Victim%3 == 0 {
				w.loseJournal()
			}
		})()
		for node := range w.started() {
			defer w.killNode(node, func() {
				if f.Victim%2 == 0 { // the power failed
					w.tear(node)
				}
			})()
		}
	case killProcess, freezeProcess, stopProcess, failProcess:
		w.afflictProcess(f)
	case addProcess:
		w.addProcess(f.Victim)
	case keepSnapshot:
		w.keep(f)
	case restoreSnapshot:
		w.restore(f)
	}
	time.Sleep(time.Until(f.begins.Add(f.Lasts)))
}

// takeDown kills a server, unless it is down already, and returns what starts it again.
func (w *world) takeDown(server end, kill, start func() error) (heal func()) {
	w.mu.Lock()
	down := w.down[server]
	w.down[server] = true
	w.mu.Unlock()
	if down {
		return func() {}
	}
	w.must(kill())
	return func() {
		w.must(start())
		w.mu.Lock()
		defer w.mu.Unlock()
		w.down[server] = false
	}
}

func (w *world) killCoordinator(damage func()) (heal func()) {
	kill := func() error {
		defer damage()
		return innerOf(w.cluster).KillCoordinator()
	}
	return w.takeDown(endOf(transport.Coordinator), kill, innerOf(w.cluster).StartCoordinator)
}

func (w *world) killNode(node int, damage func()) (heal func()) {
	kill := func() error {
		defer damage()
		return (*store.Cluster)(w.cluster.Store()).KillNode(node)
	}
	return w.takeDown(end{transport.RoleNode, node}, kill, func() error { return (*store.Cluster)(w.cluster.Store()).StartNode(node) })
}

func (w *world) stopNode(node int) (heal func()) {
	nodes := (*store.Cluster)(w.cluster.Store())
	return w.takeDown(end{transport.RoleNode, node}, func() error { return nodes.StopNode(node) }, func() error { return nodes.StartNode(node) })
}

// rollNodes stops or kills the nodes one after another. It does not wait for one to catch up before the next goes.
func (w *world) rollNodes(f *fault) {
	nodes := w.started()
	for i := range nodes {
		node := (f.Victim + i) % nodes
		var heal func()
		if f.Victim%2 == 0 {
			heal = w.stopNode(node)
		} else {
			heal = w.killNode(node, func() {})
		}
		time.Sleep(f.Lasts / 2)
		heal()
		time.Sleep(f.Lasts / 4)
	}
}
