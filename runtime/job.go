package runtime

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
)

// A Job is a program: Tasks tasks, numbered from 0, that may run in any order.
type Job struct {
	// Name identifies the job in the store, which keeps its progress. No two jobs
	// on a cluster have the same name. Without one, no progress is kept.
	Name  string
	Tasks int
	// Run is the body of every task. If it returns an error or panics, the task's
	// writes are dropped and the job fails with a [TaskError].
	Run func(tx *Tx, task int) error
	// Keys, if not nil, tells which keys a task is going to use. Its reads are then
	// fetched in one request before it starts.
	Keys func(task int) Keys
	// Place, if not nil, gives each task a client from 0 to clients-1. Tasks that
	// share keys are best on one client, or else on clients with close numbers,
	// which share a region. By default each client has one range of tasks.
	Place func(task, clients int) int
	// Repeat, if positive, runs the tasks round after round for this long.
	Repeat time.Duration
	// Predicates state what the job's tasks may never make true. An attempt that does
	// is rolled back. If it does so even when it runs alone, the job fails with a
	// [PredicateError].
	Predicates []monitor.Predicate

	Options
}

// Keys are the keys that a task uses. The runtime keeps the slices.
type Keys struct {
	Reads, Writes []string
}

// Options say how a job is run. They never change what its code means.
type Options struct {
	Mode     Mode
	Rollback Strategy
	// Clients is how many tasks run at once. The default is two for each node.
	Clients int
	// R and W are the read and write quorums. The default depends on the mode.
	R, W int
	// Seed decides the random part of the waits between attempts.
	Seed uint64

	// OnEvent and OnViolation, if not nil, follow the job as it runs. Clients call
	// them concurrently and wait for them, so they must be quick.
	OnEvent     func(Event)
	OnViolation func(monitor.Violation)
}

// MaxClients is the most clients that a job can have.
const MaxClients = 4096

// A Mode is a way to run a job. The empty Mode is Optimistic.
type Mode string

// The modes.
const (
	// Optimistic runs at R=1/W=1, and rolls back what went wrong.
	Optimistic Mode = "optimistic"
	// Unchecked runs at R=1/W=1 with no monitor. It shows the speed limit, and
	// gives wrong results.
	Unchecked Mode = "unchecked"
)

// A Strategy is a way to roll back. The empty Strategy is Selective.
type Strategy string

// The strategies.
const (
	// Selective undoes only the attempts to blame and those that depend on them.
	Selective Strategy = "selective"
	// Off reports violations and undoes nothing.
	Off Strategy = "off"
)

func oneOf[T ~string](what string, value T, known ...T) error {
	if slices.Contains(known, value) {
		return nil
	}
	names := make([]string, len(known))
	for i, k := range known {
		names[i] = string(k)
	}
	return fmt.Errorf("%w: %s %q is not one of %s", kv.ErrConfig, what, value, strings.Join(names, ", "))
}

// complete fills in the job's defaults for store, and checks the result.
func (j *Job) complete(store *kv.Cluster) error {
	j.Mode, j.Rollback = cmp.Or(j.Mode, Optimistic), cmp.Or(j.Rollback, Selective)
	j.Clients = cmp.Or(j.Clients, 2*store.Nodes())
	j.R, j.W = cmp.Or(j.R, 1), cmp.Or(j.W, 1)
	if j.Place == nil {
		j.Place = func(task, clients int) int { return task * clients / j.Tasks }
	}

	const maxName = 200
	switch {
	case j.Run == nil || j.Tasks < 0:
		return fmt.Errorf("%w: a job needs a Run function and no negative number of tasks", kv.ErrConfig)
	case len(j.Name) > maxName || strings.Contains(j.Name, "\x00"):
		return fmt.Errorf("%w: a job's name has at most %d bytes, none of them zero", kv.ErrConfig, maxName)
	case j.Clients < 1 || j.Clients > MaxClients:
		return fmt.Errorf("%w: a job has from 1 to %d clients, not %d", kv.ErrConfig, MaxClients, j.Clients)
	}
	fabric, _ := store.Internals()
	if err := fabric.Check(store.Replicas(), j.R, j.W); err != nil {
		return fmt.Errorf("%w: %w", kv.ErrConfig, err)
	}
	return cmp.Or(oneOf("mode", j.Mode, Optimistic, Unchecked), oneOf("rollback strategy", j.Rollback, Selective, Off))
}

// A TaskError is the failure of a task whose reads proved fresh: it would have
// failed in a serial run too.
type TaskError struct {
	Task int
	Err  error
	// Stack is set if the task panicked.
	Stack []byte
}

func (e *TaskError) Error() string { return fmt.Sprintf("task %d: %v", e.Task, e.Err) }
func (e *TaskError) Unwrap() error { return e.Err }
