// Package protocol is all that an engine and the coordinator say to each other, and how it crosses a wire. Each message
// states where its sender stands, so that one lost or repeated does no harm.
package protocol

import (
	"slices"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/transport/stream"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
)

// A Join asks to be registered.
type Join struct {
	// Job is the job's name, and Run an id that it has even without one. Process is as PlanRequest.Nonce.
	Job, Run, Process string
	// Name tells an operator where to find the process.
	Name string
	// The engine's workers are the job's clients from the number Client on. An engine of monitors has none.
	Client, Workers int
	// Registrations counts the engines of the whole job.
	Registrations   int
	Strategy        Strategy
	CheckpointEvery time.Duration
	// Restores is the coordinator's count when the job was started. Restoring is set, to the
	// stamp gone back to, if the job is a restore.
	Restores  uint64
	Restoring *hlc.Stamp
	// Generation is that of the plan that the client works to, or zero if the job has no group.
	Generation uint64
	// Placed is a digest of which client has each task. A group goes by that of its process of Rank 0.
	Placed uint64
	Rank   int
	// A Service runs transactions as they arrive. It takes no locks, is never done, and outlasts restores.
	Service bool
	// Deleting says that the client deletes the job that it names.
	Deleting bool
	// Unanswered says that its earlier joins have long had no answer. It may be unable to hear the coordinator.
	Unanswered bool
	Now        hlc.Time
	// RoundTrip is as in Report, and Delay how long the welcome will take to come.
	RoundTrip, Delay time.Duration
}

// A Welcome answers a join. An empty one only shows that the client is heard, and it asks again.
type Welcome struct {
	Origin hlc.Origin
	Marks  Watermarks
	// Every stamp of the client's must be after Bound and Quiet. Before Quiet, no job's
	// client that is still registered has written.
	Bound, Quiet hlc.Stamp
	// Gone is as in Notice.
	Gone []retrolog.Fence
	// Hold is as in Verdict.
	Hold   bool
	Roster wire.Roster
	// Membership holds for the whole epoch.
	Membership *wire.Membership
	// Sequential says that the job has fallen back on locks.
	Sequential bool

	// If any of these is set, the client is not registered. Replan is the generation that no longer holds.
	Refusal   string
	Denial    *wire.Refusal // the client's role does not allow it
	Restored  bool
	Misplaced bool
	Clash     bool // a job and its deletion cannot both be registered
	Replan    uint64
}

// Watermarks tell how far the cluster has come. Settled ≤ Horizon ≤ Decided.
type Watermarks struct {
	// Decided: each attempt up to here is known to survive or to be doomed.
	Decided hlc.Stamp
	// Horizon: each survivor is also on disk on all its replicas, and final.
	Horizon hlc.Stamp
	// Settled: each replica has also undone the doomed.
	Settled hlc.Stamp
}

// Max returns the further of each pair.
func (w Watermarks) Max(v Watermarks) Watermarks {
	return Watermarks{hlc.Max(w.Decided, v.Decided), hlc.Max(w.Horizon, v.Horizon), hlc.Max(w.Settled, v.Settled)}
}

// A Report is a client's heartbeat, with its new attempts.
type Report struct {
	Origin   hlc.Origin
	Attempts stream.Stretch[AttemptReport]
	Findings stream.Stretch[Finding]
	// Bound: no attempt stamped up to here will follow those sent so far.
	// Floor: those that do follow began with this much settled.
	Bound, Floor hlc.Stamp
	// Synced: the client's writes up to here are on disk on all their replicas.
	Synced hlc.Stamp
	// Notices counts those received. Resumed counts those it has recovered from.
	Notices, Resumed uint64
	// RoundTrip is the client's to its farthest server.
	RoundTrip time.Duration
	// Beat is the highest that it has had in a Verdict.
	Beat uint64
	// Nearest is the engine's nearest node, which may tell it of commits. See wire.Published.
	Nearest int
	// Drained: no attempt will follow, unless one of these is undone or another notice comes.
	// Stopping: nor even then, whatever work it has left.
	Drained, Stopping bool
	Bid               Bid
	// Leaving gives up the registration. If that leaves work open, the client is expelled. So it is if
	// it is Untidy: it has writes that it cannot see through.
	// One that leaves only for Resting may join again.
	Leaving, Untidy, Resting bool
	// Idle says that it would take another client's tasks, and Burdened that it has some to spare.
	Idle, Burdened bool
}

// An AttemptReport is one attempt, as the coordinator hears of it.
type AttemptReport struct {
	monitor.Attempt
	Scanned []monitor.Range
	Folded  []monitor.FoldedRead
	Task    int // negative in a handover, which only schedules the tasks that its client gives up
	// TaskName is for the record of a rollback.
	TaskName string
	// Floor is how much was settled when the attempt began.
	Floor hlc.Stamp
	// Held is the stamp with which it announced its locks, if it did.
	Held hlc.Stamp
	// Replicas has the nodes that its writes went to. Each sends a wire.Durable, unless the writes went with the release of locks.
	Replicas  quorum.Set
	Scheduled []Scheduled
	Span      SpanID
	// Broken is the predicate that its writes break, given what it read. It is nil if they break none.
	Broken *monitor.Violation
	// InTurn says that it used contested keys, in its engine's turn. Alone says that its task has lost so often that
	// only the exact checks may doom it.
	InTurn, Alone bool
	// Failed says that its task fails the job if it survives.
	Failed bool
}

// A Finding is an accusation. The monitors' client accuses for a cut, and any other client accuses its own attempt
// of overwriting a plain write.
type Finding struct {
	Accusation *monitor.Violation
	// Known says that the job has heard of the accusation already.
	Known bool
}

// Size returns about how many bytes f takes.
func (f *Finding) Size() int { return violationSize(f.Accusation) }

func violationSize(v *monitor.Violation) int {
	const overhead = 128 // of a map in CBOR
	if v == nil {
		return 0
	}
	size := 2*overhead + len(v.Predicate)
	if stale := v.Witness.Stale; stale != nil {
		size += len(stale.Key)
	}
	for _, h := range v.Witness.Cut {
		size += overhead + len(h.Key) + len(h.Value)
	}
	return size
}

// A Verdict is the coordinator's heartbeat, with its news for one client.
type Verdict struct {
	Origin hlc.Origin
	// Beat numbers the verdict. The client echoes it, to show that it hears the coordinator.
	Beat    uint64
	Notices stream.Stretch[Notice]
	// Marks hold only for a client that has every notice sent so far.
	Marks Watermarks
	// Attempts and Findings count those received.
	Attempts, Findings uint64
	// Now is the highest time heard from anyone. It pulls slow clocks along, for
	// the slowest holds up every decision.
	Now hlc.Time
	// Hold says that no attempt may start: the job is not complete, or the whole store is about to be rolled back.
	Hold bool
	Turn Turn
	// Roster comes with the Marks that rest on it.
	Roster wire.Roster
	// Done says that the job has no work left, and every replica shows its result. Replan says
	// that its processes have changed, and the client is to see its attempts through and leave.
	Done, Replan bool
	// Awaited says that an attempt is waiting for the client's bound.
	Awaited bool
	// Taker is an idle client of the job, which would take some of this one's tasks, or Nobody.
	Taker int
}

// A Scope is the hash of a contested key, or of a contested table of keys. See package contention.
type Scope uint64

// Everything is the scope of all keys.
const Everything Scope = 0

// MaxScopes is the most scopes that a message lists. Everything stands in for more.
const MaxScopes = 256

// Pool returns scopes in order and each once, or Everything if they are too many. It changes the slice.
func Pool(scopes []Scope) []Scope {
	slices.Sort(scopes)
	scopes = slices.Compact(scopes)
	if len(scopes) > MaxScopes {
		return []Scope{Everything}
	}
	return scopes
}

// A Bid is an engine's part in taking turns at the contested keys.
type Bid struct {
	// Contested has the scopes that the engine has found to be contested, in order.
	Contested []Scope
	// Held has the scopes of the long attempts that go on after their turn, in order.
	Held []Scope
	// Waiting says that the engine has tasks that need a turn.
	Waiting bool
	// Finished is the number of the last turn that the engine has given back.
	Finished uint64
}

// A Turn is the coordinator's answer to the bids.
type Turn struct {
	// Contested has the scopes of every engine's bid, and Held those that the other engines hold. Both are in order.
	Contested, Held []Scope
	// Number counts the turns. It is zero unless this turn is the receiver's.
	Number uint64
	// Awaited says that another engine is waiting for a turn.
	Awaited bool
}

// Equal reports whether t and other say the same.
func (t Turn) Equal(other Turn) bool {
	return t.Number == other.Number && t.Awaited == other.Awaited && slices.Equal(t.Contested, other.Contested) && slices.Equal(t.Held, other.Held)
}

// A Notice tells a client of the attempt with Stamp: that it is another client's and has scheduled tasks for this one,
// or is Revoked after all; or else that it is its own and committed a violation. Or it only tells who is gone.
type Notice struct {
	Stamp     hlc.Stamp
	Scheduled []Scheduled
	Revoked   bool
	// Gone covers all who have been expelled in this epoch. Their locks are free.
	Gone []retrolog.Fence

	Violation monitor.Violation
	// Known says that the job has heard of it from its own monitors.
	Known bool
	// Rollback is the one that undoes the attempt, or zero.
	Rollback uint64
}

// Size returns about how many bytes n takes.
func (n *Notice) Size() int {
	return 16*len(n.Scheduled) + 64*len(n.Gone) + violationSize(&n.Violation)
}

// PieceBytes is about the most that one message carries of a stream of attempts, findings or notices.
const PieceBytes = 1 << 20

// A Dismissal tells a client that it is not registered.
type Dismissal struct {
	Origin hlc.Origin
	// The client's attempts up to End stand as it last heard, and the rest are undone. End is nil
	// if that was too long ago.
	End *EpochEnd
	// Violation is set if the epoch ended for one of the client's, not yet reported.
	Violation *monitor.Violation
}

func (*Join) Kind() transport.Kind      { return wire.KindJoin }
func (*Welcome) Kind() transport.Kind   { return wire.KindWelcome }
func (*Report) Kind() transport.Kind    { return wire.KindReport }
func (*Verdict) Kind() transport.Kind   { return wire.KindVerdict }
func (*Dismissal) Kind() transport.Kind { return wire.KindDismissal }

// A PlanRequest asks for a process's plan, and keeps its place in the group until the next.
type PlanRequest struct {
	ID         uint64
	Job, Nonce string
	// Name and Unanswered are as in Join.
	Name       string
	Unanswered bool
	// Terms are the settings that all of a group must share.
	Terms string
	// Strategy is there so that a process whose role does not allow it is refused before it has claimed the job's name.
	Strategy      Strategy
	Sites         []Site
	Registrations int
	// Processes is how many the job is to wait for, or zero if it has begun.
	Processes int
	// RoundTrip is the process's to its farthest server.
	RoundTrip time.Duration
	Resume    bool
	// MayGather says that the process would have all the tasks begin on the job's first engine, if their keys conflict.
	MayGather bool
	// Staying asks for no plan, and Leaving gives the place up.
	Staying, Leaving bool
}

func (*PlanRequest) Kind() transport.Kind { return wire.KindPlanRequest }

// MaxClients is the most clients that a job can have.
const MaxClients = 4096

// A Strategy is a way to roll back. Package runtime explains each.
type Strategy string

// The strategies.
const (
	Selective  Strategy = "selective"
	Global     Strategy = "global"
	Checkpoint Strategy = "checkpoint"
	Restart    Strategy = "restart"
	Off        Strategy = "off"
)

// A Site is one process's clients in one region.
type Site struct {
	Region, Clients int
	// Trip is how long they wait for their quorum, and Think how long a task takes apart from that. Trip is
	// negative if it is unknown, as it is while no node is away.
	Trip, Think time.Duration

	// The clients of a stranded site have lost their near replica. They stay registered, and get no tasks.
	Stranded bool
}

// CountClients adds up those of sites.
func CountClients(sites []Site) (clients int) {
	for _, p := range sites {
		clients += p.Clients
	}
	return clients
}

// A ListRollbacks asks for a page of rollbacks, from the one numbered From on.
type ListRollbacks struct{ ID, From uint64 }

func (*ListRollbacks) Kind() transport.Kind { return wire.KindListRollbacks }

// A Scheduled is a task scheduled for another client.
type Scheduled struct {
	Client, Task int
	Priority     float64
}

// Nobody stands where there is no client to name.
const Nobody = -1

// An EpochEnd is where an epoch ended, for all its clients or for some, and by which rollback if it needed one.
type EpochEnd struct {
	Epoch    wire.Epoch `json:"epoch"`
	Horizon  hlc.Stamp  `json:"horizon"`
	Rollback uint64     `json:"rollback"`
}

// EndsKept is how many epochs may end, and how many expulsions there may be, while a client is away, and it still learn the fate of its attempts.
const EndsKept = 4096

// A SpanID names a sampled span in another process. It is zero if there is none.
type SpanID struct {
	Trace trace.TraceID
	Span  trace.SpanID
}
