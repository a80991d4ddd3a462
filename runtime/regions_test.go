package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/kv"
)

func inRegion(c *Cluster, region int) *Cluster { return as(c, quorum.Process{Region: &region}) }

// apart returns a network whose regions are all so far from each other.
func apart(regions int, roundTrip time.Duration) kv.Network {
	all := make([][]time.Duration, regions)
	for from := range all {
		all[from] = slices.Repeat([]time.Duration{roundTrip}, regions)
		all[from][from] = time.Millisecond
	}
	return must(kv.NewNetwork(all))
}

// reading returns a named job whose tasks each read and write a key of their own.
func reading(tasks int) Job {
	key := func(task int) string { return "mark/" + strconv.Itoa(task) }
	return Job{
		Name: "reading", Tasks: tasks, Options: Options{Clients: 2},
		Keys: func(task int) Keys { return Keys{Reads: []string{key(task)}, Writes: []string{key(task)}} },
		Run: func(tx *Tx, task int) error {
			_, err := tx.Get(key(task))
			return errors.Join(err, raise(key(task))(tx))
		},
	}
}

// wandering is reading with no keys declared, so that each task waits for its own read.
func wandering(tasks int) Job {
	job := reading(tasks)
	job.Keys = nil
	return job
}

// fromEachRegion runs job in three processes that start together.
func fromEachRegion(t *testing.T, c *Cluster, job Job) (ended []<-chan ending) {
	job.Processes = 3
	for region := range job.Processes {
		ended = append(ended, launch(t.Context(), inRegion(c, region), job))
	}
	return ended
}

func endsOfEpochs(t *testing.T, c *Cluster) (causes []string) {
	for _, r := range rollbacksOf(t, c) {
		if len(r.Violations) == 0 {
			causes = append(causes, r.Predicate)
		}
	}
	return causes
}

func TestAnyRoundTripWorksAndMayTriple(t *testing.T) {
	long(t)
	for _, roundTrip := range []time.Duration{230 * time.Millisecond, time.Second} {
		for _, mode := range []Mode{Optimistic, Sequential} {
			synctest.Test(t, func(t *testing.T) {
				c := start(t, Config{Store: kv.Config{Network: apart(3, roundTrip)}})
				where, began := storeOf(c).Fabric().Map, time.Now()
				netOf(c).SetFault(func(from, to transport.Addr, _ transport.Message) []time.Duration {
					if where.RegionOf(from) != where.RegionOf(to) && time.Since(began) > 6*roundTrip {
						return []time.Duration{roundTrip}
					}
					return []time.Duration{0}
				})
				job := declared(counter(12))
				job.Mode, job.Place = mode, func(task, clients int) int { return task % clients } // or it would be over too soon
				job.Run = func(tx *Tx, _ int) error {
					time.Sleep(roundTrip / 4)
					return increment(tx)
				}
				mustRun(t, c, job)
				wantValue(t, c, "n", "12")
				if causes := endsOfEpochs(t, c); len(causes) > 0 || time.Since(began) < 12*roundTrip {
					t.Errorf("%s at %v: in %v, epochs ended for %v", mode, roundTrip, time.Since(began), causes)
				}
			})
		}
	}
}

func TestReadsFollowTheNearestReplica(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var asked atomic.Int64
		netOf(c).SetFault(func(_, to transport.Addr, m transport.Message) []time.Duration {
			if m.Kind() == wire.KindRequest {
				asked.Store(int64(to.ID))
			} else if to == transport.Node(2) {
				return []time.Duration{120 * time.Millisecond}
			}
			return []time.Duration{0}
		})
		client := plainClient(t, c, kv.ClientConfig{Region: 2, R: 1})
		for _, want := range []int64{2, 0} {
			if must(client.Get(t.Context(), "k")); asked.Load() != want {
				t.Errorf("it asked node %d, not %d", asked.Load(), want)
			}
			time.Sleep(3 * time.Second)
		}
	})
}

func TestJobWaitsForItsProcesses(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		var (
			mu      sync.Mutex
			waits   []string
			regions []int
		)
		job := reading(60)
		job.Processes = 3
		first := job
		first.Clients, first.Arrange = 1, func(p *Placement) { regions = p.Regions }
		first.OnWait = func(w Wait) {
			mu.Lock()
			defer mu.Unlock()
			waits = append(waits, fmt.Sprint(w))
		}
		ended := []<-chan ending{launch(t.Context(), inRegion(c, 2), first)}
		for _, region := range []int{0, 2} {
			time.Sleep(time.Minute)
			if n := countPresent(t, c, "mark/"); n > 0 {
				t.Fatalf("%d tasks ran early", n)
			}
			ended = append(ended, launch(t.Context(), inRegion(c, region), job))
		}
		for i, want := range []int{12, 24, 24} {
			if e := <-ended[i]; e.err != nil || e.Tasks != want {
				t.Errorf("process %d was to do %d tasks: %+v", i, want, e)
			}
		}
		if !slices.Equal(waits, []string{"{[2] 2 [0 1] false}", "{[2 0] 1 [1] false}"}) || !slices.Equal(regions, []int{0, 0, 2, 2, 2}) {
			t.Errorf("it waited with %v, and placed for the regions %v", waits, regions)
		}
		if _, err := c.Run(t.Context(), job); !errors.Is(err, ErrJobExists) {
			t.Errorf("running it again gave %v", err)
		}

		job.Resume = true
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if late, err := c.Run(ctx, job); err != nil || late.Earlier != 60 {
			t.Errorf("one process alone resumed the finished job with %+v, %v", late, err)
		}
	})
}

// A job's record lists only the beginning of a long First, so it cannot show that the job is finished.
func TestAnUnfinishedJobWithALongFirstWaitsForItsProcesses(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		const tasks, listed = 2, 1 << 15
		errLast := errors.New("not yet")
		job := Job{Name: "long", Tasks: tasks, First: append(make([]int, listed), 1), Run: func(_ *Tx, task int) error {
			if task == 0 {
				return nil
			}
			time.Sleep(time.Second) // so that the other commits
			return errLast
		}}
		if summary, err := c.Run(t.Context(), job); !errors.Is(err, errLast) || summary.Tasks != 1 {
			t.Fatalf("the first run ended with %+v, %v", summary, err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		job.Resume, job.Processes, job.OnWait = true, 2, func(Wait) { cancel() }
		if _, err := c.Run(ctx, job); !errors.Is(err, context.Canceled) {
			t.Errorf("one process of two ended with %v", err)
		}
	})
}

// Its clients never get as far as their registrations, and the others finish without it.
func TestProcessCutOffWhileWaitingFindsTheJobDone(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		clock, job := newScript(), reading(60)
		job.Processes = 2
		mustDrop(t, c, func(from, to transport.Addr, _ transport.Message) bool {
			return (clientIn(2, from) || clientIn(2, to)) && clock.between(1, 20)
		})
		early := launch(t.Context(), inRegion(c, 2), job)
		clock.until(1.1)
		wantRunning(t, early)
		if late, early := <-launch(t.Context(), inRegion(c, 0), job), <-early; late.err != nil || late.Tasks != 60 || early.err != nil {
			t.Errorf("the processes ended with %+v and %+v", early, late)
		}
	})
}

func TestTasksGoWhereTheirReplicasAre(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, Config{Store: kv.Config{Nodes: 5, Replicas: 3, Network: apart(5, 100*time.Millisecond)}})
		var far atomic.Int64
		drop(c, func(from, to transport.Addr, m transport.Message) bool {
			if r, ok := m.(*wire.Request); ok && r.Reader != 0 && uint64(from.Region) != to.ID {
				far.Add(1)
			}
			return false
		})
		job := reading(200)
		job.Clients = 5
		if mustRun(t, c, job); far.Load() > 0 {
			t.Errorf("%d reads left their region", far.Load())
		}

		job.Name, job.Place = "placed", func(int, int) int { return 4 }
		job.OnEvent = func(e Event) {
			if e.Client != 4 {
				t.Errorf("task %d ran on client %d, whatever Place said", e.Task, e.Client)
			}
		}
		mustRun(t, c, job)
	})
}

func TestWorkLeavesClientsThatLostTheirReplica(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		const tasks = 6000
		clock := newScript()
		ended := fromEachRegion(t, c, wandering(tasks))
		clock.until(0.9)
		wantRunning(t, ended...)
		mustDo(t, labOf(c).KillNode(1))
		var done []int
		for _, process := range ended {
			e := <-process
			mustDo(t, e.err)
			done = append(done, e.Tasks)
		}
		// At 76 ms a read, its share would take over a minute.
		if !clock.between(0, 8) || done[0]+done[1]+done[2] != tasks || done[1] > tasks/6 {
			t.Errorf("the processes did %v tasks, in %v", done, time.Since(clock.began))
		}
	})
}

func TestJobGoesOnWithoutARegion(t *testing.T) {
	long(t)
	onGlobal(t, func(t *testing.T, c *Cluster) {
		clock, where := newScript(), storeOf(c).Fabric().Map
		mustDrop(t, c, func(from, to transport.Addr, _ transport.Message) bool {
			return (where.RegionOf(from) == 2) != (where.RegionOf(to) == 2) && clock.between(1.2, 16.2)
		})
		var resumed atomic.Bool
		job := wandering(6000)
		job.OnEvent = func(e Event) {
			if e.Kind == Committed && clock.between(2.2, 6.2) {
				resumed.Store(true)
			}
		}
		ended := fromEachRegion(t, c, job)
		for _, process := range ended[:2] {
			if e := <-process; e.err != nil || !resumed.Load() || !clock.between(1.2, 16.2) {
				t.Errorf("after %v, commits having resumed in time (%v): %+v", time.Since(clock.began), resumed.Load(), e)
			}
		}
		wantRunning(t, ended[2])
		wantAbsent(t, c, 2)
		if e := <-ended[2]; e.err != nil || countPresent(t, c, "mark/") != 6000 {
			t.Errorf("the process that was cut off ended with %+v", e)
		}
	})
}

// The processes hear of each new plan one after another, and the stranded one may be the last.
func TestClientsAreStrandedOnlyOnce(t *testing.T) {
	long(t)
	for node := range 3 {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			var plans []int // how many clients were to get tasks
			clock, job := newScript(), wandering(6000)
			job.Processes = 3
			ended := []<-chan ending{launch(t.Context(), inRegion(c, 1), job), launch(t.Context(), inRegion(c, 2), job)}
			job.Arrange = func(p *Placement) { plans = append(plans, len(p.Regions)) }
			ended = append(ended, launch(t.Context(), inRegion(c, 0), job))
			clock.until(0.9)
			wantRunning(t, ended...)
			mustDo(t, labOf(c).KillNode(node))
			for _, process := range ended {
				mustDo(t, (<-process).err)
			}
			if !slices.Equal(plans, []int{6, 4}) {
				t.Errorf("without node %d the job took %v, with plans for %v clients", node, time.Since(clock.began), plans)
			}
		})
	}
}

func TestProcessCutOffWhileWaitingToResumeFindsTheJobDone(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		job := reading(60)
		failing := job
		failing.Run = func(*Tx, int) error { return errors.New("not yet") }
		if _, err := c.Run(t.Context(), failing); err == nil {
			t.Fatal("the first run was to fail")
		}
		time.Sleep(5 * time.Second)

		clock := newScript()
		job.Processes, job.Resume = 2, true
		mustDrop(t, c, func(from, to transport.Addr, _ transport.Message) bool {
			return (clientIn(2, from) || clientIn(2, to)) && clock.between(1, 20)
		})
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		early := launch(ctx, inRegion(c, 2), job)
		clock.until(1.1)
		wantRunning(t, early)
		if late, early := <-launch(t.Context(), inRegion(c, 0), job), <-early; late.err != nil || late.Tasks != 60 || early.err != nil {
			t.Errorf("the processes ended with %v and %v", early.err, late.err)
		}
	})
}

// Whichever is nearer to the coordinator, it is the process that joined later that must go.
func TestProcessThatPlacesTasksOtherwiseIsRefused(t *testing.T) {
	for _, regions := range [][2]int{{0, 2}, {2, 0}} {
		onGlobal(t, func(t *testing.T, c *Cluster) {
			job := reading(60)
			job.Processes = 2
			first := launch(t.Context(), inRegion(c, regions[0]), job)
			time.Sleep(time.Second)
			wantRunning(t, first)
			job.Place = func(task, clients int) int { return task % clients }
			second := <-launch(t.Context(), inRegion(c, regions[1]), job)
			if first, done := <-first, countPresent(t, c, "mark/"); first.err != nil || done != 60 || !errors.Is(second.err, ErrOtherJob) {
				t.Errorf("%d of 60 tasks are done, and the processes ended with %v and %v", done, first.err, second.err)
			}
		})
	}
}

// The processes are told that node 2 is away, and then lose node 1 for good before they have read the job's record.
func TestPlanningAgainGoesByNoOldRoster(t *testing.T) {
	onGlobal(t, func(t *testing.T, c *Cluster) {
		mustDo(t, storeOf(c).KillNode(2))
		time.Sleep(5 * time.Second)
		wantAbsent(t, c, 2)
		var planned atomic.Bool
		mustDrop(t, c, func(_, to transport.Addr, m transport.Message) bool {
			if reply, ok := m.(*wire.Reply); ok && reply.Standing != nil && reply.Standing.Plan.Clients > 0 && reply.Standing.Plan.Missing == 0 {
				planned.Store(true)
			}
			request, ok := m.(*wire.Request)
			return ok && request.Epoch == 0 && to == transport.Node(1) && planned.Load()
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		job := reading(6)
		job.Processes = 2
		ended := []<-chan ending{launch(ctx, inRegion(c, 0), job), launch(ctx, inRegion(c, 0), job)}
		time.Sleep(time.Second)
		wantRunning(t, ended...)
		mustDo(t, storeOf(c).StartNode(2))
		for _, e := range ended {
			mustDo(t, (<-e).err)
		}
	})
}
