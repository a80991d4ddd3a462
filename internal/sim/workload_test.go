package sim

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/check"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A workload is a job of random reads, writes and deletes that records its own
// history. Its last client keeps to keys of its own, as a bystander.
//
// Keys come in pairs, and a value may be raised. The predicate, if there is one, is that
// the two keys of a pair are never both raised.
type workload struct {
	scenario
	tasks   []script
	first   []int
	declare bool // tasks tell their keys beforehand

	mu      sync.Mutex
	history check.History
	stamped map[hlc.Stamp]int // index into history.Attempts
	writes  int
}

const jobName = "random"

// A script is what one task does.
type script struct {
	client  int
	keys    runtime.Keys
	deletes bool
	think   time.Duration
	// raises has the first attempt raise a value without a look at its partner.
	raises bool
	// Each task is scheduled by one other at most, so that it is still to commit only once.
	children  []int
	scheduled bool
}

func newWorkload(r *rand.Rand, s scenario) *workload {
	w := &workload{
		scenario: s,
		declare:  r.IntN(3) > 0,
		history:  check.History{Tasks: s.Tasks, Paused: map[int]bool{}, Forbidden: bothRaised},
		stamped:  map[hlc.Stamp]int{},
	}
	tasks, keys, clients, guarded := s.Tasks, s.Keys, s.Clients, s.Guarded
	for range tasks {
		s := script{client: r.IntN(clients), deletes: r.IntN(8) == 0, think: upTo(r, w.Think)}
		family := "shared"
		if s.client == clients-1 {
			family = "private"
		} else {
			s.raises = guarded && r.IntN(2) == 0
		}
		pick := func(n int) (picked []string) {
			for _, k := range r.Perm(keys)[:n] {
				picked = append(picked, fmt.Sprintf("%s/%d/%c", family, k/2, 'a'+k%2))
			}
			return picked
		}
		s.keys = runtime.Keys{Reads: pick(r.IntN(4)), Writes: pick(r.IntN(3))}
		if parent := r.IntN(tasks); parent < len(w.tasks) && s.client != clients-1 && w.tasks[parent].client != clients-1 {
			s.scheduled, w.tasks[parent].children = true, append(w.tasks[parent].children, len(w.tasks))
		} else {
			w.first = append(w.first, len(w.tasks))
		}
		w.tasks = append(w.tasks, s)
	}
	return w
}

func raised(value []byte) bool { return bytes.HasPrefix(value, []byte("!")) }

func bothRaised(state check.State) error {
	for key, value := range state {
		if pair, ok := strings.CutSuffix(key, "a"); ok && raised([]byte(value)) && raised([]byte(state[pair+"b"])) {
			return fmt.Errorf("both keys of %s are raised", pair)
		}
	}
	return nil
}

// process returns the job as one process runs it.
func (w *workload) process(opts runtime.Options) runtime.Job {
	running := map[int]*check.Attempt{} // by task, under w.mu
	opts.Clients, opts.Resume, opts.OnEvent = w.Clients, true, func(e runtime.Event) { w.observe(running, e) }
	job := runtime.Job{
		Name:    jobName,
		Tasks:   len(w.tasks),
		First:   w.first,
		Run:     func(tx *runtime.Tx, task int) error { return w.run(running, tx, task) },
		Place:   func(task, clients int) int { return (w.tasks[task].client + task*w.Clients) % clients },
		Options: opts,
	}
	if w.Guarded {
		job.Predicates = []monitor.Predicate{monitor.Never("both raised",
			monitor.Satisfies("shared/{pair}/a", raised), monitor.Satisfies("shared/{pair}/b", raised))}
	}
	if w.declare {
		job.Keys = func(task int) runtime.Keys { return w.tasks[task].keys }
	}
	return job
}

func (w *workload) run(running map[int]*check.Attempt, tx *runtime.Tx, task int) error {
	w.mu.Lock()
	s := w.tasks[task]
	w.tasks[task].raises = false
	a := &check.Attempt{Client: s.client, Task: task, Accused: s.raises || s.scheduled || w.Options.Mode == runtime.Locked && (s.client != w.Clients-1 || !w.declare)}
	running[task] = a
	w.writes++
	serial := w.writes
	w.mu.Unlock()

	for _, child := range s.children {
		tx.Schedule(child)
	}
	for _, key := range s.keys.Reads {
		value, err := tx.Get(key)
		if err != nil {
			return err
		}
		a.Reads = append(a.Reads, check.Access{Key: key, Value: string(value)})
	}
	time.Sleep(s.think)
	for i, key := range s.keys.Writes {
		value := fmt.Sprintf("%d.%d", serial, i)
		if s.raises {
			value = "!" + value
		}
		if s.deletes && i == 0 {
			value = check.Absent
			tx.Delete(key)
		} else {
			tx.Put(key, []byte(value))
		}
		a.Writes = append(a.Writes, check.Access{Key: key, Value: value})
	}
	return nil
}

func (w *workload) observe(running map[int]*check.Attempt, e runtime.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	h := &w.history
	switch e.Kind {
	case runtime.Stamped, runtime.Abandoned:
		a := *running[e.Task]
		if a.Stamp, a.Fate = e.Stamp, check.FateAbandoned; e.Kind == runtime.Stamped {
			a.Fate, w.stamped[e.Stamp] = check.FateOpen, len(h.Attempts)
		}
		h.Attempts = append(h.Attempts, a)
	case runtime.Committed:
		h.Attempts[w.stamped[e.Stamp]].Fate = check.FateCommitted
	case runtime.Undone:
		h.Attempts[w.stamped[e.Stamp]].Fate = check.FateUndone
	case runtime.Paused:
		h.Paused[e.Client] = true
	}
}

func (w *workload) has(fate check.Fate) bool {
	return slices.ContainsFunc(w.history.Attempts, func(a check.Attempt) bool { return a.Fate == fate })
}
