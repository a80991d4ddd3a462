package sim

import (
	"context"
	"errors"
	"fmt"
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
	load := newWorkload(r, &w.scenario, jobPlan{Options: runtime.Options{Clients: 1}, Tasks: plan.Transactions, Think: plan.Think, Checks: plan.Checks, Unnamed: true, Local: r.IntN(2) == 0}, 0)
	load.service = true
	load.planRequests(plan, r)
	time.Sleep(plan.Start)
	p := w.newProcess(load, 0)
	load.nameRequests(p.job)
	w.spawn(p, func(ctx context.Context, c *runtime.Cluster) {
		w.must(c.Configure(runtime.TxOptions{Predicates: load.predicates(), OnEvent: p.observe}))
		var callers sync.WaitGroup
		for caller := range plan.Callers {
			r := fork(r)
			callers.Go(func() { w.call(ctx, p, load, plan, c.Sites(), caller, r) })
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

// planRequests notes which transactions follow each other in a session, and makes some hasty.
func (w *workload) planRequests(plan servicePlan, r *rand.Rand) {
	for task := range w.tasks {
		s := &w.tasks[task]
		s.hasty = r.IntN(6) == 0
		for earlier := task - plan.Callers; earlier >= 0 && task%plan.Callers < plan.Sessions; earlier -= plan.Callers {
			s.follows = append(s.follows, earlier)
		}
	}
}

// nameRequests has each hasty transaction write the key of its request, and adds for each transaction a repeat, which
// reads and writes that key.
func (w *workload) nameRequests(job int) {
	for task := range w.Tasks {
		key := []string{fmt.Sprintf("request/%d/%d", job, task)}
		if s := &w.tasks[task]; s.hasty {
			s.deletes, s.keys.Writes = false, slices.Concat(s.keys.Writes, key)
		}
		w.tasks = append(w.tasks, script{keys: runtime.Keys{Reads: key, Writes: key}})
	}
}

// call makes one caller's share of the transactions, with Do or in a session.
func (w *world) call(ctx context.Context, p *process, load *workload, plan servicePlan, sites []*runtime.Cluster, caller int, r *rand.Rand) {
	var waiting sync.WaitGroup
	defer waiting.Wait()
	c := oneOf(r, sites...)
	session := c.NewSession()
	for task := caller; task < plan.Transactions && ctx.Err() == nil; task += plan.Callers {
		if time.Sleep(upTo(r, plan.Pause)); plan.Rests && task/plan.Callers == 1 {
			time.Sleep(30*time.Second + upTo(r, 4*time.Second))
		}
		limit := time.Hour
		if load.tasks[task].hasty {
			limit = upTo(r, 2*w.Store.Network.RoundTrip[0][2]+10*time.Millisecond)
		}
		timed, cancel := context.WithTimeout(ctx, limit)
		call, run := w.beginCall(p, load, task)
		if caller >= plan.Sessions {
			err := c.Do(timed, run)
			cancel()
			w.answer(p, call, err)
			if errors.Is(err, runtime.ErrInDoubt) && load.tasks[task].hasty {
				repeat, run := w.beginCall(p, load, load.Tasks+task)
				repeat.Repeats = &call.Task
				w.answer(p, repeat, oneOf(r, sites...).Do(ctx, run))
			}
			continue
		}
		pending := session.Go(timed, run)
		call.Session = 1 + caller
		waiting.Go(func() {
			defer cancel()
			w.answer(p, call, pending.Wait(context.Background()))
		})
	}
}

func (w *world) beginCall(p *process, load *workload, task int) (Call, func(*runtime.Tx) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return Call{Task: Task{p.job, task}, Began: w.traffic.horizon}, func(tx *runtime.Tx) error { return load.run(p, tx, task) }
}

func (w *world) answer(p *process, call Call, err error) {
	refusal, refused := errors.AsType[*runtime.PredicateError](err)
	if refused {
		p.refused(refusal)
	}
	switch {
	case err == nil:
		call.Answer = FateCommitted
	case errors.Is(err, runtime.ErrInDoubt):
		call.Answer = FateOpen
	default:
		call.Answer = FateFailed
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err == nil, refused, errors.Is(err, errStopped), failedOnPurpose(err), errors.Is(err, context.DeadlineExceeded):
	case errors.Is(err, runtime.ErrBlocked) && p.blocked[call.Task.Number]:
	case len(w.Faults) > 0 && (errors.Is(err, kv.ErrUnavailable) || strings.Contains(err.Error(), "its clock is")):
	default:
		w.broken("Progress", "%v failed: %v", call.Task, err)
	}
	for _, a := range w.attempts {
		if a.Task == call.Task {
			call.Effects += a.Effects
		}
	}
	w.history.Calls = append(w.history.Calls, call)
}
