package runtime

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v4"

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
	network transport.Profile
	terms   enlistment
	// established says that the job has begun. From then on the agent outwaits any outage.
	established bool
	restores    uint64

	stop    context.CancelFunc
	staying sync.WaitGroup
}

func (c *Cluster) newAgent(r *run) *agent {
	return &agent{
		session: r.fabric.Connect(quorum.Config{}, nil),
		network: r.fabric.Net.Profile(),
		terms: enlistment{
			Job: r.Name, Nonce: r.nonce, Clients: r.Clients, Seats: r.ownSeats(), Resume: r.Resume,
			Terms: fmt.Sprintf("%d tasks, input %q, mode %s, rollback %s, R=%d, W=%d and %d predicates",
				r.Tasks, r.Input, r.Mode, r.Rollback, r.R, r.W, len(r.Predicates)),
		},
	}
}

func (a *agent) enlist(ctx context.Context, e enlistment) (*wire.Reply, error) {
	return a.session.Ask(ctx, transport.Coordinator, func(id uint64) transport.Message {
		e := e
		e.ID = id
		return &e
	})
}

// plan readies r to start its clients.
func (a *agent) plan(ctx context.Context, r *run) error {
	waits := backoff.NewExponentialBackOff(backoff.WithInitialInterval(a.network.Patience()/4),
		backoff.WithMaxInterval(a.network.Patience()), backoff.WithMaxElapsedTime(2*a.network.Lease()))
	if a.established {
		waits.MaxElapsedTime = 0
	}
	return backoff.Retry(func() error {
		err := a.tryPlan(ctx, r)
		if errors.Is(err, kv.ErrUnavailable) || errors.Is(err, wire.ErrBehind) {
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
		r.plan = wire.Plan{Clients: r.Clients, Seats: r.ownSeats()}
	} else {
		reply, err := a.enlist(ctx, a.terms)
		if err != nil {
			return fmt.Errorf("the coordinator: %w", err)
		}
		standing, r.plan = reply.Standing, reply.Standing.Plan
		a.stay(ctx)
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
		err = r.claimName(ctx, a.session, a.established)
	}
	if err == nil {
		a.established, a.terms.Resume = true, true
	}
	return err
}

// stay keeps the process's place in the crew, however long it takes to plan.
func (a *agent) stay(ctx context.Context) {
	if a.stop != nil {
		return
	}
	ctx, a.stop = context.WithCancel(ctx)
	terms := a.terms
	terms.Resume = true
	a.staying.Go(func() {
		ticker := time.NewTicker(a.network.Patience() / 2)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
				a.session.Link.Send(transport.Coordinator, &terms)
			}
		}
	})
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
