package runtime

import (
	"context"
	"fmt"
	"sync"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/quorum"
	"github.com/mulligan-kv/mulligan/kv"
)

// A run is one job in progress in this process. Its clients share the job's code
// and a tally, and nothing that they could learn about each other's work from.
type run struct {
	Job
	fabric *quorum.Fabric
	tally  tally
	// input is the time of the newest write that the store held at the start. Every
	// stamp must be above it, or a task's write could lose to what it replaces.
	input hlc.Time
	// fail stops every client, with the cause that Run is to return.
	fail context.CancelCauseFunc
}

// Run runs job, and returns once all its tasks are committed and every replica
// shows their result.
//
// If a task fails or ctx ends, Run starts no more tasks, lets those that have been
// sent commit or be undone, and returns the cause. The summary holds either way.
func (c *Cluster) Run(ctx context.Context, job Job) (Summary, error) {
	if err := job.complete(c.store); err != nil {
		return Summary{}, err
	}
	shares := make([][]int, job.Clients)
	for task := range job.Tasks {
		client := job.Place(task, job.Clients)
		if client < 0 || client >= job.Clients {
			return Summary{}, fmt.Errorf("%w: task %d is placed on client %d of %d", kv.ErrConfig, task, client, job.Clients)
		}
		shares[client] = append(shares[client], task)
	}

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r := &run{Job: job, fail: fail}
	r.fabric, _ = c.store.Internals()
	if err := c.prepare(ctx, r); err != nil {
		return Summary{}, err
	}
	defer context.AfterFunc(c.coordinator.alive, func() { fail(context.Cause(c.coordinator.alive)) })()

	var clients sync.WaitGroup
	regions := min(kv.Regions, c.store.Nodes())
	for id, share := range shares {
		clients.Go(func() { r.newClient(id, id*regions/job.Clients, share).work(ctx) })
	}
	clients.Wait()

	summary := r.tally.total()
	if summary.Tasks == job.Tasks {
		return summary, nil
	}
	return summary, context.Cause(ctx)
}

func (c *Cluster) prepare(ctx context.Context, r *run) error {
	session := r.fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	newest, err := session.Newest(ctx)
	if r.input = newest.Time; err != nil || r.Name == "" {
		return err
	}
	c.claiming <- struct{}{}
	defer func() { <-c.claiming }()
	return r.claimName(ctx, session)
}

func (r *run) emit(e Event) {
	r.tally.event(e)
	if r.OnEvent != nil {
		r.OnEvent(e)
	}
}

// checked reports whether the job's reads go to a monitor.
func (r *run) checked() bool { return r.Mode != Unchecked }

// undoes reports whether the job's attempts can be doomed.
func (r *run) undoes() bool { return r.checked() && r.Rollback != Off }
