package sim

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A followerKind is one sort of follower. Its steps are read from its messages, so a new kind needs only these fields.
type followerKind struct {
	// Its sources are the keys under source, which tasks or transactions must write. Its own keys are under prefix, which begins
	// with filler, since only the checker Followed knows of them.
	source, prefix string
	// follow calls Follow in one process.
	follow func(ctx context.Context, w *world, c *runtime.Cluster, f runtime.Follower, r *rand.Rand) error
	// check returns an error unless the follower's own keys are right for its sources. It is nil, and source and prefix are
	// empty, for a kind whose keys have a checker of their own.
	check func(sources, own State) error
	// checkCaughtUp returns an error unless the follower's keys cover all that has committed.
	checkCaughtUp func(*world) error
}

// followerKinds is by the name of the job.
var followerKinds = map[string]followerKind{"mirror": mirror, graphJob: liveGraph}

type followerPlan struct {
	Name      string // in followerKinds
	Processes int
	// Its processes start within Start of the beginning. Those of a Local follower are each in one region.
	Start time.Duration
	Local bool
}

// A follower is a followerPlan at work. Its world's mutex guards it.
type follower struct {
	followerPlan
	followerKind
	job   int // in the history
	steps map[hlc.Stamp]*Step
}

func (f *follower) recordKey() string { return jobPrefix + f.Name + "\x00" }

// note takes in a write that one of the follower's processes has sent.
func (f *follower) note(p *process, c retrolog.Change) {
	if c.Key == graphEntry { // a process that found no graph has created one, which is no step
		return
	}
	stamp := c.Version.Stamp
	if f.steps[stamp] == nil {
		f.steps[stamp] = &Step{Stamp: stamp, Run: p.run, Writes: State{}}
	}
	step := f.steps[stamp]
	if c.Key != f.recordKey() {
		step.Writes[c.Key] = string(c.Version.Value)
		return
	}
	var record struct{ Following *Standing }
	p.world.must(json.Unmarshal(c.Version.Value, &record))
	step.Standing = *record.Following
}

// startFollowers starts the processes of every follower. The function returned requires each follower to catch up, and stops it.
func (w *world) startFollowers(r *rand.Rand) (finish func()) {
	ctx, stop := context.WithCancel(w.ctx)
	var running sync.WaitGroup
	for _, f := range w.followers {
		for range f.Processes {
			r := fork(r)
			running.Go(func() { w.superviseFollower(ctx, f, r) })
		}
	}
	return func() {
		for _, f := range w.followers {
			w.awaitFollower(f)
		}
		stop()
		running.Wait()
	}
}

// superviseFollower runs one of a follower's processes as its user would, and starts it again until ctx ends.
func (w *world) superviseFollower(ctx context.Context, f *follower, r *rand.Rand) {
	time.Sleep(upTo(r, f.Start))
	for ctx.Err() == nil {
		p := &process{job: f.job, follower: f, downFor: time.Second}
		if f.Local {
			p.region = new(r.IntN(w.Store.Network.Regions()))
		}
		w.mu.Lock()
		p.run, w.history.Runs = len(w.history.Runs), append(w.history.Runs, Run{Job: f.job})
		w.mu.Unlock()
		var err error
		w.spawn(p, func(alive context.Context, c *runtime.Cluster) {
			defer c.Close()
			defer context.AfterFunc(ctx, func() { p.stop(errStopped) })()
			err = f.follow(alive, w, c, runtime.Follower{Name: f.Name, Prefixes: []string{f.prefix}, Sources: []string{f.source}, Resume: r.IntN(4) > 0}, r)
		})
		switch {
		case ctx.Err() != nil:
			return
		case errors.Is(err, errStopped):
		case errors.Is(err, kv.ErrOutsideWindow) && (w.mayLoseHistory() || w.has(clockBehind)):
		case errors.Is(err, kv.ErrInvalid) && w.has(deleteJob) && strings.Contains(err.Error(), "delete it again"):
			w.tryDeletion(&process{job: f.job}, f.Name)
		case errors.Is(err, runtime.ErrNoJob) && w.has(deleteJob):
		case errors.Is(err, runtime.ErrOtherJob) && w.has(deleteJob) && strings.Contains(err.Error(), "its deletion"): // it came during one
		default:
			w.broken("Followed", "follower %s ended with %v", f.Name, err)
			return
		}
		time.Sleep(p.downFor)
	}
}

// deleteFollower tries to delete a follower. It first stops the follower's processes, except any that are frozen.
func (w *world) deleteFollower(f *follower, downFor time.Duration) {
	w.mu.Lock()
	for _, p := range w.alive {
		if p.follower == f && p.frozenFor() <= 0 {
			p.downFor = upTo(w.rand, downFor)
			p.stop(errStopped)
		}
	}
	w.mu.Unlock()
	time.Sleep(2*w.Store.Network.RoundTrip[0][2] + 20*time.Millisecond)
	w.tryDeletion(&process{job: f.job}, f.Name)
}

// awaitFollower requires a follower to catch up, now that the faults have healed and its sources stand still.
func (w *world) awaitFollower(f *follower) {
	var err error
	for range 120 {
		err = w.checkCaughtUp(f)
		if err == nil {
			return
		}
		time.Sleep(time.Second)
	}
	w.eavesdrop()
	w.broken("Followed", "follower %s has not caught up: %v", f.Name, err)
}

func (w *world) checkCaughtUp(f *follower) error {
	jobs, err := w.cluster.Jobs(w.ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(jobs, func(j runtime.JobStatus) bool { return j.Name == f.Name })
	if i < 0 || jobs[i].State != runtime.JobRunning || jobs[i].AsOf.IsZero() || jobs[i].Lag != 0 && !w.mayLoseHistory() {
		return fmt.Errorf("the jobs are %+v", jobs)
	}
	return f.checkCaughtUp(w)
}

// concludeFollowers enters the followers' steps in the history. The caller holds w.mu.
func (w *world) concludeFollowers() {
	for _, f := range w.followers {
		w.history.Followers = append(w.history.Followers, Following{Name: f.Name, Source: f.source, Check: f.check, Steps: w.committedSteps(f.steps)})
	}
}

// committedSteps returns, in stamp order, the steps that the nodes were never told to undo. The caller holds w.mu.
func (w *world) committedSteps(sent map[hlc.Stamp]*Step) (steps []Step) {
	for _, step := range sent {
		a := Attempt{Stamp: step.Stamp}
		w.traffic.complete(&a, true, false)
		if !a.RolledBack {
			steps = append(steps, *step)
		}
	}
	slices.SortFunc(steps, func(a, b Step) int { return a.Stamp.Compare(b.Stamp) })
	return steps
}
