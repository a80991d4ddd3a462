package runtime

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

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
	id          string // its name if it can have a crew, or else its nonce
	nonce       string // unique to this call of Run
	instruments *instruments
	fabric      *quorum.Fabric
	monitored   bool // it has monitors of cuts
	usages      func() map[string]usage
	facts       *monitor.Guard // only evaluates literals
	audit       audit
	posts       []post // where its clients are
	think       atomic.Int64
	tally       tally
	begun       atomic.Bool // a client has had a seat
	cautious    atomic.Bool // an attempt has overwritten a plain write unseen
	// caller ends when whoever started the run will wait no longer. inDoubt counts the attempts whose
	// fate a client had not heard by then.
	caller  context.Context
	inDoubt atomic.Int64

	// The rest changes with each plan, while no client is running.
	plan wire.Plan
	// input is the time of the newest write that the store held at the start. Every
	// stamp must be above it, or a task's write could lose to what it replaces.
	input     hlc.Time
	owners    []uint16 // by task, its client
	placed    uint64   // a digest of owners
	due       []bool   // by task, whether it is to run without being scheduled
	restores  uint64   // as in join
	restoring *hlc.Stamp
	// fail stops every client, with the cause that Run is to return.
	fail context.CancelCauseFunc
	// finish stops them because the job is done.
	finish func()
}

// ErrInDoubt is wrapped by the error of a job that stopped while it was out of touch with the coordinator.
// Its last tasks may have committed, without their effects having been called.
var ErrInDoubt = errors.New("some tasks may or may not have committed")

// Run runs job, and returns once all its tasks are committed and every replica
// shows their result.
//
// If a task fails or ctx ends, Run starts no more tasks, lets those that have been
// sent commit or be undone, and returns the cause. The summary holds either way.
// Once ctx has ended it waits only briefly to hear their fate; see [ErrInDoubt].
func (c *Cluster) Run(ctx context.Context, job Job) (Summary, error) {
	if err := job.complete(c.store); err != nil {
		return Summary{}, err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	defer context.AfterFunc(c.alive, func() { stop(context.Cause(c.alive)) })()
	r, err := c.newRun(ctx, job)
	if err != nil {
		return Summary{}, err
	}
	endAudit := r.startAudit(ctx, c.store)
	agent := c.newAgent(r)
	for err = errReplan; errors.Is(err, errReplan); {
		if err = agent.plan(ctx, r); err == nil {
			err = r.follow(ctx, c.store)
		} else if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
	}
	agent.close()
	if r.inDoubt.Load() > 0 {
		err = fmt.Errorf("%w; %w", cmp.Or(err, context.Cause(ctx)), ErrInDoubt)
	}
	endAudit(err)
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
	shares, own := r.shares(), r.plan.Own
	for _, p := range r.posts {
		for _, id := range own[:p.Clients] {
			clients.Go(func() { r.newClient(id, p.Region, shares[id]).work(working) })
		}
		own = own[p.Clients:]
	}
	clients.Wait()
	stopWatching()
	if err := failure.Load(); err != nil {
		return *err
	}
	return context.Cause(ctx)
}

// noteThink keeps a rough mean of how long tasks take, apart from their reads.
func (r *run) noteThink(took time.Duration) {
	r.think.Add((int64(took) - r.think.Load()) / 8)
}

// ownSeats counts this process's clients, with its sentinel.
func (r *run) ownSeats() int {
	if r.monitored {
		return r.Clients + 1
	}
	return r.Clients
}

func (c *Cluster) newRun(ctx context.Context, job Job) (r *run, err error) {
	if c.readOnly {
		return nil, snapshot.ErrReadOnly
	}
	r = &run{Job: job, caller: ctx, instruments: c.instruments, nonce: rand.Text()[:12], finish: func() {}}
	if r.id, r.monitored = r.nonce, len(r.watched()) > 0; r.keepsProgress() {
		r.id = job.Name
	}
	r.fabric = backstage.Fabric(c.store).For(ctx)
	r.posts = postsIn(r.fabric.Homes(), r.Clients)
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

// checked reports whether the job's reads go to a monitor. Locks do not spare them that: they keep
// out neither other jobs nor undos.
func (r *run) checked() bool { return r.Mode != Unchecked }

func (r *run) adaptive() bool { return r.Mode == Optimistic && r.undoes() && !r.NoAdapt }

// undoes reports whether the job's attempts can be doomed.
func (r *run) undoes() bool { return r.checked() && r.Rollback != Off }
