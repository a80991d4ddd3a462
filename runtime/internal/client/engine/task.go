package engine

import (
	"context"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/contention"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Source has an engine's work: a job's tasks, or a process's transactions. It hands each over with Next or [Engine.Add].
type Source interface {
	// Next removes and returns the next task for a worker, or nil. Upcoming returns about the next n tasks, and leaves them.
	Next(worker int) *Task
	Upcoming(n int) []*Task
	// Tend is called before each heartbeat.
	Tend(now time.Time) Standing
	// Registered says that a registration has begun.
	Registered(now time.Time)
	// Noticed passes on the coordinator's word of tasks that another engine has scheduled, or has taken back.
	Noticed(*protocol.Notice)
	// Dismissed says that the registration is over. A nil end leaves in doubt all that was above the horizon.
	Dismissed(end *protocol.EpochEnd)
}

// Standing is what a source says of itself.
type Standing struct {
	// Drained says that it has no task left. Asleep says that it needs no registration for now, and Resting that it gives its own up.
	Drained, Asleep, Resting bool
	// Spare says that it would take another engine's tasks if it had none, and Burdened that it has some to give.
	Spare, Burdened bool
}

// NoTasks is a Source that has none.
type NoTasks struct{}

// Next is part of Source.
func (NoTasks) Next(int) *Task { return nil }

// Upcoming is part of Source.
func (NoTasks) Upcoming(int) []*Task { return nil }

// Tend is part of Source.
func (NoTasks) Tend(time.Time) Standing { return Standing{Drained: true} }

// Registered is part of Source.
func (NoTasks) Registered(time.Time) {}

// Noticed is part of Source.
func (NoTasks) Noticed(*protocol.Notice) {}

// Dismissed is part of Source.
func (NoTasks) Dismissed(*protocol.EpochEnd) {}

// Work is one task as its source knows it. The first three methods may call users' functions, and are called without the lock.
type Work interface {
	// Declare returns the keys that the task is going to use, and its name.
	Declare() (keys scheduler.Keys, name string)
	Run(*txn.Tx) error
	// Conclude is given the attempt's *txn.TaskError or *txn.PredicateError, or nil. It returns the error, if any, that is to stop
	// the job should the attempt commit.
	Conclude(a *Attempt, failure error) (fatal error)

	// Wanted reports whether there is still a reason to run the task. If not, the engine lets go of it.
	Wanted() bool
	// Contested reports whether the task is known beforehand to share keys with another engine's.
	Contested() bool
	// Follows returns a read that ties the task's attempt to the fate of another, or nil.
	Follows() *monitor.Read
	// Reach tells of each stage of an attempt.
	Reach(stage Stage, a *Attempt)
}

// A Stage is a step in the life of an attempt.
type Stage uint8

// An attempt is Started, and then Abandoned or Stamped. One that is Stamped may be Withdrawn, and ends as one of the last three.
// After Abandoned and Undone, the engine runs the task again if it is still wanted.
const (
	Started Stage = iota
	Abandoned
	Stamped   // the source may now change the attempt's Writes and Scheduled
	Withdrawn // it is bound to be Undone
	Undone
	Committed
	InDoubt
)

// A Task holds the retry state of one uncommitted task. Its source sets the exported fields.
type Task struct {
	Work   Work
	Number int
	// Worker is the one that must run it, if tasks are pinned.
	Worker int
	Rules  *txn.Rules
	// Context is that of its attempts. If it is nil, they have the engine's.
	Context context.Context
	// Silent keeps its attempts out of the tally.
	Silent bool
	// After is a time that its stamps must be above.
	After hlc.Time

	taken    bool // the engine has it: it is waiting, running or open
	declared bool
	called   bool // an attempt has called its function, and has ended
	name     string
	keys     scheduler.Keys          // as declared
	ticket   scheduler.Ticket[*Task] // has those keys, and any that its attempts have shown it to use
	// since is the serial of the last fetch that is too old for it.
	since uint64
	// Its rows have been fetched ahead, by a request after the one with this serial, and last until then.
	fetchedAfter uint64
	fetchedUntil time.Time
	// longest is the longest that an attempt has taken.
	longest time.Duration
	age     hlc.Stamp // when it first asked for a lock

	*setbacks // nil until it has had one
}

// setbacks is what has gone wrong with a task so far.
type setbacks struct {
	retries int
	losses  int      // attempts that were doomed for their own reads or writes
	lostOn  []string // the keys of the last few
	// Of its attempts, so many overwrote a plain write unseen, were given up for missing one, and outlasted their claims.
	overwrote, outdated, overran int
	// failure, if not nil, is its next attempt's error. The function is not called again.
	failure error

	// So many attempts have broken a predicate. They have done so alone since struck, always against the same keys and values.
	breaches int
	struck   time.Time
	against  []string

	notBefore time.Time
	waits     *backoff.ExponentialBackOff
}

// Suspect reports whether an attempt of t has been rolled back for one of the job's predicates.
func (t *Task) Suspect() bool { return t.setbacks != nil && t.breaches > 0 }

// history returns t's setbacks, for a caller that may add to them.
func (t *Task) history() *setbacks {
	if t.setbacks == nil {
		t.setbacks = &setbacks{}
	}
	return t.setbacks
}

func (t *Task) lossCount() int {
	if t.setbacks == nil {
		return 0
	}
	return t.losses
}

// urgency is higher for a task that keeps failing, which goes first. So one that can never succeed is found out before a thousand
// like it are tried.
func (t *Task) urgency() int {
	if t.setbacks == nil {
		return 0
	}
	return max(0, t.losses+t.breaches-1)
}

// runsAlone reports whether t answers only to the exact checks. A cut may be a lagging replica's view, which it could meet for ever.
func (t *Task) runsAlone() bool {
	return t.lossCount() >= contention.AloneAfter || t.Suspect() && t.breaches >= suspectAfter
}

func (t *Task) declare(keys scheduler.Keys, name string) {
	if !t.declared {
		t.declared, t.name, t.keys = true, name, keys
		t.ticket = scheduler.Ticket[*Task]{Task: t, Keys: keys}
	}
}
