package sim

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A process is one call of Run, Follow, Restore or DeleteJob, or some transactions, with addresses of its own. Its world's mutex guards it.
type process struct {
	world    *world
	stop     context.CancelCauseFunc
	region   *int // nil if it stands in for all
	waitsFor int  // as in Options.Processes
	// A dead process sends and hears nothing. The tasks of a failing one return errors.
	dead, stopped, failing bool
	thaws                  time.Time // its messages wait until then
	// downFor is how long its user takes to start it again.
	downFor time.Duration

	run, job int                 // in the history
	running  map[[2]int]*Attempt // by client and task
	stamped  map[hlc.Stamp]*Attempt
	blocked  map[int]bool // the tasks that have had an attempt stand still for longer than a round
	restore  *restoration
	deletion *deletion
	follower *follower
	changes  *graphTraffic // if it changes the stored graph
}

var errStopped = errors.New("stopped")

func (p *process) isDead() bool { return p != nil && p.dead }

func (p *process) frozenFor() time.Duration {
	if p == nil {
		return 0
	}
	return time.Until(p.thaws)
}

// spawn calls do as the process p.
func (w *world) spawn(p *process, do func(context.Context, *runtime.Cluster)) {
	ctx, stop := context.WithCancelCause(w.ctx)
	defer stop(nil)
	w.mu.Lock()
	p.world, p.stop, w.alive = w, stop, append(w.alive, p)
	w.mu.Unlock()
	c := innerOf(w.cluster).As(quorum.Process{Region: p.region, Opened: func(a transport.Addr) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.owners[a] = p
	}})
	c.Host().Fabric.MaxMessage = maxMessage
	do(ctx, outerOf(c))
	w.mu.Lock()
	defer w.mu.Unlock()
	w.alive = slices.DeleteFunc(w.alive, func(other *process) bool { return other == p })
}

// newProcess enters a run of load in the history.
func (w *world) newProcess(load *workload, waitsFor int) *process {
	h := &w.history
	p := &process{job: load.number, running: map[[2]int]*Attempt{}, stamped: map[hlc.Stamp]*Attempt{}, blocked: map[int]bool{}, downFor: time.Second, waitsFor: waitsFor}
	w.mu.Lock()
	defer w.mu.Unlock()
	if load.Local {
		p.region = new(w.rand.IntN(len(w.fabric.Map.Regions)))
	}
	if load.Unnamed { // each run is a job of its own
		p.job, h.Jobs = len(h.Jobs), append(h.Jobs, Job{Tasks: load.Tasks})
	}
	p.run, h.Runs = len(h.Runs), append(h.Runs, Run{Job: p.job, Began: w.traffic.horizon})
	return p
}

// runOnce runs a job in a new process.
func (w *world) runOnce(load *workload, waitsFor int) (p *process, summary runtime.Summary, err error) {
	p = w.newProcess(load, waitsFor)
	w.spawn(p, func(ctx context.Context, c *runtime.Cluster) { summary, err = c.Run(ctx, load.job(p)) })

	w.mu.Lock()
	defer w.mu.Unlock()
	run := &w.history.Runs[p.run]
	run.Ended, run.Succeeded = w.traffic.horizon, err == nil
	run.CutShort = p.dead || p.stopped && errors.Is(err, runtime.ErrInDoubt)
	return p, summary, err
}

// supervise runs a job as its user would, again and again until it returns nil.
func (w *world) supervise(load *workload, waitsFor int) {
	for ; ; waitsFor = 1 {
		p, summary, err := w.runOnce(load, waitsFor)
		switch {
		case err == nil:
			return
		case w.ctx.Err() != nil:
			w.broken("Progress", "%s has not finished: %v", jobName(load.number), err)
			return
		case errors.Is(err, kv.ErrInvalid) && w.has(deleteJob) && strings.Contains(err.Error(), "delete it again"):
			w.tryDeletion(&process{job: load.number}, jobName(load.number))
		case errors.Is(err, runtime.ErrNoJob) && w.has(deleteJob):
		case errors.Is(err, errStopped), failedOnPurpose(err), errors.Is(err, runtime.ErrRestored) && w.has(restoreSnapshot):
			if load.Abandoned {
				return
			}
		case summary.Attempts > 0 || len(w.Faults) == 0: // a fault may keep a job from beginning
			w.broken("Progress", "%s failed: %v", jobName(load.number), err)
			return
		}
		time.Sleep(p.downFor)
	}
}

// failedOnPurpose reports whether err is that of a failing process's task.
func failedOnPurpose(err error) bool {
	failure, ok := errors.AsType[*runtime.TaskError](err)
	return errors.Is(err, errTaskFailed) || ok && strings.Contains(failure.Err.Error(), "Goexit")
}

func (w *world) addProcess(victim int) {
	if load := w.loads[victim%len(w.loads)]; !load.Unnamed {
		w.mu.Lock()
		w.history.Jobs[load.number].Troubled = true
		w.mu.Unlock()
		w.users.Go(func() { w.supervise(load, 1) })
	}
}

func (w *world) afflictProcess(f *fault) {
	var hungUp []transport.Addr
	w.mu.Lock()
	if len(w.alive) > 0 {
		p := w.alive[f.Victim%len(w.alive)]
		p.downFor, w.history.Jobs[p.job].Troubled = f.Lasts, true
		switch f.Kind {
		case failProcess:
			p.failing = true
		case freezeProcess:
			p.thaws = time.Now().Add(f.Lasts)
		default:
			p.dead, p.stopped = p.dead || f.Kind == killProcess, true
			p.stop(errStopped)
		}
		for addr, owner := range w.owners {
			if owner == p && p.dead && f.Victim%4 < 2 { // or else its machine went with it
				hungUp = append(hungUp, addr)
			}
		}
	}
	w.mu.Unlock()
	for _, addr := range hungUp {
		link := w.fabric.Net.Listen(addr)
		link.Send(transport.Coordinator, &wire.Hangup{})
		link.Close()
	}
}

func (w *world) killProcesses(downFor time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, p := range w.alive {
		p.dead, p.downFor = true, downFor
		p.stop(errStopped)
	}
}

func (p *process) observe(e runtime.Event) {
	w := p.world
	w.mu.Lock()
	defer w.mu.Unlock()
	client := Client{Run: p.run, Number: e.Client}
	switch e.Kind {
	case runtime.Stamped, runtime.Abandoned:
		a, fate := p.running[[2]int{e.Client, e.Task}], FateAbandoned
		if e.Kind == runtime.Stamped {
			fate, p.stamped[e.Stamp] = FateOpen, a
		}
		a.Client, a.Stamp, a.Stamped, a.Fate = client, e.Stamp, e.At, cmp.Or(a.Fate, fate)
		w.attempts = append(w.attempts, a)
	case runtime.Committed:
		w.acknowledged = hlc.Max(w.acknowledged, e.Stamp)
		w.acknowledgements = append(w.acknowledgements, acknowledgement{time.Now(), w.acknowledged})
		if a := p.stamped[e.Stamp]; a.Fate != FateFailed {
			a.Fate = FateCommitted
		}
	case runtime.Undone:
		p.stamped[e.Stamp].Fate = FateUndone
	case runtime.Paused:
		w.history.Paused = append(w.history.Paused, client)
	}
}

// refused hears that a task or transaction was refused.
func (p *process) refused(e *runtime.PredicateError) {
	p.world.mu.Lock()
	defer p.world.mu.Unlock()
	p.stamped[e.Violation.Blamed[0]].refuse()
}
