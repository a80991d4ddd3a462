package runtime

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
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
	done      []bool // by task, if the job is resumed
	restores  uint64 // as in join
	restoring *hlc.Stamp
	// fail stops every client, with the cause that Run is to return.
	fail context.CancelCauseFunc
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
	shares := make([][]int, job.Clients)
	for task := range job.Tasks {
		client := job.Place(task, job.Clients)
		if client < 0 || client >= job.Clients {
			return Summary{}, fmt.Errorf("%w: task %d is placed on client %d of %d", kv.ErrConfig, task, client, job.Clients)
		}
		shares[client] = append(shares[client], task)
	}

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r := c.newRun(job, fail)
	r.usages = sync.OnceValue(func() map[string]usage { return r.survey(shares) })
	if err := c.prepare(ctx, r); err != nil {
		return Summary{}, err
	}
	if r.done != nil {
		for client := range shares {
			shares[client] = slices.DeleteFunc(shares[client], func(task int) bool { return r.done[task] })
		}
	}
	defer context.AfterFunc(c.coordinator.alive, func() { fail(context.Cause(c.coordinator.alive)) })()
	stopWatching, err := r.watch(ctx, c.store)
	if err != nil {
		return Summary{}, err
	}

	var clients sync.WaitGroup
	regions := min(kv.Regions, c.store.Nodes())
	for id, share := range shares {
		clients.Go(func() { r.newClient(id, id*regions/job.Clients, share).work(ctx) })
	}
	clients.Wait()
	stopWatching()
	return r.tally.total(), context.Cause(ctx)
}

func (c *Cluster) newRun(job Job, fail context.CancelCauseFunc) *run {
	r := &run{Job: job, nonce: rand.Text()[:12], fail: fail}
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
