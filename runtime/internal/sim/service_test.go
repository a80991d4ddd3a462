package sim

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// serve is the life of a process that runs transactions, which do what a job's tasks do.
func (w *world) serve(plan servicePlan, r *rand.Rand) {
	load := newWorkload(r, &w.scenario, jobPlan{Options: runtime.Options{Clients: 1}, Tasks: plan.Transactions, Think: plan.Think, Unnamed: true, Local: r.IntN(2) == 0}, 0)
	load.service = true
	time.Sleep(plan.Start)
	p := w.newProcess(load, 0)
	w.spawn(p, func(ctx context.Context, c *runtime.Cluster) {
		w.must(c.Configure(runtime.TxOptions{Predicates: load.predicates(), OnEvent: p.observe}))
		var callers sync.WaitGroup
		for caller := range plan.Callers {
			site, r := oneOf(r, c.Sites()...), fork(r)
			callers.Go(func() { w.call(ctx, p, load, plan, site, caller, r) })
		}
		callers.Wait()
		w.must(c.Close())
	})

	w.mu.Lock()
	defer w.mu.Unlock()
	w.history.Runs[p.run].CutShort = p.dead || slices.ContainsFunc(w.attempts, func(a *Attempt) bool {
		return a.Task.Job == p.job && a.Fate == FateOpen && slices.ContainsFunc(w.history.Calls, func(c Call) bool { return c.Task == a.Task && c.Answer == FateOpen })
	})
}

// call makes one caller's share of the transactions, with Do or in a session.
func (w *world) call(ctx context.Context, p *process, load *workload, plan servicePlan, c *runtime.Cluster, caller int, r *rand.Rand) {
	var waiting sync.WaitGroup
	defer waiting.Wait()
	session := c.NewSession()
	for task := caller; task < plan.Transactions && ctx.Err() == nil; task += plan.Callers {
		if time.Sleep(upTo(r, plan.Pause)); plan.Rests && task/plan.Callers == 1 {
			time.Sleep(30*time.Second + upTo(r, 4*time.Second))
		}
		limit := time.Hour
		if r.IntN(8) == 0 {
			limit = upTo(r, 2*w.Store.Network.RoundTrip[0][2]+10*time.Millisecond)
		}
		ctx, cancel := context.WithTimeout(ctx, limit)
		w.mu.Lock()
		call := Call{Task: Task{p.job, task}, Began: w.traffic.horizon}
		w.mu.Unlock()
		run := func(tx *runtime.Tx) error { return load.run(p, tx, task) }
		if caller >= plan.Sessions {
			w.answer(call, c.Do(ctx, run))
			cancel()
			continue
		}
		pending := session.Go(ctx, run)
		call.Session = 1 + caller
		waiting.Go(func() {
			defer cancel()
			w.answer(call, pending.Wait(context.Background()))
		})
	}
}

func (w *world) answer(call Call, err error) {
	_, refused := errors.AsType[*runtime.PredicateError](err)
	switch {
	case err == nil:
		call.Answer = FateCommitted
	case errors.Is(err, runtime.ErrInDoubt):
		call.Answer = FateOpen
	default:
		call.Answer = FateFailed
	}
	switch {
	case err == nil, refused, errors.Is(err, errStopped), errors.Is(err, errTaskFailed), errors.Is(err, context.DeadlineExceeded):
	case len(w.Faults) > 0 && (errors.Is(err, kv.ErrUnavailable) || strings.Contains(err.Error(), "its clock is")):
	default:
		w.broken("Progress", "%v failed: %v", call.Task, err)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, a := range w.attempts {
		if a.Task == call.Task {
			call.Effects += a.Effects
		}
	}
	w.history.Calls = append(w.history.Calls, call)
}
