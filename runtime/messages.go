package runtime

import (
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/stream"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/monitor"
)

// These messages pass between a client and the coordinator. Each states where its
// sender stands, so that one lost or repeated does no harm.

// A join asks for a seat.
type join struct {
	// Job is the job's name, and Run an id that it has even without one.
	Job, Run string
	// Client is one of so many Seats that the job takes.
	Client, Seats   int
	Strategy        Strategy
	CheckpointEvery time.Duration
	// Restores is the coordinator's count when the job was started. Restoring is set, to the
	// stamp gone back to, if the job is a restore.
	Restores  uint64
	Restoring *hlc.Stamp
	// Generation is that of the plan that the client works to, or zero if the job has no crew.
	Generation uint64
	// Placed is a digest of which client has each task. A crew goes by that of its process of Rank 0.
	Placed uint64
	Rank   int
	// Guarded jobs wait until their sentinel has primed a guard.
	Guarded bool
	Now     hlc.Time
	// RoundTrip is as in report.
	RoundTrip time.Duration
}

// A welcome answers a join.
type welcome struct {
	Origin hlc.Origin
	Marks  watermarks
	// Every stamp of the client's must be after Marks.Decided and Quiet. Before Quiet,
	// no client that is still seated has written.
	Quiet  hlc.Stamp
	Turn   turn
	Roster wire.Roster
	// Sequential says that the job has fallen back on locks.
	Sequential bool

	// If any of these is set, there is no seat. Replan is the generation that no longer holds.
	Refusal   string
	Restored  bool
	Misplaced bool
	Replan    uint64
}

// watermarks tell how far the cluster has come. Settled ≤ Horizon ≤ Decided.
type watermarks struct {
	// Decided: each attempt up to here is known to survive or to be doomed.
	Decided hlc.Stamp
	// Horizon: each survivor is also on disk on all its replicas, and final.
	Horizon hlc.Stamp
	// Settled: each replica has also undone the doomed.
	Settled hlc.Stamp
}

func (w watermarks) max(v watermarks) watermarks {
	return watermarks{hlc.Max(w.Decided, v.Decided), hlc.Max(w.Horizon, v.Horizon), hlc.Max(w.Settled, v.Settled)}
}

// A report is a client's heartbeat, with its new attempts.
type report struct {
	Origin   hlc.Origin
	Attempts stream.Stretch[attemptReport]
	Tips     stream.Stretch[tip]
	// Bound: no attempt stamped up to here will follow those sent so far.
	// Floor: those that do follow began with this much settled.
	Bound, Floor hlc.Stamp
	// Synced: the client's writes up to here are on disk on all their replicas.
	Synced hlc.Stamp
	// Notices counts those received. Resumed counts those it has recovered from.
	Notices, Resumed uint64
	// RoundTrip is the client's to its farthest server.
	RoundTrip time.Duration
	// Drained: no attempt will follow, unless one of these is undone or another notice comes.
	// Stopping: nor even then, whatever work it has left.
	Drained, Stopping bool
	// Starved asks for the turn: that Rivals wait until one task has got through.
	Starved bool
	Rivals  []hlc.Origin
	// Leaving gives up the seat. If that leaves work open, the epoch ends. So it does if
	// the client is Untidy: it has writes that it cannot see through.
	Leaving, Untidy bool
}

type attemptReport struct {
	monitor.Attempt
	Task int
	// Floor is how much was settled when the attempt began.
	Floor hlc.Stamp
	// Held is the stamp with which it announced its locks, if it did.
	Held      hlc.Stamp
	Scheduled []handOver
	Span      spanID
	// Alone says that it ran in its client's turn, and Failed that its task fails the job if it survives.
	Alone, Failed bool
}

// A tip is an accusation, or else what primes a job's guard. A sentinel accuses for a cut, and any
// other client accuses its own attempt of overwriting a plain write.
type tip struct {
	Accusation *monitor.Violation
	// Known says that the job has heard of the accusation already.
	Known bool

	Predicates []monitor.Predicate
	State      []monitor.Attempt
}

// A verdict is the coordinator's heartbeat, with its news for one client.
type verdict struct {
	Origin  hlc.Origin
	Notices stream.Stretch[notice]
	// Marks hold only for a client that has every notice sent so far.
	Marks watermarks
	// Attempts and Tips count those received.
	Attempts, Tips uint64
	// Now is the highest time heard from anyone. It pulls slow clocks along, for
	// the slowest holds up every decision.
	Now  hlc.Time
	Turn turn
	// Roster comes with the Marks that rest on it.
	Roster wire.Roster
	// Done says that the job has no work left, and every replica shows its result.
	Done bool
}

// A turn is a client's part in letting a starved task run alone.
type turn uint8

const (
	turnNone turn = iota
	turnYours
	turnWait // you are the starved task's rival, or your job is not ready to start
)

// A notice tells a client of the attempt with Stamp: that it is another client's and has
// scheduled tasks for this one, or else that it is its own and committed a violation.
type notice struct {
	Stamp     hlc.Stamp
	Scheduled []int

	Violation monitor.Violation
	// Known says that the job has heard of it from its own monitors.
	Known bool
	// Rollback is the one that undoes the attempt, or zero.
	Rollback uint64
}

// A dismissal tells a client that it has no seat.
type dismissal struct {
	Origin hlc.Origin
	// The client's attempts up to Cut stand as it last heard, and the rest are undone. Cut is nil
	// if its epoch ended too long ago.
	Cut *cut
	// Violation is set if the epoch ended for one of the client's, not yet reported.
	Violation *monitor.Violation
}

func (*join) Kind() transport.Kind      { return wire.KindJoin }
func (*welcome) Kind() transport.Kind   { return wire.KindWelcome }
func (*report) Kind() transport.Kind    { return wire.KindReport }
func (*verdict) Kind() transport.Kind   { return wire.KindVerdict }
func (*dismissal) Kind() transport.Kind { return wire.KindDismissal }
