package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A run is one job in progress in this process. Its clients share the job's code
// and a tally, and nothing that they could learn about each other's work from.
type run struct {
	Job
	id        string     // its name if it can have a group, or else its nonce
	nonce     string     // unique to this call of Run
	recorder  hlc.Origin // of the job's record, if this call writes it
	host      *Host
	fabric    *quorum.Fabric
	monitored bool // it has monitors of cuts
	usages    func() map[string]usage
	rules
	service  bool            // it is a Service's, and has no tasks of its own
	deleting bool            // it is the deletion of the job that it names, and has no tasks either
	sites    []protocol.Site // where its clients are
	think    atomic.Int64
	tally    tally
	begun    atomic.Bool // a client has been registered
	cautious atomic.Bool // an attempt has overwritten a plain write unseen
	// caller ends when whoever started the run will wait no longer. inDoubt counts the attempts whose
	// fate a client had not heard by then.
	caller  context.Context
	inDoubt atomic.Int64

	// The rest changes with each plan, while no client is running.
	plan    wire.Plan
	claimed hlc.Stamp // of the job's record, as the run last found it
	planned hlc.Time  // when the plan was made, by the coordinator's clock
	// input is the time of the newest write that the store held at the start. Every
	// stamp must be above it, or a task's write could lose to what it replaces.
	input     hlc.Time
	owners    []uint16 // by task, its client
	placed    uint64   // a digest of owners
	due       []bool   // by task, whether it is to run without being scheduled
	restores  uint64   // as in Join
	restoring *hlc.Stamp
	// fail stops every client, with the cause that Run is to return.
	fail context.CancelCauseFunc
	// finish stops them because the job is done.
	finish func()
}

// A Host is a process that runs clients.
type Host struct {
	Store   *kv.Cluster
	Fabric  *quorum.Fabric
	Tracer  trace.Tracer // nil if attempts are not traced
	Metrics *Metrics
	Log     *slog.Logger
}

// Run runs this process's share of a job that is complete, and returns once the job is done or has stopped.
func (h *Host) Run(ctx context.Context, job Job) (Summary, error) {
	r, err := h.newRun(ctx, job)
	if err != nil {
		return Summary{}, err
	}
	r.startAudit(ctx, h.Store)
	err = r.complete(ctx)
	summary := r.tally.total()
	if summary.InDoubt = r.inDoubt.Load() > 0; summary.InDoubt {
		err = cmp.Or(err, context.Cause(ctx))
	}
	r.audit.end(ctx, err == nil)
	return summary, err
}

// complete follows one plan after another, until the job is done or has stopped.
func (r *run) complete(ctx context.Context) error {
	planner := r.newPlanner()
	defer planner.close()
	for first := true; ; first = false {
		err := planner.plan(ctx, r)
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		if first {
			err = r.checkStart(ctx, planner.session)
		}
		if err == nil {
			err = r.follow(ctx, r.host.Store)
		}
		if !errors.Is(err, errReplan) {
			return err
		}
	}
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
	for _, p := range r.sites {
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

// registrations counts this process's clients, with its monitors' own.
func (r *run) registrations() int {
	if r.monitored {
		return r.Clients + 1
	}
	return r.Clients
}

func (h *Host) newRun(ctx context.Context, job Job) (r *run, err error) {
	r = &run{Job: job, host: h, fabric: h.Fabric, caller: ctx, nonce: rand.Text()[:12], recorder: wire.NewPlainOrigin(), finish: func() {}}
	r.refuses = r.OnRefusal != nil && r.checked()
	if r.id, r.monitored = r.nonce, len(r.watched()) > 0; r.keepsProgress() {
		r.id = job.Name
	}
	r.sites = sitesIn(r.fabric.Homes(), r.Clients)
	guard, err := monitor.NewGuard(r.Predicates)
	if len(r.Predicates) > 0 && (r.refuses || r.undoes()) {
		r.guard = guard
	}
	return r, err
}

func (r *run) emit(e Event) {
	r.tally.event(e)
	r.host.Metrics.event(e)
	if r.OnEvent != nil {
		r.OnEvent(e)
	}
}

// checked reports whether the job's reads go to a monitor. Locks do not spare them that: they keep
// out neither other jobs nor undos.
func (r *run) checked() bool { return r.Mode != Unchecked }

func (r *run) adaptive() bool { return r.Mode == Optimistic && r.undoes() && !r.NoAdapt }

// undoes reports whether the job's attempts can be doomed.
func (r *run) undoes() bool { return r.checked() && r.Rollback != protocol.Off }
