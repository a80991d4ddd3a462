package jobs

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// Tasks in one engine never lose to each other, and need no turns. Tasks in several have more workers. Which is worth more depends
// on how long tasks take, and that shows only as the job runs. So a job whose engines would contest keys begins on the first alone,
// with the tasks that bridge the engines' shares. One rule then moves tasks: an engine hands over those that another could run without a turn, if that saves more time than a
// handover costs.
//
// A handover is a proposal that only schedules the tasks. If it is undone, so is all that the other engine made of them.

// maxHandedOver is the most tasks in one handover.
const maxHandedOver = 1 << 16

// firstPriority is that of the job's first tasks in a handover.
var firstPriority = math.Inf(-1)

// A mover is a source's part in moving tasks.
type mover struct {
	// gathered says that this engine has the tasks of all. It is running so many guests: tasks that were placed on another.
	gathered bool
	guests   int
	// bridgesLeft counts the survey's that have yet to run. They are of no help if the job iterates: if its tasks schedule others.
	bridgesLeft int
	iterates    bool
	// conflicts says that some attempt has come to nothing. Tasks that are moved away from their neighbours would then lose more.
	conflicts bool
	outbox    []parcel
	lastMove  time.Time
	// startsToWait is how many more attempts must start before spread looks through the waiting tasks again.
	startsToWait int
}

// A parcel is a task on its way to another engine's client.
type parcel struct {
	protocol.Scheduled
	cause
}

func (s *source) setRunning(t *task, running bool) {
	t.running = running
	switch {
	case s.owns(t.number):
	case running:
		s.guests++
	default:
		s.guests--
	}
}

// worthMoving reports whether so many tasks would take this engine longer than it takes to hand them over and hear of their fate.
func (s *source) worthMoving(tasks int) bool {
	const overhead = 5 * time.Microsecond // of an attempt, which more workers do not share
	cost := s.engine.Cost()
	return time.Duration(tasks)*(cost/time.Duration(s.workers)+overhead) > max(s.engine.DecisionTime()*5/2, 50*time.Millisecond)
}

// move hands tasks over if the time has come.
func (s *source) move(now time.Time) (standing engine.Standing) {
	taker, active := s.engine.Active()
	if !s.run.moves() || !active {
		return standing
	}
	backlog, contested := s.len()+s.engine.Waiting(), s.run.survey.contested
	due := now.Sub(s.lastMove) > s.engine.DecisionTime() && s.engine.KnowsCost() && s.worthMoving(backlog)
	standing.Spare = contested == nil && s.first < len(s.run.plan.Regions) // or else it is stranded
	standing.Burdened = due && contested == nil && !s.conflicts && s.worthMoving(backlog/2)
	switch {
	case due && s.gathered && s.startsToWait <= 0 && (s.iterates || s.bridgesLeft <= 0):
		s.lastMove = now
		s.spread()
	case standing.Burdened && taker != protocol.Nobody:
		s.lastMove = now
		ids := s.waitingTasks()
		s.pack(ids[len(ids)-min(len(ids)/2, maxHandedOver):], func(int) int { return taker })
		standing.Burdened = false
	}
	// The engine that gets a task would miss the writes of a guest that is still running.
	for (s.guests == 0 || contested == nil) && len(s.outbox) > 0 {
		n := min(len(s.outbox), maxHandedOver)
		s.handOver(s.outbox[:n])
		s.outbox = s.outbox[n:]
	}
	if len(s.outbox) == 0 {
		s.outbox = nil // an empty slice would keep the whole array alive
	}
	return standing
}

// spread sends every task to the engine that it was placed on, if enough of them need no turn there.
func (s *source) spread() {
	// A look at a long backlog is paid for by the attempts until the next, or the job's time would grow with the square of its size.
	const shortBacklog, tasksPerStart = 8192, 4
	waiting := s.waitingTasks()
	s.startsToWait = (len(waiting) - shortBacklog) / tasksPerStart
	away, free := slices.DeleteFunc(waiting, s.owns), 0
	for _, task := range away {
		if !s.iterates || !s.run.survey.contested[task] {
			free++
		}
	}
	if s.worthMoving(free) {
		s.gathered = false
		s.pack(away, func(task int) int { return int(s.run.owners[task]) })
	}
}

// waitingTasks returns the tasks that have yet to start, in about the order in which they would.
func (s *source) waitingTasks() []int {
	return append(slices.Sorted(maps.Keys(s.waiting)), s.queues[0].fresh...)
}

// pack takes waiting tasks from the queue and the engine, and puts them in the outbox.
func (s *source) pack(tasks []int, to func(task int) int) {
	s.outbox = slices.Grow(s.outbox, len(tasks))
	for _, number := range tasks {
		p := parcel{Scheduled: protocol.Scheduled{Client: to(number), Task: number, Priority: firstPriority}}
		if s.freshFor[number] != nil {
			p.cause = s.takeFresh(number)
		} else {
			t := s.waiting[number]
			s.stopWaiting(t)
			t.leaving = true
			p.cause, p.Priority = t.cause, t.priority
		}
		s.outbox = append(s.outbox, p)
	}
	q := s.queues[0]
	q.fresh = slices.DeleteFunc(q.fresh, func(task int) bool { return s.freshFor[task] == nil })
	s.engine.Sweep()
}

// handOver proposes the handover of the packed tasks that still have a cause, which go back to the outbox if it is undone.
func (s *source) handOver(packed []parcel) {
	var p engine.Proposal
	parcels := make([]parcel, 0, len(packed))
	for _, t := range packed {
		if !t.stands() {
			continue
		}
		if read := t.read(s.run.Name, t.Task); read != nil {
			p.Reads = append(p.Reads, *read)
		}
		p.Scheduled = append(p.Scheduled, t.Scheduled)
		parcels = append(parcels, t)
	}
	p.Done = func(stage engine.Stage) {
		if stage == engine.Undone {
			s.outbox = append(s.outbox, parcels...)
		}
	}
	s.engine.Propose(p)
}
