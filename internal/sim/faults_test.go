package sim

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A fault is one thing that goes wrong, for a while.
type fault struct {
	Kind         faultKind
	After, Lasts time.Duration
	// Victim is a node or a region. For a wrong clock, it picks the process.
	Victim int
	// cue, in a scenario's first fault, picks the message that After counts from.
	cue func(transport.Message) bool
}

type faultKind string

const (
	killNode        faultKind = "kill a node"
	tearLog         faultKind = "kill a node and tear its log"
	loseDisk        faultKind = "kill a node and lose its disk"
	killCoordinator faultKind = "kill the coordinator"
	killJob         faultKind = "kill the job's process"
	killAll         faultKind = "kill every process"
	addProcess      faultKind = "start a second process on the job"
	partition       faultKind = "cut a region off"
	deafen          faultKind = "cut a region off, inwards"
	mute            faultKind = "cut a region off, outwards"
	isolateNode     faultKind = "cut a node off from the coordinator"
	stallClients    faultKind = "hold a region's clients' messages back"
	clockAhead      faultKind = "put a clock 8 hours ahead"
	clockBehind     faultKind = "put a clock 100 s back"
)

var faultKinds = []faultKind{
	killNode, tearLog, loseDisk, killCoordinator, killCoordinator, killJob, killAll, addProcess,
	partition, deafen, mute, isolateNode, stallClients, clockAhead, clockBehind,
}

// A world is a cluster, and the means to make things go wrong with it.
type world struct {
	t       *testing.T
	cluster *runtime.Cluster
	fabric  *quorum.Fabric
	network *transport.Memory
	dir     func(node int) string

	mu         sync.Mutex
	rand       *rand.Rand
	unreliable float64
	tamper     func(from, to transport.Addr, m transport.Message) ([]time.Duration, bool)
	cue        func(transport.Message) bool
	cued       chan struct{}
	current    *fault
	healsAt    time.Time
	deadBelow  uint64 // client addresses below this belong to processes that were killed
	writes     []sentWrite
}

type sentWrite struct {
	to      transport.Addr
	request *wire.Request
}

func newWorld(t *testing.T, cluster *runtime.Cluster, r *rand.Rand, s scenario) *world {
	fabric, dir := backstage.Fabric(cluster.Store()), backstage.Dir(cluster.Store())
	w := &world{t: t, cluster: cluster, fabric: fabric, network: fabric.Net.(*transport.Memory), dir: dir.Node, rand: r, unreliable: s.Unreliable}
	if w.tamper = s.tamper; len(s.Faults) > 0 {
		w.cue, w.cued = s.Faults[0].cue, make(chan struct{})
	}
	w.network.SetFault(w.deliver)
	w.network.SetClocks(w.clockError)
	return w
}

var onTime = []time.Duration{0}

func (w *world) deliver(from, to transport.Addr, m transport.Message) []time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if request, ok := m.(*wire.Request); ok && len(request.Tentative) > 0 {
		w.writes = append(w.writes, sentWrite{to, request})
	}
	dead := func(a transport.Addr) bool { return a.Role == transport.RoleClient && a.ID < w.deadBelow }
	if dead(from) || dead(to) {
		return nil
	}
	if w.cue != nil && w.cue(m) {
		w.cue = nil
		close(w.cued)
	}
	if w.tamper != nil {
		if fate, tampered := w.tamper(from, to, m); tampered {
			return fate
		}
	}
	if f := w.current; f != nil {
		leaves, enters := int(from.Region) == f.Victim%3 && to.Region != from.Region, int(to.Region) == f.Victim%3 && to.Region != from.Region
		switch {
		case f.Kind == partition && (leaves || enters), f.Kind == deafen && enters, f.Kind == mute && leaves:
			return nil
		case f.Kind == isolateNode && slices.Contains([]transport.Addr{from, to}, transport.Coordinator) && slices.Contains([]transport.Addr{from, to}, transport.Node(f.Victim)):
			return nil
		case f.Kind == stallClients && from.Role == transport.RoleClient && int(from.Region) == f.Victim%3:
			return []time.Duration{time.Until(w.healsAt)}
		}
	}
	if w.rand.Float64() >= w.unreliable {
		return onTime
	}
	late := time.Duration(w.rand.Int64N(int64(time.Second)))
	return oneOf(w.rand, nil, []time.Duration{late}, []time.Duration{0, late})
}

func (w *world) clockError(a transport.Addr) time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	f := w.current
	if f == nil || f.Kind != clockAhead && f.Kind != clockBehind {
		return 0
	}
	victims := []bool{a == transport.Coordinator, a == transport.Node(f.Victim), a.Role == transport.RoleClient && int(a.Region) == f.Victim%3}
	switch {
	case !victims[f.After%3]:
		return 0
	case f.Kind == clockAhead:
		return 8 * time.Hour
	}
	return -100 * time.Second
}

func (w *world) must(err error) {
	if err != nil {
		w.t.Error(err)
	}
}

// suffer brings f about and heals it. kill and start stand for the job's processes.
func (w *world) suffer(f fault, kill, start func()) {
	lab := w.fabric.Lab
	w.mu.Lock()
	w.current, w.healsAt = &f, time.Now().Add(f.Lasts)
	if f.Kind == killJob || f.Kind == killAll {
		w.deadBelow = w.network.NewClient(0).ID
	}
	w.mu.Unlock()

	var heal []func()
	down := func(node int) {
		w.must(lab.KillNode(node))
		heal = append(heal, func() { w.must(lab.StartNode(node)) })
	}
	if f.Kind == killCoordinator || f.Kind == killAll {
		w.must(lab.KillCoordinator())
		heal = append(heal, func() { w.must(lab.StartCoordinator()) })
	}
	switch f.Kind {
	case killNode:
		down(f.Victim)
	case tearLog:
		down(f.Victim)
		w.tear(f.Victim)
	case loseDisk:
		down(f.Victim)
		w.must(os.RemoveAll(w.dir(f.Victim)))
	case killAll:
		for node := range w.fabric.Ring.Nodes() {
			down(node)
		}
		fallthrough
	case killJob:
		kill()
		heal = append(heal, start)
	case addProcess:
		start()
	}

	time.Sleep(f.Lasts)
	w.mu.Lock()
	w.current = nil
	w.mu.Unlock()
	for _, step := range heal {
		step()
	}
}

// tear leaves a node's log as a write does that the power cut short.
func (w *world) tear(node int) {
	segments, err := filepath.Glob(filepath.Join(w.dir(node), "log", "0*"))
	w.must(err)
	f, err := os.OpenFile(segments[len(segments)-1], os.O_APPEND|os.O_WRONLY, 0)
	w.must(err)
	defer f.Close()
	_, err = f.Write(append([]byte{200, 1, 7}, make([]byte, 40)...))
	w.must(err)
}

// calm ends the faults, and waits until every node serves.
func (w *world) calm() {
	w.mu.Lock()
	w.unreliable, w.tamper = 0, nil
	w.mu.Unlock()
	w.awaitNodes()
}

func (w *world) awaitNodes() {
	session := w.fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	for range 300 {
		time.Sleep(400 * time.Millisecond)
		if s, err := session.Coordinator(w.t.Context()); err == nil && s.Roster.Unread == 0 && !s.Behind {
			return
		}
	}
	w.t.Error("some node never caught up")
}

// replayWrites delivers every write once more to fabric's nodes, undone ones included.
func (w *world) replayWrites(fabric *quorum.Fabric) {
	session := fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	w.mu.Lock()
	writes := slices.Clone(w.writes)
	w.mu.Unlock()
	for _, write := range slices.Backward(writes) {
		// Without its epoch, which alone would have a restarted node ignore it.
		session.Link.Send(write.to, &wire.Request{Tentative: write.request.Tentative})
	}
	time.Sleep(time.Second)
}
