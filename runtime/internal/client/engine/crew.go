package engine

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
)

// maxTransactions is the most that an engine runs at once.
const maxTransactions = 1024

// A worker is one of a job's clients. It is a right to run a task, and has no goroutine of its own. An engine of transactions has
// one worker with many seats.
type worker struct {
	number  int
	seats   int // that are free. A pause takes one
	queue   *queue
	effects []func() // of committed tasks
	pause   *pause   // nil unless it is paused
	// lockedOut counts its attempts in a row that found a lock taken.
	lockedOut int
}

// A pause gives a worker's region time to undo the doomed writes, so that its next attempt does not read them.
type pause struct {
	began, ends time.Time
	notices     uint64      // how many the engine had recovered from before it
	detected    []time.Time // when each of its rollbacks was decided on
}

// A queue has the tasks that an engine has taken from its source, and that wait for a worker.
type queue struct {
	ready     []*Task
	contested []*Task // these wait for the turn too
	held      []*Task // these use keys that another engine holds, and are tried again at their notBefore
}

// A crew is an engine's workers, and the tasks that wait for them.
type crew struct {
	workers []*worker
	queues  []*queue // one for each worker if tasks are pinned, or else one in all
	delayed []*Task  // these wait for their notBefore
	next    int      // the worker to try first
	busy    int      // seats that are taken, not counting pauses
	paused  []*worker
	// hasEffects says that some worker may have effects to call.
	hasEffects bool
}

func newCrew(cfg *Config) (c crew) {
	for i := range cfg.Join.Workers {
		if i == 0 || cfg.Pinned {
			c.queues = append(c.queues, &queue{})
		}
		w := &worker{number: cfg.Join.Client + i, seats: 1, queue: c.queues[len(c.queues)-1]}
		if cfg.Join.Service {
			w.seats = maxTransactions
		}
		c.workers = append(c.workers, w)
	}
	return c
}

// workerOf returns the worker that t is pinned to, or nil if any will do.
func (c *crew) workerOf(t *Task) *worker {
	if len(c.queues) == 1 {
		return nil
	}
	return c.workers[t.Worker-c.workers[0].number]
}

func (c *crew) queueOf(t *Task) *queue {
	if w := c.workerOf(t); w != nil {
		return w.queue
	}
	return c.queues[0]
}

// free yields the workers that have a free seat, in rotation.
func (c *crew) free(yield func(*worker) bool) {
	for range c.workers {
		w := c.workers[c.next]
		c.next = (c.next + 1) % len(c.workers)
		if w.seats > 0 && !yield(w) {
			return
		}
	}
}

// waiting counts the tasks in the queues, and those of them that wait for the turn.
func (c *crew) waiting() (all, contested int) {
	for _, q := range c.queues {
		all += len(q.ready) + len(q.contested) + len(q.held)
		contested += len(q.contested)
	}
	return all + len(c.delayed), contested
}

// remove drops the waiting tasks for which gone is true.
func (c *crew) remove(gone func(*Task) bool) {
	c.delayed = slices.DeleteFunc(c.delayed, gone)
	for _, q := range c.queues {
		q.ready = slices.DeleteFunc(q.ready, gone)
		q.contested = slices.DeleteFunc(q.contested, gone)
		q.held = slices.DeleteFunc(q.held, gone)
	}
}

func (c *crew) takeEffects() (effects []func()) {
	for _, w := range c.workers {
		effects, w.effects = append(effects, w.effects...), nil
	}
	return effects
}

func popFirst(tasks *[]*Task) *Task {
	t := (*tasks)[0]
	(*tasks)[0], *tasks = nil, (*tasks)[1:]
	return t
}

// pause stops w from starting a task until its region has had time to undo what was doomed. To wait for every verdict instead
// would save a few attempts in a hundred, and cost a round trip to the coordinator.
func (e *Engine) pause(w *worker, now time.Time) {
	if w.pause != nil {
		return
	}
	w.pause = &pause{began: now, ends: now.Add(2 * e.Timing().Nearest), notices: e.link.recovered}
	w.seats--
	e.crew.paused = append(e.crew.paused, w)
	e.cfg.Tally.Event(tally.Event{Kind: tally.Paused, Client: w.number, At: now, Began: now})
}

// resume ends the pauses whose time is up.
func (e *Engine) resume(now time.Time) {
	c := &e.crew
	for len(c.paused) > 0 && !now.Before(c.paused[0].pause.ends) {
		w := c.paused[0]
		e.cfg.Tally.Event(tally.Event{Kind: tally.Resumed, Client: w.number, At: now, Began: w.pause.began})
		for _, at := range w.pause.detected {
			e.cfg.Tally.Recovered(e.session.Link.Now().Sub(at))
		}
		w.pause, c.paused = nil, c.paused[1:]
		w.seats++
	}
}

// A cost is how long tasks take, apart from their reads.
type cost struct {
	usual   time.Duration
	samples int
	keys    int  // that they usually declare
	waited  bool // the last one waited for a read that it had not declared
}

// firstSamples is how many attempts it takes to know their cost. The least of those counts, since the first are slowed by cold caches.
const firstSamples = 8

func (c *cost) add(took time.Duration, keys int, waited bool) {
	switch {
	case c.samples == 0:
		c.usual = took
	case c.samples < firstSamples:
		c.usual = min(c.usual, took)
	default: // an attempt that was held up says little of the next, and so counts as no more than twice the usual
		c.usual += (min(took, 2*c.usual+time.Microsecond) - c.usual) / 8
	}
	c.samples++
	c.keys, c.waited = (c.keys+keys)/2, waited
}

// quick reports whether tasks take less time than it costs to claim their keys and run them side by side. They do until one has shown otherwise.
func (c *cost) quick() bool {
	return c.usual < time.Duration(20+c.keys)*time.Microsecond && !c.waited
}

// Cost returns how long a task usually takes, apart from its reads.
func (e *Engine) Cost() time.Duration { return e.cost.usual }

// KnowsCost reports whether tasks have run for long enough to go by their Cost.
func (e *Engine) KnowsCost() bool {
	return e.cost.samples >= firstSamples || e.cost.samples > 1 && e.cost.usual > 10*time.Millisecond
}
