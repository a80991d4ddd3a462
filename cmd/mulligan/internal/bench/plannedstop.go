package bench

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
)

// plannedStop sends SIGTERM to each node in turn, since callers rely on some nodes more than on others. Meanwhile callers raise
// counters of their own. They rest while a node comes back, so the longest call is the cost of a stop alone.
func plannedStop(ctx context.Context, d *Deployment, t Trial) (_ Sample, err error) {
	cluster, err := t.dial(ctx)
	if err != nil {
		return Sample{}, err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	counters := numbered("counter/", t.Clients)
	calls := newTally()
	for id := range t.Nodes {
		before := calls.commits
		more, stop := context.WithCancel(ctx)
		var calling sync.WaitGroup
		calling.Go(func() {
			keepCalling(more, t.Clients, func(caller int) error { return calls.do(ctx, cluster, raise(counters[caller])) })
		})
		_ = workload.Wait(ctx, t.Duration/4) // if ctx has ended, resumeNode says so
		err = d.stopNode(id)
		_ = workload.Wait(ctx, t.Duration)
		stop()
		calling.Wait()
		if err != nil {
			return Sample{}, err
		}
		if calls.commits == before {
			return Sample{}, fmt.Errorf("no call committed around the stop of node %d: %s", id, calls.firstError)
		}
		err = d.resumeNode(ctx, id)
		if err != nil {
			return Sample{}, err
		}
	}
	s := calls.sample(time.Now())
	s.Calls.Stall = 0 // it would count the callers' rests
	return s, checkSum(ctx, cluster, counters, calls.commits, calls.inDoubt)
}
