package runtime

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
)

// An Event is one step in the life of a client.
type Event struct {
	Kind   EventKind
	Client int
	At     time.Time

	// These describe the attempt, if the event concerns one. It ran from Began until Ended.
	// Otherwise Began is when the pause did.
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
	// Paused: the client starts nothing until its region has undone what was doomed.
	Paused  = EventKind(tally.Paused)
	Resumed = EventKind(tally.Resumed)
)

// A Summary tells how a job went.
type Summary struct {
	// Tasks counts those committed, and Attempts every call of Job.Run.
	Tasks, Attempts       int
	Violations, Rollbacks int
	// Earlier counts the tasks that a resumed job had committed before.
	Earlier int
	// FellBack says that the strategy made too little progress, and the job was finished in
	// sequential mode.
	FellBack bool
	// Gaps counts the times that a monitor of cuts lost touch with a node. Violations may
	// have gone unreported then; with rollback on, none of them was committed.
	Gaps int
	// Elapsed runs from the start of the first task to the last commit.
	Elapsed time.Duration
	// Detection runs from the write that completed a violation until a monitor
	// found it.
	Detection Latency
	// Recovery runs from there until a client that was paused for it was at work again.
	Recovery Latency
}

// Latency summarises durations, to three significant figures.
type Latency struct {
	P50, P99, P999, Max time.Duration
}

func summarize(s tally.Summary) Summary {
	return Summary{s.Tasks, s.Attempts, s.Violations, s.Rollbacks, s.Earlier, s.FellBack, s.Gaps, s.Elapsed, Latency(s.Detection), Latency(s.Recovery)}
}
