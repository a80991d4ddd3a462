package runtime

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// commitsByClient has job count the tasks that each client commits.
func commitsByClient(job *Job) map[int]int {
	var mu sync.Mutex
	counts := map[int]int{}
	job.OnEvent = func(e Event) {
		mu.Lock()
		defer mu.Unlock()
		if e.Kind == Committed {
			counts[e.Client]++
		}
	}
	return counts
}

func TestQuickTasksShareTheirRequests(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var requests atomic.Int64
		drop(c, func(_, to transport.Addr, m transport.Message) bool {
			if m.Kind() == wire.KindRequest && to == transport.Node(0) {
				requests.Add(1)
			}
			return false
		})
		key := func(task int) string { return fmt.Sprint("chain/", task) }
		summary := mustRun(t, c, Job{
			Tasks: 1000, Options: Options{Clients: 1},
			Keys: func(task int) Keys { return Keys{Reads: []string{key(task - 1)}} },
			Run: func(tx *Tx, task int) error {
				before, err := tx.Get(key(task - 1))
				tx.Put(key(task), append(before[:min(len(before), 3)], 'x'))
				return err
			},
		})
		if wantValue(t, c, key(999), "xxxx"); summary.Attempts != 1000 || requests.Load() > 40 {
			t.Errorf("%d requests, and %+v", requests.Load(), summary)
		}
	})
}

// ring returns a job whose tasks each read their two neighbours' keys, wait, and write their own.
func ring(tasks int, think time.Duration) Job {
	keys := func(task int) Keys {
		key := func(i int) string { return fmt.Sprint("ring/", (i+tasks)%tasks) }
		return Keys{Reads: []string{key(task - 1), key(task + 1)}, Writes: []string{key(task)}}
	}
	return Job{Tasks: tasks, Keys: keys, Run: func(tx *Tx, task int) error {
		_, err := tx.GetMany(keys(task).Reads)
		time.Sleep(think)
		putInt(tx, keys(task).Writes[0], task)
		return err
	}}
}

func TestQuickTasksThatConflictStayInOneRegion(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := ring(600, 0)
		commits := commitsByClient(&job)
		if s := mustRun(t, c, job); commits[0]+commits[1] != 600 || s.Attempts != 600 {
			t.Errorf("commits by client %v, and %+v", commits, s)
		}
	})
}

func TestSlowTasksSpreadOnceTheBridgesHaveRun(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		const tasks, clients, think = 1200, 12, 10 * time.Millisecond
		job := ring(tasks, think)
		job.Clients = clients
		commits := commitsByClient(&job)
		s := mustRun(t, c, job)
		if len(commits) != clients || s.Attempts != tasks || s.Elapsed > tasks*think/clients+500*time.Millisecond { // of virtual time
			t.Errorf("commits by client %v, and %+v", commits, s)
		}
	})
}

// The handover is on its way when the coordinator restarts.
func TestHandoverThatIsUndoneIsMadeAgain(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		handed := make(chan struct{}, 1)
		stage(t, c, expectMessage("a handover", func(_, _ transport.Addr, m transport.Message) bool {
			r, ok := m.(*protocol.Report)
			if ok = ok && slices.ContainsFunc(r.Attempts.Items, func(a protocol.AttemptReport) bool { return a.Task < 0 }); ok && len(handed) == 0 {
				handed <- struct{}{}
			}
			return ok
		}))
		ended := launch(t.Context(), c, ring(600, 10*time.Millisecond))
		<-handed
		mustDo(t, errors.Join(labOf(c).KillCoordinator(), labOf(c).StartCoordinator()))
		if e := <-ended; e.err != nil || e.Tasks != 600 || countPresent(t, c, "ring/") != 600 {
			t.Errorf("%+v", e)
		}
	})
}

func TestNoAdaptLeavesTasksWhereTheyArePlaced(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := declared(counter(60))
		job.NoAdapt = true
		commits := commitsByClient(&job)
		if s := mustRun(t, c, job); len(commits) != 6 || s.Rollbacks == 0 {
			t.Errorf("commits by client %v, and %+v", commits, s)
		}
		wantValue(t, c, "n", "60")
	})
}

func TestIdleClientsTakeWorkUnlessItIsPlaced(t *testing.T) {
	for movable, clients := range map[bool]int{false: 1, true: 3} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job := marking(90, 100*time.Millisecond)
			job.Place, job.Movable = func(int, int) int { return 1 }, movable
			commits := commitsByClient(&job)
			s := mustRun(t, c, job)
			if len(commits) != clients || s.Attempts != 90 || s.Elapsed > 9*time.Second/time.Duration(clients)+2*time.Second || countPresent(t, c, "mark/") != 90 {
				t.Errorf("commits by client %v, and %+v", commits, s)
			}
		})
	}
}

func TestScheduledTasksRunByPriority(t *testing.T) {
	for _, client := range []int{0, 1} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			var order []int
			job := Job{Tasks: 6, First: []int{0}, Options: Options{Clients: 2}, Place: func(task, _ int) int { return min(task, client) }}
			job.Run = func(tx *Tx, task int) error {
				if task == 0 {
					tx.ScheduleAt(1, 7)
					tx.ScheduleAt(2, 0.5)
					tx.Schedule(5)
					tx.ScheduleAt(3, 9)
					tx.Schedule(4)
					tx.ScheduleAt(3, -1)
				} else {
					order = append(order, task)
				}
				return nil
			}
			if mustRun(t, c, job); !slices.Equal(order, []int{3, 5, 4, 2, 1}) {
				t.Errorf("client %d ran %v", client, order)
			}
			if _, err := c.Run(t.Context(), one(func(tx *Tx) error { tx.ScheduleAt(0, math.NaN()); return nil })); err == nil || !strings.Contains(err.Error(), "not a number") {
				t.Errorf("got %v", err)
			}
		})
	}
}

// The two clients are beside the coordinator, and each decision would wait for those in other regions.
func TestScheduledTaskStartsBeforeItsCauseIsDecided(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := Job{Tasks: 40, First: []int{0}, Place: func(task, _ int) int { return task % 2 }}
		job.Run = func(tx *Tx, task int) error {
			if task < 39 {
				tx.Schedule(task + 1)
			}
			return increment(tx)
		}
		if s := mustRun(t, c, job); s.Elapsed > 40*15*time.Millisecond { // of virtual time; a decision takes over 50 ms
			t.Errorf("%+v", s)
		}
		wantValue(t, c, "n", "40")
	})
}

func TestLargeRowsAreFetchedAFewAtATime(t *testing.T) {
	long(t)
	onLocal(t, func(t *testing.T, c *Cluster) {
		const tasks = 40
		large, all := Table[string]{"large/"}, map[string]string{}
		for task := range tasks {
			all[fmt.Sprint(task)] = strings.Repeat("x", 500_000)
		}
		mustDo(t, large.Load(t.Context(), c, all))
		drop(c, func(_, _ transport.Addr, m transport.Message) bool {
			if r, ok := m.(*wire.Request); ok && len(r.Reads) > 9 {
				t.Errorf("%d rows in one request", len(r.Reads))
			}
			return false
		})
		job := Job{Tasks: tasks, Options: Options{Clients: 1}, Run: func(*Tx, int) error { return nil }}
		job.Keys = func(task int) Keys { return Keys{Reads: []string{large.Key(fmt.Sprint(task))}} }
		mustRun(t, c, job)
	})
}

// The processes must agree on which engine begins with which tasks.
func TestEachTaskRunsOnceIfOnlyOneProcessHasNoAdapt(t *testing.T) {
	const tasks = 20
	for name, firstAdapts := range map[string]bool{"the first adapts": true, "the second adapts": false} {
		t.Run(name, func(t *testing.T) {
			onGlobal(t, func(t *testing.T, c *Cluster) {
				job := counter(tasks)
				job.Name, job.Options = "counter", Options{Processes: 2, Clients: 1, NoAdapt: !firstAdapts}
				job.Keys = func(int) Keys { return Keys{Reads: []string{"n"}, Writes: []string{"n"}} }
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				launched := launch(ctx, c, job)
				time.Sleep(2 * time.Second)
				wantRunning(t, launched)

				job.NoAdapt = firstAdapts
				_, err := c.Run(ctx, job)
				mustDo(t, err)
				mustDo(t, (<-launched).err)
				wantValue(t, c, "n", strconv.Itoa(tasks))
			})
		})
	}
}
