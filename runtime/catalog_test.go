package runtime

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func wantJobs(t *testing.T, c *Cluster, want ...JobStatus) {
	t.Helper()
	if got := must(c.Jobs(t.Context())); !slices.Equal(got, want) {
		t.Errorf("the jobs are %+v, want %+v", got, want)
	}
}

func TestAJobIsListedThroughItsLife(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := marking(30, time.Second)
		job.Prefixes, job.Processes = []string{"mark/"}, 2
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		join := func() { running.Go(func() { _, _ = c.Run(ctx, job) }) }
		join()
		time.Sleep(time.Second)
		wantJobs(t, c, JobStatus{Name: "marking", State: JobWaiting, Processes: 1})
		join()
		time.Sleep(3 * time.Second)
		if j := must(c.Jobs(ctx))[0]; j.State != JobRunning || j.Processes != 2 || j.Done == 0 || j.Done+j.Due != 30 {
			t.Errorf("a running job is listed as %+v", j)
		}
		if _, err := c.DeleteJob(ctx, job.Name); !errors.Is(err, ErrJobRunning) {
			t.Errorf("deleting it gave %v", err)
		}
		stop()
		running.Wait()
		done := countPresent(t, c, "mark/")
		wantJobs(t, c, JobStatus{Name: "marking", State: JobStopped, Tasks: 30, Done: done, Due: 30 - done})

		told := 0
		job.Processes, job.OnResume = 1, func(earlier int) { told += earlier }
		if mustRun(t, c, job); told != done {
			t.Errorf("it resumed from %d, want %d", told, done)
		}
		wantJobs(t, c, JobStatus{Name: "marking", State: JobDone, Tasks: 30, Done: 30})

		if keys, err := c.DeleteJob(t.Context(), job.Name); keys != 30 || err != nil {
			t.Errorf("deleted %d keys, %v", keys, err)
		}
		wantJobs(t, c)
		wantValue(t, c, "mark/7", "")
		if _, err := c.DeleteJob(t.Context(), job.Name); !errors.Is(err, ErrNoJob) {
			t.Errorf("deleting it again gave %v", err)
		}
		if job.Resume = false; mustRun(t, c, job).Tasks != 30 {
			t.Error("the name's next job did not run every task")
		}
	})
}

func TestJobsThatScheduleOrRepeatAreListed(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		mustRun(t, c, Job{Name: "chain", Tasks: 9, First: []int{0}, Run: func(tx *Tx, task int) error {
			if task < 3 {
				tx.Schedule(task + 1)
			}
			return nil
		}})
		chain := JobStatus{Name: "chain", State: JobDone, Tasks: 9, Done: 4}
		var running sync.WaitGroup
		job := marking(3, 100*time.Millisecond)
		job.Repeat = time.Second
		running.Go(func() { mustRun(t, c, job) })
		time.Sleep(job.Repeat / 2)
		wantJobs(t, c, chain, JobStatus{Name: "marking", State: JobRunning, Tasks: 3, Repeats: true, Processes: 1})
		if _, err := c.DeleteJob(t.Context(), job.Name); !errors.Is(err, ErrJobRunning) {
			t.Errorf("deleting it gave %v", err)
		}
		running.Wait()
		wantJobs(t, c, chain, JobStatus{Name: "marking", State: JobStopped, Tasks: 3, Repeats: true})
	})
}

func TestADeletionSparesOtherJobsAndCanBeRepeated(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		job := marking(12, 0)
		job.Prefixes = []string{"mark/"}
		mustRun(t, c, job)
		mustRun(t, c, Job{Name: "inner", Prefixes: []string{"mark/1"}, Run: job.Run})

		drop(c, func(_, _ transport.Addr, m transport.Message) bool { return len(tentativeIn(m)) == job.Tasks }) // the marks
		soon, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		if keys, err := c.DeleteJob(soon, job.Name); !errors.Is(err, context.DeadlineExceeded) || keys != 9 {
			t.Fatalf("a deletion that was cut short gave %v, after %d keys", err, keys)
		}
		netOf(c).SetFault(nil)
		if _, err := c.Run(t.Context(), job); !errors.Is(err, kv.ErrInvalid) || must(c.Jobs(t.Context()))[1].State != JobDeleting {
			t.Errorf("resuming a job that has lost its keys gave %v", err)
		}
		must(c.DeleteJob(t.Context(), job.Name))
		wantJobs(t, c, JobStatus{Name: "inner", State: JobDone})
		if left := countPresent(t, c, "mark/"); left != 3 {
			t.Errorf("%d keys are left, want those of tasks 1, 10 and 11", left)
		}
	})
}

// tentativeIn returns the tasks' writes that m carries, directly or by a detour.
func tentativeIn(m transport.Message) []retrolog.Change {
	switch m := m.(type) {
	case *wire.Request:
		return m.Tentative
	case *wire.Detour:
		return tentativeIn(m.Message)
	}
	return nil
}

// A deletion is held up at each of its messages in turn, for long enough to lose its place, and the job is resumed meanwhile.
func TestResumeFencesOffADeletionThatStalled(t *testing.T) {
	for name, stallsAt := range map[string]func(transport.Message) bool{
		"its join":        func(m transport.Message) bool { return m.Kind() == wire.KindJoin },
		"its first write": func(m transport.Message) bool { return len(tentativeIn(m)) == 1 },
		"the job's keys":  func(m transport.Message) bool { return len(tentativeIn(m)) > 1 },
	} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				job := marking(60, 200*time.Millisecond)
				job.Prefixes = []string{"mark/"}
				soon, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				if s, _ := c.Run(soon, job); s.Tasks < 2 || s.Tasks == job.Tasks {
					t.Fatalf("the first run did %d tasks", s.Tasks)
				}

				deleter, stalled := newNeighbour(c), make(chan struct{})
				var thaws atomic.Pointer[time.Time]
				netOf(c).SetFault(func(from, _ transport.Addr, m transport.Message) []time.Duration {
					_, its := deleter.addrs.Load(from)
					if its && stallsAt(m) && thaws.CompareAndSwap(nil, new(time.Now().Add(2*time.Second))) {
						close(stalled)
					}
					if at := thaws.Load(); its && at != nil {
						return []time.Duration{max(0, time.Until(*at))}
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
				_, resumeErr := c.Run(t.Context(), job)
				switch deleteErr, keys := <-deleted, countPresent(t, c, "mark/"); {
				case resumeErr == nil && errors.Is(deleteErr, ErrJobRunning) && keys == job.Tasks:
				case errors.Is(resumeErr, kv.ErrInvalid) && deleteErr == nil && keys == 0:
				default:
					t.Errorf("the resume gave %v and the deletion %v, which left %d keys", resumeErr, deleteErr, keys)
				}
			})
		})
	}
}

// A process finds a name vacant and stalls. Another takes the name for other tasks, and finishes them.
func TestStalledProcessDoesNotReplaceAnothersRecord(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		slow, stalled := newNeighbour(c), make(chan struct{})
		var once sync.Once
		drop(c, func(from, _ transport.Addr, m transport.Message) bool {
			_, its := slow.addrs.Load(from)
			if r, _ := m.(*wire.Request); its && r != nil && len(r.Final) > 0 {
				once.Do(func() { slow.freeze(); close(stalled) })
			}
			return its && slow.frozen.Load()
		})
		ended := launch(t.Context(), slow.Cluster, marking(9, 0))
		<-stalled
		time.Sleep(time.Second)
		mustRun(t, c, marking(5, 0))
		slow.frozen.Store(false)
		if e := <-ended; !errors.Is(e.err, ErrOtherJob) {
			t.Errorf("the first process ran %d tasks, and gave %v", e.Tasks, e.err)
		}
		wantJobs(t, c, JobStatus{Name: "marking", State: JobDone, Tasks: 5, Done: 5})
	})
}

// A job that repeats is out of touch for a moment, or its join is slow, and is deleted meanwhile.
func TestRepeatingJobDoesNotOutliveItsDeletion(t *testing.T) {
	for name, after := range map[string]time.Duration{"as it resumes": 0, "as it runs": time.Second} {
		t.Run(name, func(t *testing.T) {
			onLocal(t, func(t *testing.T, c *Cluster) {
				job := Job{Name: "counting", Tasks: 1, Prefixes: []string{"n"}, Options: Options{Resume: true, Clients: 1}, Run: func(tx *Tx, _ int) error {
					time.Sleep(100 * time.Millisecond)
					return increment(tx)
				}}
				job.Repeat = time.Second
				mustRun(t, c, job)
				other := newNeighbour(c)
				defer other.Close()
				clock := newScript()
				drop(c, func(from, _ transport.Addr, m transport.Message) bool {
					_, its := other.addrs.Load(from)
					return its && (m.Kind() == wire.KindJoin || m.Kind() == wire.KindReport) && clock.between(after.Seconds(), after.Seconds()+4)
				})
				job.Repeat = 8 * time.Second
				ended := launch(t.Context(), other.Cluster, job)
				clock.until(after.Seconds() + 3.5)
				keys, deleteErr := c.DeleteJob(t.Context(), job.Name)
				e := <-ended
				if left := countPresent(t, c, "n"); deleteErr != nil || keys != 1 || !errors.Is(e.err, ErrNoJob) || left != 0 {
					t.Errorf("the deletion gave %d, %v, and the run %v; %d keys are left", keys, deleteErr, e.err, left)
				}
			})
		})
	}
}

// The coordinator restarts while a job runs, and a deletion reaches the new one before the job's process does.
func TestDeletedJobDoesNotStartAgain(t *testing.T) {
	onLocal(t, func(t *testing.T, c *Cluster) {
		other := newNeighbour(c)
		defer other.Close()
		job := counter(30)
		job.Name, job.Prefixes, job.Clients = "counting", []string{"progress/"}, 1
		job.Run = func(tx *Tx, _ int) error {
			time.Sleep(100 * time.Millisecond)
			return increment(tx)
		}
		ended := launch(t.Context(), other.Cluster, job)
		time.Sleep(2 * time.Second)
		other.freeze()
		mustDo(t, errors.Join(labOf(c).KillCoordinator(), labOf(c).StartCoordinator()))
		_, deleteErr := c.DeleteJob(t.Context(), job.Name)
		other.frozen.Store(false)
		if e := <-ended; deleteErr != nil || !errors.Is(e.err, ErrNoJob) || e.Tasks >= job.Tasks {
			t.Errorf("the deletion gave %v, and the run %v after %d tasks", deleteErr, e.err, e.Tasks)
		}
	})
}

func TestJobIsDeletedWhileANodeIsAbsent(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := marking(6, 0)
		job.Prefixes = []string{"mark/"}
		mustRun(t, c, job)
		mustDo(t, labOf(c).KillNode(1))
		time.Sleep(5 * time.Second)
		if absent := checkup(t, c).Roster.Absent; absent != 0b010 {
			t.Fatalf("the absent nodes are %03b", absent)
		}
		if keys, err := c.DeleteJob(t.Context(), job.Name); keys != 6 || err != nil {
			t.Errorf("deleted %d keys, %v", keys, err)
		}
	})
}
