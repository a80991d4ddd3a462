package runtime

import (
	"context"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/followers"
)

// A Follower is a standing job: it keeps keys of its own up to date with other keys, for as long as it runs.
// Any transaction that writes under its Sources gives it work.
type Follower struct {
	// Name and Input are as in [Job], and Name is required. A follower and a job cannot have the same name.
	Name, Input string
	// Prefixes has those of the job's own keys, which [Cluster.DeleteJob] deletes. It takes each prefix's keys in order, in
	// steps that readers can see.
	Prefixes []string
	// Sources has the prefixes of the keys that it follows. Its lag is measured against the writes to those keys.
	Sources []string
	// Resume carries on the job that is in the store. Without it, a process that finds no other in the job starts the job
	// afresh; see [Lead.Fresh]. One that finds others joins them either way.
	Resume bool
	// Processes and OnWait are as in [Options].
	Processes int
	OnWait    func(Wait)
	// Lead does the job's work while this process leads. It usually reads the feed with [Cluster.Watch], and sends its results with
	// [Lead.Commit]. It must return soon after ctx has ended, and is called again whenever the process takes the lead anew.
	Lead func(ctx context.Context, lead *Lead) error
}

// Follow runs a follower. Any number of processes may call it with the same Name and Input. One leads at a time, and the others
// stand by to take over if the leader leaves, dies, freezes or is cut off.
//
// A lead is lost to another process, a restore, or a step that fails. Follow then ends the context of f.Lead, waits for it to
// return, and goes on, whatever it returned. So it does if f.Lead returns an error that wraps [ErrDeposed], [ErrInDoubt] or
// [kv.ErrUnavailable]. It outwaits any outage of servers.
//
// Follow returns nil once f.Lead has returned nil and all its steps have committed. Otherwise it returns the cause of ctx's end,
// an error of f.Lead's own, or that of a step which is past a limit or breaks a predicate. Its error wraps [ErrOtherJob] if the
// job has another Input or is no follower, and [ErrNoJob] if the job was deleted while this process was out of touch.
func (c *Cluster) Follow(ctx context.Context, f Follower) error {
	inner := followers.Follower{
		Name: f.Name, Input: f.Input, Prefixes: f.Prefixes, Sources: f.Sources, Resume: f.Resume, Processes: f.Processes, OnWait: lowerWaits(f.OnWait),
	}
	if f.Lead != nil {
		inner.Lead = func(ctx context.Context, lead *followers.Lead) error { return f.Lead(ctx, &Lead{lead}) }
	}
	return publish(c.inner.Follow(ctx, inner), false)
}

// A Lead is one process's time as the leader of a [Follower]. One goroutine at a time may call Commit, and any number the other methods.
type Lead struct{ inner *followers.Lead }

// Fresh reports whether there is nothing to carry on from: the store had no record of the job, or a process has started the job
// afresh, and no step has committed since. The job's keys may still hold what an earlier run left there.
func (l *Lead) Fresh() bool { return l.inner.Fresh() }

// Began returns the stamp of the transaction that took the lead. A view at it has everything that earlier leaders committed.
func (l *Lead) Began() hlc.Stamp { return l.inner.Began() }

// Committed returns the stamp of this lead's last step that is known to have committed, or Began before the first. It is
// updated before that step's [Pending.Wait] returns.
func (l *Lead) Committed() hlc.Stamp { return l.inner.Committed() }

// View is [Cluster.View] at a stamp that is known to be committed: one from the feed, Began or Committed. It sends no request until
// read asks for a key. If the stamp has left the window, each read is either right or fails with [kv.ErrOutsideWindow].
//
// The effects of a view that returns nil are held until the next step that has an AsOf has committed. They are dropped if the
// lead is lost first. That step's [Pending.Wait] waits for them, so an effect must not wait for that step or a later one.
func (l *Lead) View(ctx context.Context, at hlc.Stamp, read func(*Tx) error) error {
	return l.inner.View(ctx, at, lowerRun(read))
}

// A Step is what a leader commits at once. It has the limits of a transaction.
type Step struct {
	// Writes are made in order. A nil Value deletes its key, and Replaces is ignored.
	Writes []kv.Write
	// AsOf, if not zero, says that with this step the job's keys are right for the Sources as they stood at AsOf.
	AsOf hlc.Stamp
}

// Commit sends a copy of step. It does not wait for earlier steps, but blocks while [MaxPending] are unfinished.
//
// The steps that commit are always a prefix of those that were sent. A step that fails, or whose ctx ends before it is sent, ends
// the lead. So does any change to the job's record by another leader, a restore or a deletion. The steps after that write nothing,
// and fail with [ErrDeposed]. An error that wraps [ErrInDoubt] leaves open whether the step is part of the prefix.
func (l *Lead) Commit(ctx context.Context, step Step) *Pending {
	return &Pending{l.inner.Commit(ctx, followers.Step(step))}
}
