// Package repair keeps a vertex program's values right while a stored graph changes.
//
// The process that leads the job works in rounds. Each round
//
//  1. takes the changes that the feed has brought, and moves on to the graph as it stood after the last of them;
//  2. finds new grounds for each value that came over a lost edge, or else clears that value and what came from it;
//  3. updates the vertices that are due, until none is;
//  4. publishes the values, as the answer for that stamp.
//
// It reads the graph at the round's stamp, so later changes cannot doom its work. Nobody else writes the values, so it
// runs the updates one at a time in a bounded cache, and writes only their net effect. A round that is cut short is undone
// by the next leader.
//
// A computation from nothing is the same, except that it first enrols every vertex and marks it as due.
package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/mulligan-kv/mulligan/apps/graph/internal/layout"
	"github.com/mulligan-kv/mulligan/apps/graph/internal/result"
	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A Program is a graph.Program, on values as bytes.
type Program struct {
	// Starts reports whether a new vertex is updated without being scheduled.
	Starts func(name string) bool
	Update func(*Task) error
	// OnEdge is called with a task that has the edge's two ends. If it is nil, every change starts the computation over.
	OnEdge func(*Task, EdgeChange) error

	StartsOverOnRemoval, ReadsDegrees bool
	Meaning                           result.Meaning
}

// A Report tells of one answer, once it has committed.
type Report struct {
	AsOf     hlc.Stamp
	Vertices int
	// Tasks counts the calls of Update since the last report, and Changes the edges that were found changed.
	Tasks, Changes int
	// Afresh says that the answer was computed from nothing.
	Afresh bool
}

// A Job is one process's part in a following job.
type Job struct {
	Cluster *runtime.Cluster
	Graph   layout.Graph
	Result  result.Keys
	Program Program
	// Undirected and Unweighted have the program see less of each edge than the graph stores.
	Undirected, Unweighted bool
	CacheBytes             int
	// CheckEntry returns an error unless a value of the graph's key in the catalogue is that of the graph to follow.
	CheckEntry func(value []byte) error
	// LastChange returns the stamp of the last change to the graph that committed before the call.
	LastChange func(context.Context) (hlc.Stamp, error)
	// Once ends the job when it has published an answer.
	Once     bool
	OnAnswer func(Report)

	// lostHistory says that the last lead ended because it could not follow the graph from where it was.
	lostHistory bool
}

// Lead is the job's runtime.Follower.Lead.
func (j *Job) Lead(ctx context.Context, lead *runtime.Lead) error {
	ctx, fail := context.WithCancelCause(ctx)
	r := &repairer{Job: j, ctx: ctx, lead: lead, steps: startSteps(ctx, lead, fail)}
	defer r.close(fail)

	err := r.run()
	err = cmp.Or(context.Cause(ctx), err)
	j.lostHistory = errors.Is(err, kv.ErrOutsideWindow) || errors.Is(err, errEntryChanged)
	if j.lostHistory { // the next lead sorts that out, from what has committed
		return fmt.Errorf("%w: %s", runtime.ErrDeposed, err.Error())
	}
	return err
}

// A repairer is the state of one lead.
type repairer struct {
	*Job
	ctx  context.Context
	lead *runtime.Lead

	steps *steps
	rows  *rows // and the round in hand, whose AsOf is the stamp at which the graph is read
	edges *edges
	feed  *feed

	suspects, due worklist
	// behind, if after the round's stamp, is how far the changes must be taken before anything else is done.
	behind hlc.Stamp
	// unpublished says that the round in hand is to be published once its work is done.
	unpublished bool
	lastSeal    time.Time
	report      Report // of the round in hand
	// tidied is the last key that has been deleted, in the first of the discarded generations.
	tidied string
}

const (
	// heartbeat is how often an answer is published again, with a later stamp, while the graph does not change. That keeps
	// its stamp inside the window, from where a successor can carry on.
	heartbeat = time.Second
	// checkpointEvery is the most work that a crash costs a computation from nothing.
	checkpointEvery = 10 * time.Second
)

func (r *repairer) close(stop context.CancelCauseFunc) {
	stop(nil)
	r.feed.stop()
	r.steps.stop()
}

// run does whatever is most urgent, a little at a time.
func (r *repairer) run() error {
	err := r.resume()
	for err == nil && r.ctx.Err() == nil {
		round := &r.rows.round
		r.behind = hlc.Max(r.behind, r.feed.urgent(round.AsOf))
		switch {
		case round.AsOf.Before(r.behind):
			err = r.takeChanges()
		case r.rows.unpublishedGeneration() && time.Since(r.lastSeal) > checkpointEvery:
			err = r.checkpoint()
		case !round.Enrolled:
			err = r.enrolPage()
		case r.suspects.hasWork():
			err = r.runNext(&r.suspects, r.recheck)
		case r.due.hasWork():
			err = r.runNext(&r.due, r.update)
		case r.unpublished:
			err = r.publish()
		case len(r.rows.head.Discarded) > 0:
			err = r.tidyPage()
		case r.Once:
			return r.steps.awaitAll()
		default:
			err = r.takeChanges()
		}
		if err == nil {
			err = r.shed()
		}
	}
	return err
}

// shed keeps the caches within their bounds. No task may be running, since a task holds on to its rows.
func (r *repairer) shed() error {
	r.edges.shed()
	return r.rows.shed()
}

func (r *repairer) checkpoint() error {
	r.lastSeal = time.Now()
	return r.rows.seal(nil)
}

func (r *repairer) publish() error {
	report := r.report
	report.AsOf, report.Vertices = r.rows.round.AsOf, r.rows.round.Vertices
	report.Afresh = r.rows.unpublishedGeneration()
	r.report, r.unpublished, r.lastSeal = Report{}, false, time.Now()
	return r.rows.seal(func() { r.OnAnswer(report) })
}
