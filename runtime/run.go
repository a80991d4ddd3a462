package runtime

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"sync"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A run is one job in progress in this process. Its clients share the job's code
// and a tally, and nothing that they could learn about each other's work from.
type run struct {
	Job
	id        string // its name, or else its nonce
	nonce     string // unique to this call of Run
	fabric    *quorum.Fabric
	monitored bool // it has monitors of cuts
	usages    func() map[string]usage
	facts     *monitor.Guard // only evaluates literals
	tally     tally
	// input is the time of the newest write that the store held at the start. Every
	// stamp must be above it, or a task's write could lose to what it replaces.
	input     hlc.Time
	owners    []uint16 // by task, its client
	due       []bool   // by task, whether it is to run without being scheduled
	restores  uint64   // as in join
	restoring *hlc.Stamp
	// fail stops every client, with the cause that Run is to return.
	fail context.CancelCauseFunc
	// finish stops them because the job is done.
	finish func()
}

// Run runs job, and returns once all its tasks are committed and every replica
// shows their result.
//
// If a task fails or ctx ends, Run starts no more tasks, lets those that have been
// sent commit or be undone, and returns the cause. The summary holds either way.
func (c *Cluster) Run(ctx context.Context, job Job) (Summary, error) {
	if err := job.complete(c.store); err != nil {
		return Summary{}, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r := c.newRun(job, fail)
	if err := r.place(); err != nil {
		return Summary{}, err
	}
	if err := c.prepare(ctx, r); err != nil {
		return Summary{}, err
	}
	defer context.AfterFunc(c.coordinator.alive, func() { fail(context.Cause(c.coordinator.alive)) })()
	stopWatching, err := r.watch(ctx, c.store)
	if err != nil {
		return Summary{}, err
	}

	working, finish := context.WithCancel(ctx)
	defer finish()
	r.finish = finish
	var clients sync.WaitGroup
	regions := min(kv.Regions, c.store.Nodes())
	for id, share := range r.shares() {
		clients.Go(func() { r.newClient(id, id*regions/job.Clients, share).work(working) })
	}
	clients.Wait()
	stopWatching()
	return r.tally.total(), context.Cause(ctx)
}

// place gives each task its client, and notes which are due at the start.
func (r *run) place() error {
	r.owners, r.due = make([]uint16, r.Tasks), make([]bool, r.Tasks)
	for task := range r.Tasks {
		client := r.Place(task, r.Clients)
		if client < 0 || client >= r.Clients {
			return fmt.Errorf("%w: task %d is placed on client %d of %d", kv.ErrConfig, task, client, r.Clients)
		}
		r.owners[task], r.due[task] = uint16(client), r.First == nil
	}
	for _, task := range r.First {
		r.due[task] = true
	}
	return nil
}

// shares returns the tasks that are due, by client.
func (r *run) shares() [][]int {
	shares := make([][]int, r.Clients)
	for task, client := range r.owners {
		if r.due[task] {
			shares[client] = append(shares[client], task)
		}
	}
	return shares
}

func (r *run) seats() int {
	if r.monitored {
		return r.Clients + 1
	}
	return r.Clients
}

func (c *Cluster) newRun(job Job, fail context.CancelCauseFunc) *run {
	r := &run{Job: job, nonce: rand.Text()[:12], fail: fail, finish: func() {}}
	r.usages = sync.OnceValue(r.survey)
	r.id = cmp.Or(job.Name, r.nonce)
	r.fabric, _ = c.store.Internals()
	return r
}

func (c *Cluster) prepare(ctx context.Context, r *run) (err error) {
	if c.readOnly {
		return snapshot.ErrReadOnly
	}
	if r.facts, err = monitor.NewGuard(r.Predicates); err != nil {
		return err
	}
	if r.Keys != nil && (r.Mode == Locked || r.Mode == Sequential) {
		r.usages() // now, rather than on the first task's time
	}
	session := r.fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	coordinator, err := session.Coordinator(ctx)
	if err != nil {
		return err
	}
	r.restores = coordinator.Restores
	newest, err := session.Newest(ctx)
	if r.input = newest.Time; err != nil || r.Name == "" {
		return err
	}
	c.claiming <- struct{}{}
	defer func() { <-c.claiming }()
	return r.claimName(ctx, session)
}

func (r *run) emit(e Event) {
	r.tally.event(e)
	if r.OnEvent != nil {
		r.OnEvent(e)
	}
}

// checked reports whether the job's reads go to a monitor.
func (r *run) checked() bool {
	if r.Mode == Sequential {
		// An undo takes no locks, so only the monitor can find who read what it undoes.
		return len(r.Predicates) > 0 && r.Rollback != Off
	}
	return r.Mode != Unchecked
}

func (r *run) adaptive() bool { return r.Mode == Optimistic && r.undoes() && !r.NoAdapt }

// undoes reports whether the job's attempts can be doomed.
func (r *run) undoes() bool { return r.checked() && r.Rollback != Off }
