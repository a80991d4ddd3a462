package runtime

import (
	"context"
	"errors"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

// repeatedCounting returns a named job that increments n for as long as repeat.
func repeatedCounting(repeat time.Duration) Job {
	job := Job{Name: "counting", Tasks: 1, Prefixes: []string{"n"}, Options: Options{Clients: 1}, Run: func(tx *Tx, _ int) error {
		time.Sleep(100 * time.Millisecond)
		return increment(tx)
	}}
	job.Repeat = repeat
	return job
}

func TestDeletedJobStopsThoughItsNameIsTaken(t *testing.T) {
	for name, processes := range map[string]int{"by one process": 1, "by a group, which is then resumed": 2} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				other := newNeighbour(c)
				defer other.Close()
				job := repeatedCounting(20 * time.Second)
				ended := launch(t.Context(), other.Cluster, job)
				time.Sleep(time.Second)
				other.freeze()
				time.Sleep(4 * time.Second)
				if keys, err := c.DeleteJob(t.Context(), job.Name); keys != 1 || err != nil {
					t.Fatalf("not staged: the deletion gave %d, %v", keys, err)
				}

				next := counter(3)
				next.Name, next.Prefixes, next.Processes, next.Resume = job.Name, job.Prefixes, processes, true
				for range processes { // a group that resumes writes the record again
					var group []<-chan ending
					for range processes {
						group = append(group, launch(t.Context(), c, next))
					}
					for _, member := range group {
						mustDo(t, (<-member).err)
					}
				}
				wantRunning(t, ended)
				other.frozen.Store(false)
				if e := <-ended; !errors.Is(e.err, ErrNoJob) {
					t.Errorf("the deleted job's run gave %v", e.err)
				}
				wantValue(t, c, "n", "3")
			})
		})
	}
}

// Two processes create a job under a name that a deletion has freed. Each checks the record again in the next epoch.
func TestEarlierDeletionDoesNotStopTheNamesNextJob(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, repeatedCounting(time.Second))
		job := repeatedCounting(5 * time.Second)
		must(c.DeleteJob(t.Context(), job.Name))
		job.Resume = true
		var writers sync.Map
		stage(t, c, delay("a write of the record", 50*time.Millisecond, func(_, _ transport.Addr, m transport.Message) bool {
			r, _ := m.(*wire.Request)
			if r == nil || len(r.Final) == 0 {
				return false
			}
			writers.Store(r.Final[0].Version.Stamp.Origin, true)
			return true
		}))
		first, second := launch(t.Context(), c, job), launch(t.Context(), c, job)
		time.Sleep(time.Second)
		if n := len(maps.Collect(writers.Range)); n != 2 {
			t.Errorf("not staged: %d processes wrote the record", n)
		}
		mustDo(t, errors.Join(labOf(c).KillCoordinator(), labOf(c).StartCoordinator()))
		wantRunning(t, first, second)
		mustDo(t, errors.Join((<-first).err, (<-second).err))
		wantRollbackFor(t, c, "coordinator-restarted")
	})
}

func TestDeletionSaysThatItWaitsForAJobThatHoldsCommitsBack(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		old := counter(1)
		old.Name, old.Prefixes = "old", []string{"n"}
		mustRun(t, c, old)
		job := marking(60, time.Second)
		job.Rollback = Restart
		ended := launch(t.Context(), c, job)
		time.Sleep(time.Second)

		soon, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		keys, err := c.DeleteJob(soon, old.Name)
		wantRunning(t, ended)
		if keys != 0 || !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), `job with rollback "restart"`) {
			t.Errorf("the deletion gave %d, %v", keys, err)
		}

		if keys, err := c.DeleteJob(t.Context(), old.Name); keys != 1 || err != nil {
			t.Errorf("the deletion with no deadline gave %d, %v", keys, err)
		}
		if e := <-ended; e.err != nil || e.Attempts != job.Tasks {
			t.Errorf("the other job made %d attempts at %d tasks, and gave %v", e.Attempts, job.Tasks, e.err)
		}
	})
}

// One of a job's keys has been deleted by a plain write, as earlier releases deleted them, and node 0 has missed that write.
func TestDeletionReachesAReplicaThatMissedAPlainDelete(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		job := marking(3, 0)
		job.Prefixes = []string{"mark/"}
		mustRun(t, c, job)
		stage(t, c,
			offersToNode0,
			lose("the plain delete to node 0", func(from, to transport.Addr, _ transport.Message) bool {
				return clientIn(1, from) && to == transport.Node(0)
			}),
		)
		plain := must(c.Store().Client(kv.ClientConfig{Region: 1}))
		mustDo(t, plain.Delete(t.Context(), "mark/1"))
		_ = plain.Close() // it reports that node 0 never got the write
		stage(t, c, offersToNode0)
		archive := c.Store().Archive()
		defer archive.Close()
		differing := func() int { return must(must(archive.Latest(t.Context())).Verify(t.Context())).Differing }
		if n := differing(); n != 1 {
			t.Fatalf("not staged: the replicas differ in %d keys", n)
		}

		if keys, err := c.DeleteJob(t.Context(), job.Name); keys != 2 || err != nil {
			t.Errorf("the deletion gave %d, %v", keys, err)
		}
		if n := differing(); n != 0 {
			t.Errorf("the replicas still differ in %d keys", n)
		}
	})
}

// A deletion stalls once it has begun. Another finishes the work, and a new job takes the name and runs to its end.
func TestStalledDeletionSparesTheNamesNextJob(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		job := marking(9, 0)
		job.Prefixes = []string{"mark/"}
		mustRun(t, c, job)

		deleter, stalled, thaws := newNeighbour(c), make(chan struct{}), time.Now().Add(2*time.Second)
		var stalls atomic.Bool
		netOf(c).SetFault(func(from, _ transport.Addr, m transport.Message) []time.Duration {
			_, its := deleter.addrs.Load(from)
			if its && len(tentativeIn(m)) > 1 && stalls.CompareAndSwap(false, true) {
				close(stalled)
			}
			if its && stalls.Load() {
				return []time.Duration{max(0, time.Until(thaws))}
			}
			return []time.Duration{0}
		})
		deleted := make(chan error)
		go func() {
			_, err := deleter.DeleteJob(t.Context(), job.Name)
			deleted <- err
		}()
		<-stalled
		time.Sleep(600 * time.Millisecond)
		if _, err := c.Run(t.Context(), job); !errors.Is(err, kv.ErrInvalid) { // that takes the deletion's place
			t.Fatalf("the resume gave %v", err)
		}
		must(c.DeleteJob(t.Context(), job.Name))
		mustRun(t, c, job)
		if time.Now().After(thaws) {
			t.Fatal("the stall ended before the new job did")
		}
		mustDo(t, <-deleted)
		if keys := countPresent(t, c, "mark/"); keys != job.Tasks {
			t.Errorf("the new job has %d of its %d keys", keys, job.Tasks)
		}
	})
}
