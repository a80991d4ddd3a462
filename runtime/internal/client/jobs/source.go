package jobs

import (
	"cmp"
	"container/heap"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A source has one engine's share of a job. It is an engine.Source, and the engine's lock guards it.
type source struct {
	run    *run
	engine *engine.Engine
	// The engine has so many of the job's clients, from first on.
	first, workers int

	queues []*queue // one for each client, or one in all if tasks move
	// freshFor has a parent for each task that is among a queue's fresh: a handover, or jobStart. It is nil for any other task.
	// alsoFor has the further parents of those that were scheduled again before their handover had committed.
	freshFor []*parent
	alsoFor  map[int][]*parent
	waiting  map[int]*task // the others that have yet to start, here or in the engine
	parents  []*parent     // those above the horizon

	// A job that repeats is over at end. One suspect is then spared, so that a predicate which no run can keep does not pass for
	// one that was kept.
	end    time.Time
	over   bool
	spared *task

	mover
}

// A queue has tasks that the engine has yet to take, in the order of its fields.
type queue struct {
	peeked    []*task
	fresh     []int // most tasks of a large job are only a number
	scheduled agenda
	// A job that repeats has round as its fresh tasks again and again, unless a whole round is still unfinished.
	round      []int
	unfinished int
}

// jobStart stands in for the parent of the first tasks that an engine begins with. Nothing changes it.
var jobStart = &parent{committed: true}

func (r *run) newSource(first, workers int) *source {
	s := &source{run: r, first: first, workers: workers, freshFor: make([]*parent, r.Tasks), alsoFor: map[int][]*parent{}, waiting: map[int]*task{}}
	bridges := r.survey.bridges
	s.gathered = bridges != nil && first == 0
	for i := 0; i == 0 || i < workers && !r.moves(); i++ {
		s.queues = append(s.queues, &queue{})
	}
	for task, due := range r.due {
		if due && (s.gathered || bridges == nil && s.owns(task)) {
			s.addFresh(task, jobStart)
		}
	}
	// The tasks with the most conflicts leave the least room for others beside them. Left to the end, they would make a long tail.
	// The others keep their order, which often suits the algorithm.
	if weights, heavy := r.survey.weights, r.survey.heavy; weights != nil && r.moves() && workers > 1 {
		slices.SortStableFunc(s.queues[0].fresh, func(t, u int) int { return cmp.Compare(max(weights[u], heavy), max(weights[t], heavy)) })
	}
	if s.gathered {
		q := s.queues[0]
		others := slices.DeleteFunc(slices.Clone(q.fresh), func(task int) bool { return bridges[task] })
		s.bridgesLeft = len(q.fresh) - len(others)
		q.fresh = append(slices.DeleteFunc(q.fresh, func(task int) bool { return !bridges[task] }), others...)
	}
	return s
}

// owns reports whether a task was placed on one of this engine's clients.
func (s *source) owns(task int) bool {
	client := int(s.run.owners[task])
	return s.first <= client && client < s.first+s.workers
}

func (s *source) queueOf(task int) *queue { return s.queueFor(int(s.run.owners[task])) }

func (s *source) queueFor(client int) *queue {
	if len(s.queues) == 1 {
		return s.queues[0]
	}
	return s.queues[client-s.first]
}

func (s *source) newTask(number int) *task {
	t := &task{source: s, number: number, index: -1}
	s.waiting[number] = t
	return t
}

func (s *source) addFresh(task int, p *parent) {
	q := s.queueOf(task)
	q.fresh = append(q.fresh, task)
	s.freshFor[task] = p
}

// addParentToFresh gives a fresh task another reason to run, unless the one that it has is final.
func (s *source) addParentToFresh(task int, p *parent) {
	switch first := s.freshFor[task]; {
	case first.undone:
		s.freshFor[task] = p
	case !first.committed:
		s.alsoFor[task] = append(s.alsoFor[task], p)
	}
}

// takeFresh returns the cause of a task that the caller removes from a queue's fresh.
func (s *source) takeFresh(task int) cause {
	p := s.freshFor[task]
	s.freshFor[task] = nil
	if p == jobStart || p == nil { // a later round of a job that repeats has no parent
		return cause{original: true}
	}
	parents := s.alsoFor[task]
	parents = append(parents, p)
	delete(s.alsoFor, task)
	return cause{parents: parents}
}

// peek makes tasks of q's fresh numbers, until n have been peeked at.
func (s *source) peek(q *queue, n int) {
	if len(q.fresh) == 0 && q.unfinished < len(q.round) {
		q.fresh = q.round
	}
	for ; len(q.peeked) < n && len(q.fresh) > 0; q.fresh = q.fresh[1:] {
		t := s.newTask(q.fresh[0])
		t.cause = s.takeFresh(t.number)
		t.priority = firstPriority
		q.peeked = append(q.peeked, t)
		if t.original {
			q.unfinished++
		}
	}
}

func (s *source) Next(client int) *engine.Task {
	q := s.queueFor(client)
	s.peek(q, 1)
	switch {
	case len(q.peeked) > 0:
		t := q.peeked[0]
		q.peeked[0], q.peeked = nil, q.peeked[1:]
		return t.show()
	case q.scheduled.Len() > 0:
		return heap.Pop(&q.scheduled).(*task).show()
	}
	return nil
}

func (s *source) Upcoming(n int) (tasks []*engine.Task) {
	each := (n + len(s.queues) - 1) / len(s.queues)
	for _, q := range s.queues {
		s.peek(q, each)
		peeked := q.peeked[:min(each, len(q.peeked))]
		for _, t := range slices.Concat(peeked, q.scheduled.first(min(each-len(peeked), q.scheduled.Len()))) {
			tasks = append(tasks, t.show())
		}
	}
	return tasks
}

// len counts the tasks in the queues.
func (s *source) len() (n int) {
	for _, q := range s.queues {
		n += len(q.peeked) + len(q.fresh) + q.scheduled.Len()
	}
	return n
}

func (s *source) stopWaiting(t *task) {
	if s.waiting[t.number] == t {
		delete(s.waiting, t.number)
	}
}

// waitAgain notes that an attempt of t has come to nothing.
func (s *source) waitAgain(t *task) {
	s.conflicts = true
	if s.waiting[t.number] == nil {
		s.waiting[t.number] = t
	}
}

func (s *source) newParent(stamp hlc.Stamp) *parent {
	p := &parent{stamp: stamp}
	s.parents = append(s.parents, p)
	return p
}

// schedule adds a reason to run a task. If it is waiting already, once is enough.
func (s *source) schedule(h protocol.Scheduled, p *parent) {
	if s.freshFor[h.Task] != nil {
		s.addParentToFresh(h.Task, p)
		return
	}
	t, scheduled := s.waiting[h.Task], &s.queueOf(h.Task).scheduled
	if t == nil && h.Priority == firstPriority && s.run.moves() {
		s.addFresh(h.Task, p)
		return
	}
	if t == nil {
		t = s.newTask(h.Task)
		t.priority = h.Priority
		heap.Push(scheduled, t)
	} else if h.Priority < t.priority && t.index >= 0 {
		t.priority = h.Priority
		heap.Fix(scheduled, t.index)
	}
	if !t.original {
		t.parents = append(t.parents, p)
	}
}

func (s *source) Registered(now time.Time) {
	s.run.planner.Begun.Store(true)
	if s.run.Repeat > 0 && s.end.IsZero() {
		s.end = now.Add(s.run.Repeat)
		for _, q := range s.queues {
			q.round = q.fresh
		}
	}
}

func (s *source) Noticed(n *protocol.Notice) {
	if n.Revoked {
		for _, p := range s.parents {
			p.undone = p.undone || p.stamp == n.Stamp
		}
		return
	}
	p := s.newParent(n.Stamp)
	for _, h := range n.Scheduled {
		s.iterates = s.iterates || h.Priority != firstPriority
		s.schedule(h, p)
	}
}

// commitParents lets go of the parents up to horizon.
func (s *source) commitParents(horizon hlc.Stamp) {
	s.parents = slices.DeleteFunc(s.parents, func(p *parent) bool {
		p.committed = !p.stamp.After(horizon)
		return p.committed
	})
}

func (s *source) Dismissed(end *protocol.EpochEnd) {
	s.commitParents(s.engine.Marks().Horizon)
	if end != nil {
		s.commitParents(end.Horizon)
	} else if len(s.parents) > 0 {
		s.run.fail(engine.ErrForgotten)
	}
	for _, p := range s.parents {
		p.undone = true
	}
	s.parents = nil
}

func (s *source) Tend(now time.Time) engine.Standing {
	s.commitParents(s.engine.Marks().Horizon)
	if cost := s.engine.Cost(); cost > 0 {
		s.run.planner.Think.Store(int64(cost))
	}
	repeats := slices.ContainsFunc(s.queues, func(q *queue) bool { return len(q.round) > 0 })
	if !s.end.IsZero() && now.After(s.end) && !s.over {
		s.over = true
		for _, q := range s.queues {
			q.fresh, q.round = nil, nil
		}
		s.engine.Sweep()
	}
	standing := s.move(now)
	standing.Drained = s.len()+len(s.outbox) == 0 && !repeats
	return standing
}
