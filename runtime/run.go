package runtime

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/backstage"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// A run is one job in progress in this process. Its clients share the job's code
// and a tally, and nothing that they could learn about each other's work from.
type run struct {
	Job
	id          string // its name, or else its nonce
	nonce       string // unique to this call of Run
	instruments *instruments
	fabric      *quorum.Fabric
	monitored   bool // it has monitors of cuts
	usages      func() map[string]usage
	facts       *monitor.Guard // only evaluates literals
	tally       tally
	begun       atomic.Bool // a client has had a seat

	// The rest changes with each plan, while no client is running.
	plan wire.Plan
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
	r, err := c.newRun(job)
	if err != nil {
		return Summary{}, err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	defer context.AfterFunc(c.alive, func() { stop(context.Cause(c.alive)) })()
	agent := c.newAgent(r)
	for err = errReplan; errors.Is(err, errReplan); {
		if err = agent.plan(ctx, r); err == nil {
			err = r.follow(ctx, c.store)
		} else if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
	}
	agent.close(err == nil)
	return r.tally.total(), err
}

// follow runs this process's clients until its plan is carried out, or no longer holds.
func (r *run) follow(ctx context.Context, store *kv.Cluster) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var failure atomic.Pointer[error] // which a change of plan must not hide
	r.fail = func(err error) {
		if cancel(err); !errors.Is(err, errReplan) {
			failure.CompareAndSwap(nil, &err)
		}
	}
	if r.usages = sync.OnceValue(r.survey); r.Keys != nil && (r.Mode == Locked || r.Mode == Sequential) {
		r.usages() // now, rather than on the first task's time
	}
	working, finish := context.WithCancel(ctx)
	defer finish()
	r.finish = finish
	stopWatching, err := r.watch(ctx, store)
	if err != nil {
		return err
	}

	var clients sync.WaitGroup
	regions := min(kv.Regions, store.Nodes())
	for i, share := range r.shares() {
		clients.Go(func() { r.newClient(r.plan.FirstClient+i, i*regions/r.Clients, share).work(working) })
	}
	clients.Wait()
	stopWatching()
	if err := failure.Load(); err != nil {
		return *err
	}
	return context.Cause(ctx)
}

// place gives each task its client, and notes which are due at the start.
func (r *run) place() error {
	r.owners, r.due = make([]uint16, r.Tasks), make([]bool, r.Tasks)
	for task := range r.Tasks {
		client := r.Place(task, r.plan.Clients)
		if client < 0 || client >= r.plan.Clients {
			return fmt.Errorf("%w: task %d is placed on client %d of %d", kv.ErrConfig, task, client, r.plan.Clients)
		}
		r.owners[task], r.due[task] = uint16(client), r.First == nil
	}
	for _, task := range r.First {
		r.due[task] = true
	}
	return nil
}

// shares returns the tasks that are due, for each of this process's clients.
func (r *run) shares() [][]int {
	shares := make([][]int, r.Clients)
	for task, client := range r.owners {
		if i := int(client) - r.plan.FirstClient; r.due[task] && i >= 0 && i < r.Clients {
			shares[i] = append(shares[i], task)
		}
	}
	return shares
}

// ownSeats counts this process's clients, with its sentinel.
func (r *run) ownSeats() int {
	if r.monitored {
		return r.Clients + 1
	}
	return r.Clients
}

func (c *Cluster) newRun(job Job) (r *run, err error) {
	if c.readOnly {
		return nil, snapshot.ErrReadOnly
	}
	r = &run{Job: job, instruments: c.instruments, nonce: rand.Text()[:12], finish: func() {}}
	r.id, r.monitored = cmp.Or(job.Name, r.nonce), len(r.watched()) > 0
	r.fabric = backstage.Fabric(c.store)
	r.facts, err = monitor.NewGuard(r.Predicates)
	return r, err
}

func (r *run) emit(e Event) {
	r.tally.event(e)
	r.instruments.event(e)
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
