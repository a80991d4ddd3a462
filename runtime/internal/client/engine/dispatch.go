package engine

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// The limits on the work in flight. When the nodes or the horizon fall behind, work waits at its source, and nobody's memory grows.
const (
	maxOpen      = 4096 // attempts, for each of up to four seats
	maxOpenBytes = 16 << 20
	maxBlocked   = 4096 // tasks of a job that wait for another's keys, and as many that wait for other engines
)

// A step is what a goroutine does next on a worker's seat: it calls effects, runs an attempt, or else declares a task's keys.
type step struct {
	worker  *worker // nil if there is nothing to do
	effects []func()
	attempt *Attempt
	task    *Task
}

// Add has t run, unless the engine has it already. Its reads will be from after this call.
func (e *Engine) Add(t *Task) {
	if !t.taken {
		t.taken, t.since = true, e.reads.serial
		e.enqueue(t)
		e.stir(time.Now())
	}
}

// enqueue has t wait for a worker.
func (e *Engine) enqueue(t *Task) {
	q := e.crew.queueOf(t)
	list := &q.ready
	if e.needsTurn(t) {
		list = &q.contested
	}
	*list = scheduler.Insert(*list, t, (*Task).urgency)
}

// dispatch starts a goroutine for each step that can be taken.
func (e *Engine) dispatch(now time.Time) {
	for s := e.next(now); s.worker != nil; s = e.next(now) {
		e.working.Go(func() { e.work(s) })
	}
}

// work takes one step after another, for as long as there is one.
func (e *Engine) work(s step) {
	defer func() {
		if s.worker != nil { // a user's function has exited the goroutine
			e.Update(func() { e.vacate(s) })
		}
	}()
	for s.worker != nil {
		s = e.take(s)
	}
}

// take takes a step, and returns the goroutine's next.
func (e *Engine) take(s step) step {
	if s.task == nil {
		CallEffects(s.effects)
		if s.attempt != nil {
			e.run(s.attempt)
		}
		e.mu.Lock()
		defer e.mu.Unlock()
		e.vacate(s)
		return e.proceed(step{})
	}
	keys, name := s.task.Work.Declare()
	e.mu.Lock()
	defer e.mu.Unlock()
	s.task.declare(keys, name)
	e.vacate(s)
	if now := time.Now(); e.acceptsWork(now) && s.worker.seats > 0 {
		return e.proceed(e.admit(s.task, s.worker, now))
	}
	e.enqueue(s.task)
	return e.proceed(step{})
}

// proceed returns own, or if that is empty any other step, and starts goroutines for the rest.
func (e *Engine) proceed(own step) step {
	now := time.Now()
	if own.worker == nil {
		own = e.next(now)
	}
	if own.worker == nil {
		e.flushSoon()
	} else {
		e.dispatch(now)
	}
	return own
}

func (e *Engine) seat(w *worker, s step) step {
	w.seats--
	e.crew.busy++
	s.worker = w
	return s
}

func (e *Engine) vacate(s step) {
	e.crew.busy--
	if s.attempt == nil || !s.attempt.unseated {
		s.worker.seats++
	}
}

// next finds a step, and takes a seat for it.
func (e *Engine) next(now time.Time) step {
	c := &e.crew
	if e.stopped() {
		return step{}
	}
	if c.hasEffects {
		for w := range c.free {
			if effects := w.effects; effects != nil {
				w.effects = nil
				return e.seat(w, step{effects: effects})
			}
		}
		c.hasEffects = slices.ContainsFunc(c.workers, func(w *worker) bool { return w.effects != nil })
	}
	if e.keepsUp(now) || !e.acceptsWork(now) {
		return step{}
	}
	for w := range c.free {
		for t := e.candidate(w, now); t != nil; t = e.candidate(w, now) {
			if s := e.admit(t, w, now); s.worker != nil {
				return s
			}
		}
		if len(c.queues) == 1 {
			break
		}
	}
	return step{}
}

// keepsUp reports whether the goroutine at work is enough. Quick tasks stay on one, which then takes no claims and waits for no lock.
// If a task turns out slow, the next heartbeat starts more.
func (e *Engine) keepsUp(now time.Time) bool {
	const slow = time.Millisecond
	if e.crew.busy == 0 || e.cfg.Join.Service || !e.buffered() || !e.cost.quick() {
		return false
	} else if len(e.running) == 0 {
		return now.Sub(e.link.started) < slow
	}
	oldest := e.running[0]
	return now.Sub(oldest.called) < slow || oldest.called.IsZero() && now.Sub(oldest.began) < e.Timing().RetryTimeout()/4
}

// candidate removes and returns the task that w should try next, or nil.
func (e *Engine) candidate(w *worker, now time.Time) *Task {
	q := w.queue
	for {
		ticket := e.scheduler.Next(now.Add(-e.Timing().RetryTimeout()))
		if ticket == nil {
			break
		} else if t := ticket.Task; e.crew.queueOf(t) == q {
			return t
		}
		e.enqueue(ticket.Task)
	}
	switch {
	case len(q.contested) > 0 && e.inTurn(now):
		return popFirst(&q.contested)
	case len(q.ready) > 0:
		return popFirst(&q.ready)
	case e.scheduler.Waiting() >= maxBlocked, len(q.contested)+len(q.held) > maxBlocked/len(e.crew.queues):
		return nil
	}
	t := e.source.Next(w.number)
	if t != nil {
		t.taken = true
	}
	return t
}

// upcoming returns about the next n candidates, and leaves them where they are.
func (e *Engine) upcoming(n int) (tasks []*Task) {
	inTurn := e.reg != nil && e.inTurn(time.Now())
	for _, q := range e.crew.queues {
		if inTurn {
			tasks = append(tasks, q.contested[:min(len(q.contested), n-len(tasks))]...)
		}
		tasks = append(tasks, q.ready[:min(len(q.ready), n-len(tasks))]...)
	}
	tasks = append(tasks, e.source.Upcoming(n-len(tasks))...)
	if !inTurn {
		tasks = slices.DeleteFunc(tasks, e.needsTurn)
	}
	return tasks
}

// admit returns w's step for t. If t cannot start yet, it has t wait for the right thing, and returns no step.
func (e *Engine) admit(t *Task, w *worker, now time.Time) step {
	if !t.Work.Wanted() {
		t.taken = false
		return step{}
	}
	contested := e.needsTurn(t)
	if contested && !e.admitContested(t, now) {
		return step{}
	}
	e.link.started = now
	if !t.declared {
		return e.seat(w, step{task: t})
	}
	t.ticket.Urgency = t.urgency()
	if e.cfg.Undoable() && !e.scheduler.Claim(&t.ticket, now) {
		return step{}
	}
	return e.seat(w, step{attempt: e.begin(t, w, contested, now)})
}

func (e *Engine) stopped() bool { return e.phase != working || e.ctx.Err() != nil }

// acceptsWork reports whether an attempt may start.
func (e *Engine) acceptsWork(now time.Time) bool {
	r := e.reg
	if r == nil || r.hold || r.resting || r.untidy || e.stopped() || !e.hasRoom(len(e.running)) || e.outrunsMonitors(now) {
		return false
	}
	return r.outbox.blocked == 0
}

// hasRoom reports whether the pipeline would take another attempt after so many more.
func (e *Engine) hasRoom(more int) bool {
	strategy, seats := e.cfg.Join.Strategy, min(4, len(e.crew.workers))
	if e.cfg.Join.Service {
		seats = 4
	}
	attempts, bytes := e.reg.Load(strategy == protocol.Checkpoint || strategy == protocol.Restart)
	return attempts+more < maxOpen*seats && bytes < maxOpenBytes
}

// outrunsMonitors reports whether verdicts are so late that the job's monitors must be short of processor time. More writes would
// only make detection slower still.
func (e *Engine) outrunsMonitors(now time.Time) bool {
	const lateness = 15 * time.Millisecond // what a busy machine may add to a decision
	undecided := e.reg.Undecided()
	return e.cfg.Monitored && len(undecided) > 0 && now.Sub(undecided[0].Owner.stamped) > 2*e.DecisionTime()+lateness
}

// DecisionTime returns about how long an attempt waits for its verdict. It needs no lock.
func (e *Engine) DecisionTime() time.Duration {
	timing := e.Timing()
	return timing.Farthest + 2*timing.Pace(0)
}

// release queues the delayed and held tasks whose time has come.
func (e *Engine) release(now time.Time) {
	enqueueIfDue := func(t *Task) bool {
		due := !now.Before(t.notBefore)
		if due {
			e.enqueue(t)
		}
		return due
	}
	e.crew.delayed = slices.DeleteFunc(e.crew.delayed, enqueueIfDue)
	for _, q := range e.crew.queues {
		q.held = slices.DeleteFunc(q.held, enqueueIfDue)
	}
}

// Sweep lets go of the waiting tasks that are no longer wanted. The engine does so by itself now and then.
func (e *Engine) Sweep() {
	unwanted := func(t *Task) bool {
		t.taken = t.Work.Wanted()
		return !t.taken
	}
	e.crew.remove(unwanted)
	e.scheduler.Remove(unwanted)
}

// Waiting counts the tasks that the engine has taken from its source, and that have yet to start.
func (e *Engine) Waiting() int {
	queued, _ := e.crew.waiting()
	return queued + e.scheduler.Waiting()
}

// CallEffects calls each effect in turn. One that exits its goroutine has ended, and the rest are still called. It needs no lock.
func CallEffects(effects []func()) {
	for len(effects) > 0 {
		done := make(chan struct{})
		go func() {
			defer close(done)
			for len(effects) > 0 {
				effect := effects[0]
				effects = effects[1:]
				effect()
			}
		}()
		<-done
	}
}
