// Package jobs runs one process's share of a job: it places the tasks, starts an engine in each of the process's regions, and is
// those engines' source of work.
package jobs

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/plan"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/tally"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A Job is a runtime.Job with its options, which package runtime explains, as it does the types below.
type Job struct {
	Name, Input string
	Tasks       int
	First       []int
	Prefixes    []string
	TaskName    func(task int) string
	Run         func(tx *txn.Tx, task int) error
	OnError     func(*txn.TaskError)
	OnRefusal   func(*txn.PredicateError)
	Keys        func(task int) Keys
	Place       func(task, clients int) int
	Arrange     func(*Placement)
	Movable     bool
	Predicates  []monitor.Predicate

	Mode                     engine.Mode
	Rollback                 protocol.Strategy
	Repeat, CheckpointEvery  time.Duration
	Resume, NoAdapt          bool
	Processes, Clients, R, W int
	Seed                     uint64

	OnEvent     func(tally.Event)
	OnViolation func(monitor.Violation)
	OnWarning   func(monitor.Warning)
	OnWait      func(plan.Wait)
	OnResume    func(earlier int)
}

// Keys are those that a task uses.
type Keys struct{ Reads, Writes []string }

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

// keepsProgress reports whether the store tells which of the job's tasks are left. Only such a job can have a group; any other
// lives and dies with its process.
func (j *Job) keepsProgress() bool { return j.Name != "" && j.Repeat == 0 }

// nameOf returns a task's name, or nothing if the job gives none.
func (j *Job) nameOf(task int) string {
	const maxBytes = 256
	if j.TaskName == nil {
		return ""
	}
	name := j.TaskName(task)
	return name[:min(len(name), maxBytes)]
}

// Complete fills in the job's defaults, and checks the result.
func (j *Job) Complete(fabric *quorum.Fabric) error {
	j.Mode, j.Rollback = cmp.Or(j.Mode, engine.Optimistic), cmp.Or(j.Rollback, protocol.Selective)
	j.Clients, j.CheckpointEvery = cmp.Or(j.Clients, 2*fabric.Ring().Nodes()), cmp.Or(j.CheckpointEvery, time.Second)
	n := fabric.Replicas
	if j.Mode == engine.Sequential {
		j.W = cmp.Or(j.W, max(n/2+1, min(n, n+1-cmp.Or(j.R, n))))
		j.R = cmp.Or(j.R, max(1, n+1-j.W))
	}
	j.R, j.W = cmp.Or(j.R, 1), cmp.Or(j.W, 1)

	if err := cmp.Or(progress.CheckName(j.Name), progress.CheckPrefixes(j.Prefixes)); err != nil {
		return err
	}
	switch {
	case j.Run == nil || j.Tasks < 0 || j.Repeat < 0 || j.CheckpointEvery < 0:
		return fmt.Errorf("%w: a job needs a Run function and no negative count or duration", kv.ErrConfig)
	case slices.ContainsFunc(j.First, func(task int) bool { return task < 0 || task >= j.Tasks }):
		return fmt.Errorf("%w: First names a task that is not from 0 to %d", kv.ErrConfig, j.Tasks-1)
	case j.Processes < 0 || j.Processes > protocol.MaxClients:
		return fmt.Errorf("%w: a job waits for up to %d processes, not %d", kv.ErrConfig, protocol.MaxClients, j.Processes)
	case j.Processes > 1 && !j.keepsProgress():
		return fmt.Errorf("%w: processes can share only a job that keeps its progress: one with a name, that does not repeat", kv.ErrConfig)
	case j.Clients < 1 || j.Clients > protocol.MaxClients:
		return fmt.Errorf("%w: a job has from 1 to %d clients, not %d", kv.ErrConfig, protocol.MaxClients, j.Clients)
	}
	if err := fabric.Check(n, j.R, j.W); err != nil {
		return fmt.Errorf("%w: %w", kv.ErrConfig, err)
	}
	if j.Mode == engine.Sequential && (j.R+j.W <= n || j.W <= n/2) {
		return fmt.Errorf("%w: sequential mode needs R+W > N and W > N/2, which N=%d R=%d W=%d lacks", kv.ErrConfig, n, j.R, j.W)
	}
	return cmp.Or(
		oneOf("mode", j.Mode, engine.Optimistic, engine.Locked, engine.Sequential, engine.Unchecked),
		oneOf("rollback strategy", j.Rollback, protocol.Selective, protocol.Global, protocol.Checkpoint, protocol.Restart, protocol.Off),
	)
}
