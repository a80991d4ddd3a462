package workload

import (
	"context"
	"time"

	"github.com/mulligan-kv/mulligan/runtime"
)

// WithIdle returns job with a wait in each attempt, which stands for slow work. The wait comes after
// the attempt's reads and before its writes are sent, so a conflict has all that time to arise.
func WithIdle(job runtime.Job, idle time.Duration) runtime.Job {
	if idle <= 0 {
		return job
	}
	run := job.Run
	job.Run = func(tx *runtime.Tx, task int) error {
		err := run(tx, task)
		if err != nil {
			return err
		}
		return Wait(tx.Context(), idle)
	}
	return job
}

// Wait returns nil after d, or the cause if ctx ends first.
func Wait(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
