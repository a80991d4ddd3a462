package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/internal/wire"
	"github.com/mulligan-kv/mulligan/kv"
)

// errReplan stops a process's clients because the job's crew has changed.
var errReplan = errors.New("the job's processes have changed")

// keepsProgress reports whether the store tells which of the job's tasks are left. Only such a
// job can have a crew; any other lives and dies with its process.
func (j *Job) keepsProgress() bool { return j.Name != "" && j.Repeat == 0 }

// An agent deals with the coordinator on behalf of one call of Run.
type agent struct {
	session *quorum.Session
	terms   enlistment
	// established says that the job has begun. From then on the agent outwaits any outage.
	established bool
	recorded    *hlc.Stamp // of the job's record before the process joined; zero if it had none
	restores    uint64
	waited      *Wait // as it was last told

	away    atomic.Uint64 // the nodes that are, as last heard
	stop    context.CancelFunc
	staying sync.WaitGroup
}

func (c *Cluster) newAgent(r *run) *agent {
	a := &agent{
		terms: enlistment{
			Job: r.Name, Nonce: r.nonce, Posts: r.posts, Seats: r.ownSeats(), Resume: r.Resume || r.Processes > 1, Processes: max(r.Processes, 1),
			Terms: fmt.Sprintf("%d tasks, input %q, mode %s, rollback %s, R=%d, W=%d and %d predicates",
				r.Tasks, r.Input, r.Mode, r.Rollback, r.R, r.W, len(r.Predicates)),
		},
	}
	a.session = r.fabric.Connect(quorum.Config{}, a.hear)
	return a
}

func (a *agent) enlist(ctx context.Context, e enlistment) (*wire.Reply, error) {
	return a.session.Ask(ctx, transport.Coordinator, func(id uint64) transport.Message {
		e := e
		e.ID, e.RoundTrip = id, a.session.Timing().Farthest
		return &e
	})
}

// plan readies r to start its clients.
func (a *agent) plan(ctx context.Context, r *run) error {
	patience, began := a.session.Timing().Patience(), time.Now()
	waits := backoff.NewExponentialBackOff(backoff.WithInitialInterval(patience/4), backoff.WithMaxInterval(patience), backoff.WithMaxElapsedTime(0))
	return backoff.Retry(func() error {
		err := a.tryPlan(ctx, r)
		patient := a.established || a.waited != nil || time.Since(began) < 2*a.session.Timing().Lease()
		if patient && (errors.Is(err, kv.ErrUnavailable) || errors.Is(err, wire.ErrBehind)) {
			return err
		}
		return backoff.Permanent(err)
	}, backoff.WithContext(waits, ctx))
}

func (a *agent) tryPlan(ctx context.Context, r *run) (err error) {
	var standing *wire.Standing
	if !r.keepsProgress() {
		if standing, err = a.session.Coordinator(ctx); err != nil {
			return err
		}
		r.plan = (&crew{hands: []hand{{posts: r.posts, seats: r.ownSeats()}}}).plan("")
	} else if standing, err = a.gather(ctx, r); err != nil {
		return err
	} else {
		r.plan = standing.Plan
	}
	if a.established && standing.Restores != a.restores {
		return ErrRestored
	}
	a.restores, r.restores = standing.Restores, standing.Restores
	a.session.SetRoster(0, standing.Roster)

	newest, err := a.session.Newest(ctx)
	if r.input = newest.Time; err == nil {
		err = r.place()
	}
	if err == nil && r.Name != "" {
		err = r.claimName(ctx, a.session, a.established, a.terms.Resume)
	}
	if err == nil {
		a.established, a.terms.Resume, a.terms.Processes = true, true, 0
	}
	return err
}

// gather joins the job's crew, and returns the first plan that has all the processes that the job waits for.
func (a *agent) gather(ctx context.Context, r *run) (*wire.Standing, error) {
	for looked := (time.Time{}); ; {
		if a.terms.Processes > 1 && time.Since(looked) > a.session.Timing().Lease() {
			if err := a.look(ctx, r); err != nil {
				return nil, err
			}
			looked = time.Now()
		}
		reply, err := a.enlist(ctx, a.terms)
		if err != nil {
			return nil, fmt.Errorf("the coordinator: %w", err)
		}
		if a.stay(ctx, r); reply.Standing.Plan.Missing == 0 {
			return reply.Standing, nil
		}
		a.tellWait(r, reply.Standing.Plan)
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(a.session.Timing().Patience() / 8):
		}
	}
}

// look reads the job's record, which nobody writes until all the processes have joined. One that is there before this
// process has joined is an earlier run's. A newer one shows that the job began while it was out of touch.
func (a *agent) look(ctx context.Context, r *run) error {
	switch record, err := r.readRecord(ctx, a.session); {
	case err != nil:
		return err
	case record.Deleted():
		a.recorded = &hlc.Stamp{}
	case a.recorded == nil && !r.Resume:
		return fmt.Errorf("%w: %q", ErrJobExists, r.Name)
	case a.recorded == nil:
		a.recorded = &record.Stamp
	case record.Stamp.After(*a.recorded):
		a.terms.Processes = 0
	}
	return nil
}

func (a *agent) tellWait(r *run, plan wire.Plan) {
	names, wait := r.fabric.Map.Regions, Wait{Missing: plan.Missing}
	for _, regions := range plan.Joined {
		var in []string
		for _, region := range regions {
			in = append(in, names[region%len(names)])
		}
		wait.Joined = append(wait.Joined, strings.Join(in, "+"))
	}
	for region, name := range names {
		if slices.Contains(r.fabric.Map.Nodes, region) && !slices.Contains(slices.Concat(plan.Joined...), region) {
			wait.Vacant = append(wait.Vacant, name)
		}
	}
	if a.waited != nil && a.waited.Missing == wait.Missing && slices.Equal(a.waited.Joined, wait.Joined) {
		return
	}
	a.waited = &wait
	r.instruments.log.Info("waiting for processes", "job", r.Name, "missing", wait.Missing, "joined", wait.Joined, "vacant", wait.Vacant)
	if r.OnWait != nil {
		r.OnWait(wait)
	}
}

// stay keeps the process's place in the crew, however long it takes to plan. While a node is away, it also tells how
// far the process's clients are from the rest.
func (a *agent) stay(ctx context.Context, r *run) {
	if a.stop != nil {
		return
	}
	ctx, a.stop = context.WithCancel(ctx)
	terms := a.terms
	terms.Resume, terms.Staying = true, true
	a.staying.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(a.session.Timing().Patience() / 2):
			}
			e := terms
			if e.Posts, e.RoundTrip = r.measurePosts(quorum.Set(a.away.Load())), a.session.Timing().Farthest; r.begun.Load() {
				e.Processes = 0
			}
			a.session.Link.Send(transport.Coordinator, &e)
		}
	})
}

// hear takes the answers to stay's messages.
func (a *agent) hear(_ transport.Addr, m transport.Message) {
	if reply, ok := m.(*wire.Reply); ok && reply.Standing != nil {
		a.away.Store(reply.Standing.Roster.Unread)
	}
}

func (r *run) measurePosts(away quorum.Set) []post {
	posts := slices.Clone(r.posts)
	for i := 0; away != 0 && i < len(posts); i++ {
		if trip, ok := r.fabric.Trip(posts[i].Region, max(r.R, r.W), away); ok {
			posts[i].Trip, posts[i].Think = trip, time.Duration(r.think.Load())
		}
	}
	return posts
}

func (a *agent) close() {
	if a.stop != nil {
		a.stop()
		a.staying.Wait()
		e := a.terms
		e.Leaving = true
		_, _ = a.enlist(context.Background(), e) // if it is not heard, the lease runs out
	}
	a.session.Close()
}
