package runtime

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/monitor"
)

func TestANewJobWaitsForTheCoordinator(t *testing.T) {
	const outage = 20 * time.Second
	guarded := marking(4, 0)
	guarded.Predicates = []monitor.Predicate{monitor.Never("never", monitor.Equal("mark/1", "x"))}
	for name, job := range map[string]Job{"nameless": counter(4), "guarded": guarded} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				lab, waits := labOf(c), 0
				mustDo(t, lab.KillCoordinator())
				job.OnWait = func(w Wait) {
					if w.Coordinator {
						waits++
					}
				}
				started := make(chan error)
				time.AfterFunc(outage, func() { started <- lab.StartCoordinator() })
				if s := mustRun(t, c, job); s.Tasks != 4 || waits != 1 {
					t.Errorf("%d tasks committed, and it said %d times that it waits", s.Tasks, waits)
				}
				mustDo(t, <-started)
			})
		})
	}
}

func TestWaitingForTheCoordinatorEndsWithItsContext(t *testing.T) {
	gathering := marking(4, 0)
	gathering.Processes = 2
	for name, wait := range map[string]func(context.Context, *Cluster) error{
		"a job that waits for a process": func(ctx context.Context, c *Cluster) error { _, err := c.Run(ctx, gathering); return err },
		"a new job": func(ctx context.Context, c *Cluster) error {
			time.Sleep(2 * time.Second)
			_, err := c.Run(ctx, counter(4))
			return err
		},
		"a transaction": func(ctx context.Context, c *Cluster) error { time.Sleep(2 * time.Second); return c.Do(ctx, increment) },
		"AwaitCoordinator": func(ctx context.Context, c *Cluster) error {
			time.Sleep(2 * time.Second)
			return c.AwaitCoordinator(ctx, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				killed := make(chan error)
				time.AfterFunc(time.Second, func() { killed <- labOf(c).KillCoordinator() })
				ctx, cancel := context.WithTimeout(t.Context(), 8*time.Second)
				defer cancel()
				err := wait(ctx, c)
				if deadline, _ := ctx.Deadline(); !errors.Is(err, context.DeadlineExceeded) || time.Now().After(deadline) {
					t.Errorf("it returned %v, %v after its deadline", err, time.Since(deadline))
				}
				mustDo(t, <-killed)
			})
		})
	}
}
