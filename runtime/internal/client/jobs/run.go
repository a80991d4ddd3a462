package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A run is one job in progress in this process. Its engines share the job's code and a tally, and nothing that they could learn
// about each other's work from.
type run struct {
	Job
	host    *engine.Host
	caller  context.Context
	planner *plan.Planner
	claim   progress.Claim
	rules   txn.Rules
	tally   tally.Tally

	// The rest changes with each plan, while no engine is running.
	plan   plan.Plan
	owners []uint16 // by task, its client
	due    []bool   // by task, whether it is to run without being scheduled
	survey survey
	// fail stops every engine, with the cause that Run is to return. finish stops them because the job is done.
	fail   func(error)
	finish func()
}

// Run runs this process's share of a job that is complete, and returns once the job is done or has stopped.
func Run(ctx context.Context, h *engine.Host, job Job) (tally.Summary, error) {
	r := &run{Job: job, host: h, caller: ctx, tally: tally.Tally{Metrics: h.Metrics, OnEvent: job.OnEvent, OnViolation: job.OnViolation}}
	guard, err := monitor.NewGuard(r.Predicates)
	if err != nil {
		return tally.Summary{}, err
	}
	r.rules.Refuses = r.OnRefusal != nil && r.Mode != engine.Unchecked
	if len(r.Predicates) > 0 && (r.rules.Refuses || r.undoable()) {
		r.rules.Guard = guard
	}
	r.claim = progress.Claim{
		Job: r.Name, Record: progress.NewRecord(r.Tasks, r.Input, r.First, r.Prefixes, r.Repeat > 0),
		Origin: wire.NewPlainOrigin(), Renew: r.Processes > 1 && r.Resume,
	}
	r.planner = plan.New(h, plan.Config{
		Job: r.Name, Terms: r.terms(), Grouped: r.keepsProgress(), Resume: r.Resume, Processes: r.Processes, Clients: r.Clients,
		Strategy: r.Rollback, Quorum: max(r.R, r.W), OnWait: r.OnWait, Monitored: r.monitored(),
		// Where some region has no replica of a key, the first engine may be far from it.
		MayGather: r.moves() && r.plansTurns() && h.Fabric.Replicas >= len(h.Fabric.Map.Regions),
	})
	r.startAudit(ctx)
	err = r.complete(ctx)
	summary := r.tally.Total()
	if summary.InDoubt {
		err = cmp.Or(err, context.Cause(ctx))
	}
	r.rules.EndAudit(ctx, err == nil)
	return summary, err
}

// terms returns the settings that all the job's processes must share.
func (r *run) terms() string {
	terms := fmt.Sprintf("%d tasks, input %q, mode %s, rollback %s, R=%d, W=%d and %d predicates", r.Tasks, r.Input, r.Mode, r.Rollback, r.R, r.W, len(r.Predicates))
	if r.rules.Refuses {
		terms += " that refuse"
	}
	return terms
}

// undoable reports whether the job's attempts can be doomed.
func (j *Job) undoable() bool { return j.Mode != engine.Unchecked && j.Rollback != protocol.Off }

// complete follows one plan after another, until the job is done or has stopped.
func (r *run) complete(ctx context.Context) error {
	defer r.planner.Close()
	for {
		err := r.planner.Make(ctx, func(p plan.Plan) error { return r.prepare(ctx, p) })
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		if r.plan.First {
			err = r.checkStart(ctx)
		}
		if err == nil {
			err = r.follow(ctx)
		}
		if !errors.Is(err, engine.ErrReplan) {
			return err
		}
	}
}

// prepare places the tasks, and finds how far a named job had got.
func (r *run) prepare(ctx context.Context, p plan.Plan) error {
	r.plan = p
	if err := r.place(); err != nil || r.Name == "" {
		return err
	}
	written, err := r.claim.Take(ctx, r.planner.Session, !p.First, p.Resume, max(p.Made, p.Input+1))
	if err != nil {
		return err
	}
	r.plan.Input = max(p.Input, written) // the record is part of the job's input
	done, err := progress.Load(ctx, r.planner.Session, r.Name, r.due)
	if err != nil || !p.First {
		return err
	}
	r.tally.Update(func(s *tally.Summary) { s.Earlier = done })
	if done > 0 && r.OnResume != nil {
		r.OnResume(done)
	}
	return nil
}

// follow runs this process's engines until its plan is carried out, or no longer holds.
func (r *run) follow(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var failure atomic.Pointer[error] // which a change of plan must not hide
	r.fail = func(err error) {
		cancel(err)
		if !errors.Is(err, engine.ErrReplan) {
			failure.CompareAndSwap(nil, &err)
		}
	}
	working, finish := context.WithCancel(ctx)
	defer finish()
	r.finish = finish
	surveyed := false
	engine.CallEffects([]func(){func() { // on a goroutine that the job's Keys may exit
		r.takeSurvey()
		surveyed = true
	}})
	if !surveyed {
		return errKeysExited
	}
	stopWatching, err := r.watch(ctx)
	if err != nil {
		return err
	}

	var engines sync.WaitGroup
	own := r.plan.Own
	for _, site := range r.planner.Sites {
		cfg := r.engineConfig(own[0], site.Clients)
		cfg.Region, own = site.Region, own[site.Clients:]
		engines.Go(func() {
			s := r.newSource(cfg.Join.Client, cfg.Join.Workers)
			s.engine = r.host.New(working, cfg, s)
			s.engine.Run(func() { <-working.Done() })
		})
	}
	engines.Wait()
	stopWatching()
	if err := failure.Load(); err != nil {
		return *err
	}
	return context.Cause(ctx)
}

// engineConfig describes the engine that has so many of the job's clients, from first on.
func (r *run) engineConfig(first, workers int) engine.Config {
	cfg := engine.Config{
		Join: r.plan.Join, Mode: r.Mode, R: r.R, W: r.W, Seed: r.Seed, Input: r.plan.Input, Tasks: r.Tasks, Clients: r.Clients,
		Pinned: !r.moves(), Declared: r.Keys != nil, Planned: r.plansTurns(), Unbuffered: r.monitored() || r.Repeat > 0, Monitored: r.monitored(),
		Locks: r.locksFor, HeldPrefix: r.heldPrefix(), Tally: &r.tally, Caller: r.caller, Fail: r.fail, Finish: r.finish,
		Tolerate: func(error) bool { return r.planner.Begun.Load() }, // in mid-job, it keeps asking until its clock is mended
	}
	cfg.Join.Client, cfg.Join.Workers, cfg.Join.Strategy, cfg.Join.CheckpointEvery = first, workers, r.Rollback, r.CheckpointEvery
	if r.keepsProgress() {
		cfg.MarkBytes = progress.MarkBytes(r.Name)
	} else if r.Name != "" { // it has no group, so it makes no new plan that would show its deletion
		cfg.Record, cfg.CheckRecord = progress.RecordKey(r.Name), r.claim.CheckNotDeleted
	}
	return cfg
}
