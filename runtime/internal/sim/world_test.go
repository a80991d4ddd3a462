package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A world is a cluster, its users, and the means to make things go wrong with both.
type world struct {
	scenario
	t         *testing.T
	ctx       context.Context // ends when the jobs have had time enough
	cluster   *runtime.Cluster
	fabric    *quorum.Fabric
	dir       func(node int) string
	loads     []*workload
	followers []*follower
	users     sync.WaitGroup
	// reverted says that the coordinator has an old copy of its journal.
	reverted atomic.Bool

	mu       sync.Mutex
	rand     *rand.Rand
	faults   []*fault
	nodes    int // that have been started
	removed  quorum.Set
	gone     quorum.Set // dead for good
	lostData bool       // some node has
	down     map[end]bool
	alive    []*process
	owners   map[transport.Addr]*process
	traffic  traffic
	graph    *graphTraffic
	heard    map[string]string // by link and kind, the last message; see eavesdrop

	spoiler          *kv.Client // see script.spoils
	acknowledged     hlc.Stamp  // the latest commit that any process has been told of
	acknowledgements []acknowledgement
	serial           int
	attempts         []*Attempt
	kept             map[string]bool // whether each snapshot is to be there
	everywhere       map[int]bool    // the plain writes that every replica has acknowledged
	lastWords        []*lastWord
	history          History
}

func newWorld(t *testing.T, r *rand.Rand, s scenario) *world {
	w := &world{
		scenario: s, t: t, nodes: s.Store.Nodes, rand: fork(r), traffic: newTraffic(), graph: &graphTraffic{changes: map[hlc.Stamp]*Step{}},
		down: map[end]bool{}, owners: map[transport.Addr]*process{}, kept: map[string]bool{}, everywhere: map[int]bool{},
	}
	w.Store.Dir = t.TempDir()
	w.start()
	w.history = History{
		Forbidden: forbidden,
		Holds:     func(node int, key string) bool { return w.fabric.Ring().Replicas(key, w.fabric.Replicas).Has(node) },
		Exclusive: len(s.Jobs) == 1 && s.Jobs[0].Options.Mode == runtime.Sequential && s.Jobs[0].Checks == unguarded && len(s.Services)+len(s.Faults) == 0 && !s.Scans,
	}
	for i, job := range s.Jobs {
		w.loads, w.history.Jobs = append(w.loads, newWorkload(r, &s, job, i)), append(w.history.Jobs, Job{Tasks: job.Tasks, Named: !job.Unnamed})
	}
	for _, plan := range s.Followers {
		w.followers = append(w.followers, &follower{plan, followerKinds[plan.Name], len(w.history.Jobs), map[hlc.Stamp]*Step{}})
		w.history.Jobs = append(w.history.Jobs, Job{})
	}
	for _, f := range s.Faults {
		if f.cued = make(chan struct{}); f.Cue == "" {
			f.After += 3 * s.Store.Network.RoundTrip[0][2] // about when the first task starts
			f.arm()
		}
		w.faults = append(w.faults, &f)
	}
	network := w.fabric.Net.(*transport.Memory)
	network.SetFault(w.deliver)
	network.SetClocks(w.clockError)
	return w
}

func fork(r *rand.Rand) *rand.Rand { return rand.New(rand.NewPCG(r.Uint64(), r.Uint64())) }

func (w *world) start() {
	cluster, err := runtime.Start(runtime.Config{Store: w.Store})
	if err != nil {
		w.t.Fatalf("Progress is broken: the cluster does not start: %v", err)
	}
	w.t.Cleanup(func() { _ = cluster.Close() })
	(*store.Cluster)(cluster.Store()).OnBreakdown(w.brokeDown)
	w.cluster, w.fabric, w.dir = cluster, (*store.Cluster)(cluster.Store()).Fabric(), (*store.Cluster)(cluster.Store()).Dir().Node
}

func (w *world) setTamper(tamper func(from, to transport.Addr, m transport.Message) ([]time.Duration, bool)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.tamper = tamper
}

func (w *world) must(err error) {
	if err != nil {
		w.t.Helper()
		w.t.Error(err)
	}
}

func (w *world) broken(promise, format string, args ...any) {
	w.t.Errorf("%s is broken: %s", promise, fmt.Sprintf(format, args...))
}

// nextSerial returns a number for a value that nobody else writes. The caller holds w.mu.
func (w *world) nextSerial() int {
	w.serial++
	return w.serial
}

// live runs the jobs, the kv clients and the faults to their ends, and leaves every node serving.
func (w *world) live(r *rand.Rand) {
	var cancel context.CancelFunc
	w.ctx, cancel = context.WithCancel(w.t.Context())
	defer cancel()
	defer time.AfterFunc(10*time.Minute, func() {
		w.eavesdrop()
		cancel()
	}).Stop()
	var err error
	w.spoiler, err = w.cluster.Store().Client(kv.ClientConfig{})
	w.must(err)
	writers := []*kv.Client{w.spoiler}
	for _, load := range w.loads {
		waitsFor := 1
		// A process that comes when the job is over, or has been restored, would wait for ever.
		if load.Gathers && !slices.ContainsFunc([]faultKind{killAll, killProcess, freezeProcess, stopProcess, failProcess, addProcess, restoreSnapshot, deleteJob}, w.has) {
			waitsFor += load.Helpers
		}
		for range 1 + load.Helpers {
			w.users.Go(func() {
				time.Sleep(load.Start)
				w.supervise(load, waitsFor)
			})
		}
	}
	for _, plan := range w.Services {
		r := fork(r)
		w.users.Go(func() { w.serve(plan, r) })
	}
	for _, plan := range w.Writers {
		client, err := w.cluster.Store().Client(plan.Client)
		w.must(err)
		r := fork(r)
		hasty := plan.Hasty || plan.Dies != 0
		if !hasty {
			writers = append(writers, client)
		}
		w.users.Go(func() {
			if w.write(client, plan, r); hasty {
				_ = client.Close() // it fails if some replica is yet to get a write
			}
		})
	}
	if w.Queues > 0 {
		for _, user := range []func(*rand.Rand, time.Duration){w.runQueue, w.crowd} {
			r := fork(r)
			w.users.Go(func() { user(r, w.Queues) })
		}
	}

	finishFollowers := w.startFollowers(r)

	var cued sync.WaitGroup
	over, end := context.WithCancel(w.ctx)
	w.users.Add(1) // while a fault may yet add a process
	viewers := fork(r)
	for range 2 {
		r := fork(viewers)
		cued.Go(func() { w.view(over, r) })
	}
	if w.Graph != nil {
		for range w.Graph.Changers {
			r := fork(viewers)
			w.users.Go(func() { w.changeGraph(r) })
		}
		r := fork(viewers)
		cued.Go(func() { w.readAnswers(over, r) })
	}
	cued.Go(func() { w.observe(over, func(o observer) { o.watch(r) }) })
	w.suffer()
	w.users.Done()
	w.users.Wait()
	end()
	cued.Wait()

	w.mu.Lock()
	w.Unreliable, w.tamper = 0, nil
	w.mu.Unlock()
	w.awaitNodes()
	for _, client := range writers {
		w.must(client.Close())
	}
	finishFollowers()
}

// suffer returns once every fault has healed. Those that have had no cue by the time that the others are over never come.
func (w *world) suffer() {
	var timed, all sync.WaitGroup
	tooLate := make(chan struct{})
	for _, f := range w.faults {
		if f.Cue == "" {
			timed.Go(func() { time.Sleep(f.After + f.Lasts) })
		}
		all.Go(func() {
			select {
			case <-f.cued:
			case <-tooLate:
			}
			w.mu.Lock()
			cued := !f.begins.IsZero()
			if !cued {
				f.Cue = ""
			}
			w.mu.Unlock()
			if cued {
				time.Sleep(time.Until(f.begins))
				w.inflict(f)
			}
		})
	}
	if timed.Wait(); slices.ContainsFunc(w.Faults, func(f fault) bool { return f.Cue != "" }) {
		time.Sleep(2 * time.Second)
	}
	close(tooLate)
	all.Wait()
}

func (w *world) awaitNodes() {
	session := w.fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	for range 300 {
		time.Sleep(400 * time.Millisecond)
		if s, err := session.Coordinator(w.t.Context()); err == nil && w.settled(s) {
			return
		}
	}
	w.eavesdrop()
	w.broken("Progress", "some node never caught up")
}

// replayWrites delivers every task's write once more, undone ones included, and those of the queue.
func (w *world) replayWrites() {
	session := w.fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	w.mu.Lock()
	writes := slices.Clone(w.traffic.writes)
	w.mu.Unlock()
	for _, write := range slices.Backward(writes) {
		// Without its epoch, which alone would have a restarted node ignore it.
		again := &wire.Request{Membership: session.Ring().Membership.Version, Tentative: write.request.Tentative}
		for _, c := range write.request.Final {
			if isFillerWrite(c) && w.history.Holds(int(write.to.ID), c.Key) {
				again.Final, again.Relay, again.Pass = append(again.Final, c), write.request.Relay, write.request.Pass
			}
		}
		session.Link.Send(write.to, again)
	}
	time.Sleep(time.Second)
}

// conclude completes the history from the traffic.
func (w *world) conclude() {
	w.mu.Lock()
	defer w.mu.Unlock()
	h := &w.history
	for _, a := range w.attempts {
		if !a.Stamp.IsZero() {
			unheard := !a.isTask() || h.Runs[a.Client.Run].CutShort
			inDoubt := slices.ContainsFunc(h.Calls, func(c Call) bool { return c.Task == a.Task && c.Answer == FateOpen })
			w.traffic.complete(a, unheard, unheard || inDoubt)
		}
		h.Attempts = append(h.Attempts, *a)
	}
	w.concludeFollowers()
	w.concludeGraph()
	for i := range h.Plain {
		h.Plain[i].Stamp = w.traffic.plain[h.Plain[i].Value]
	}
}
