package runtime

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
)

// An Event says that an attempt has reached some stage, or that a client has paused or resumed. Package report draws a
// run from its events.
type Event struct {
	Kind   EventKind
	Client int
	At     time.Time

	// If the event concerns an attempt, these fields describe it, and it ran from Began until Ended. If the event concerns
	// a pause, Began is when the pause began.
	Task         int
	Stamp        hlc.Stamp
	Began, Ended time.Time
	// Rollback is the rollback that undid the attempt, if one did.
	Rollback uint64
}

// lowerEvents returns hear as the clients take it.
func lowerEvents(hear func(Event)) func(tally.Event) {
	if hear == nil {
		return nil
	}
	return func(e tally.Event) {
		hear(Event{EventKind(e.Kind), e.Client, e.At, e.Task, e.Stamp, e.Began, e.Ended, e.Rollback})
	}
}

// An EventKind says what happened.
type EventKind uint8

// Each attempt is either Abandoned, or Stamped and later Committed or Undone.
const (
	// Stamped: the task's function has returned, and its writes are on their way.
	Stamped = EventKind(tally.Stamped)
	// Abandoned: the attempt was given up before it wrote anything.
	Abandoned = EventKind(tally.Abandoned)
	Committed = EventKind(tally.Committed)
	Undone    = EventKind(tally.Undone)
	// Paused: after a rollback, the client starts no task until its region has undone the writes.
	Paused  = EventKind(tally.Paused)
	Resumed = EventKind(tally.Resumed)
)

// A Summary has the counts and times of a job, or of a process's transactions.
type Summary struct {
	// Tasks counts the tasks that committed, and Attempts counts every call of Job.Run.
	Tasks, Attempts       int
	Violations, Rollbacks int
	// Earlier counts the tasks that a resumed job had committed before.
	Earlier int
	// FellBack is true if the rollback strategy made too little progress, so that the job finished in Sequential mode.
	FellBack bool
	// Gaps counts the times that a monitor of predicates lost touch with a node. Violations may have gone unreported then.
	// With rollback on, none of those was committed.
	Gaps int
	// Elapsed runs from the start of the first task to the last commit.
	Elapsed time.Duration
	// Detection runs from the write that completed a violation until a monitor
	// found it.
	Detection Latency
	// Recovery runs from the detection of a violation until a client that was paused for it was at work again.
	Recovery Latency
}

// Latency summarises durations, to three significant figures.
type Latency struct {
	P50, P99, P999, Max time.Duration
}

func summarize(s tally.Summary) Summary {
	return Summary{s.Tasks, s.Attempts, s.Violations, s.Rollbacks, s.Earlier, s.FellBack, s.Gaps, s.Elapsed, Latency(s.Detection), Latency(s.Recovery)}
}
