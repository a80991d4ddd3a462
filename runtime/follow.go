package runtime

import (
	"context"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/followers"
)

// A Follower is a job that never ends. It keeps its own keys up to date with the keys under its Sources, as a
// materialized view does. To follow a graph, use package graph, which builds a Follower for you.
type Follower struct {
	// Name and Input are as in [Job], and Name is required. A follower and a job cannot have the same name.
	Name, Input string
	// Prefixes lists the key prefixes that the follower owns. [Cluster.DeleteJob] deletes the keys under each prefix in
	// order, in several commits that readers can see.
	Prefixes []string
	// Sources lists the key prefixes that it follows. Its lag is measured against the writes to those keys.
	Sources []string
	// Resume continues from what the store has of the job. Without Resume, the first process starts the job afresh; see
	// [Lead.Fresh]. A process that finds others running the job joins them either way.
	Resume bool
	// Processes and OnWait are as in [Options].
	Processes int
	OnWait    func(Wait)
	// Lead does the job's work while this process is the leader. It usually reads changes with [Cluster.Watch], and writes
	// its results with [Lead.Commit]. It must return soon after ctx has ended. It is called again each time that the
	// process becomes the leader.
	Lead func(ctx context.Context, lead *Lead) error
}

// Follow runs a follower. Any number of processes may call it with the same Name and Input. One of them is the leader,
// and the others stand by to take over if the leader leaves, dies, freezes or is cut off. Follow waits through any
// outage of servers.
//
// A process stops being the leader when another takes over, when the store is restored, or when a step fails. Follow
// then ends the context of f.Lead, waits for it to return, ignores its result, and stands by again. It does the same if
// f.Lead returns an error that wraps [ErrDeposed], [ErrInDoubt] or [kv.ErrUnavailable].
//
// Follow returns nil once f.Lead has returned nil and all its steps have committed. It returns an error if ctx ends, if
// f.Lead returns any other error, or if a step passes a limit or breaks a predicate. The error wraps [ErrOtherJob] if
// the job has another Input or is not a follower. It wraps [ErrNoJob] if the job was deleted while this process was out
// of touch.
func (c *Cluster) Follow(ctx context.Context, f Follower) error {
	inner := followers.Follower{
		Name: f.Name, Input: f.Input, Prefixes: f.Prefixes, Sources: f.Sources, Resume: f.Resume, Processes: f.Processes, OnWait: lowerWaits(f.OnWait),
	}
	if f.Lead != nil {
		inner.Lead = func(ctx context.Context, lead *followers.Lead) error { return f.Lead(ctx, &Lead{lead}) }
	}
	return publish(c.inner.Follow(ctx, inner), false)
}

// A Lead is the handle that a process has while it is the leader of a [Follower]. Only one goroutine at a time may call
// Commit. The other methods are safe for concurrent use.
type Lead struct{ inner *followers.Lead }

// Fresh reports whether there is no earlier work to continue. That is so if the job is new or was started afresh, and
// no step has committed since. The job's keys may still hold what an earlier run left there.
func (l *Lead) Fresh() bool { return l.inner.Fresh() }

// Began returns the stamp at which this process became the leader. A view at that stamp has everything that earlier
// leaders committed.
func (l *Lead) Began() hlc.Stamp { return l.inner.Began() }

// Committed returns the stamp of this lead's last step that is known to have committed, or Began before the first. It is
// updated before that step's [Pending.Wait] returns.
func (l *Lead) Committed() hlc.Stamp { return l.inner.Committed() }

// View is [Cluster.View] at a stamp that is known to be committed, such as one from the feed, from Began or from
// Committed. It sends no request until read asks for a key. If the stamp has left the window, each read is either
// correct or fails with [kv.ErrOutsideWindow].
//
// If read returns nil, its effects are called once the next step with an AsOf has committed. They are dropped if the
// process stops being the leader first. That step's [Pending.Wait] waits for the effects, so an effect must not wait
// for that step or a later one.
func (l *Lead) View(ctx context.Context, at hlc.Stamp, read func(*Tx) error) error {
	return l.inner.View(ctx, at, lowerRun(read))
}

// A Step is a set of writes that the leader commits together. It has the same limits as a transaction.
type Step struct {
	// Writes are made in order. A nil Value deletes its key, and Replaces is ignored.
	Writes []kv.Write
	// AsOf, if not zero, says that with this step the job's keys are right for the Sources as they stood at AsOf.
	AsOf hlc.Stamp
}

// Commit sends a copy of step, and returns without waiting for it or for earlier steps. It blocks only while
// [MaxPending] steps are unfinished.
//
// Steps commit in order, with no gaps. If a step fails, or its ctx ends before it is sent, the process stops being the
// leader. The same happens if another leader, a restore or a deletion changes the job's record. All later steps then
// write nothing, and fail with [ErrDeposed]. A step whose error wraps [ErrInDoubt] may or may not have committed.
func (l *Lead) Commit(ctx context.Context, step Step) *Pending {
	return &Pending{l.inner.Commit(ctx, followers.Step(step))}
}
