package runtime

import (
	"context"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/deletion"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
)

// A JobStatus tells how a named job stands.
type JobStatus struct {
	Name  string
	State JobState
	// Of the job's Tasks, Done have committed at least once, and Due are to run, perhaps again. Those two are
	// zero if it Repeats, since it then keeps no progress.
	Tasks, Done, Due int
	Repeats          bool
	// Processes counts those at work on it. One that has died counts until its lease has run out.
	Processes int
	// Follows says that the job is a [Follower], which has no tasks. AsOf is that of its last [Step] to have one, or zero.
	Follows bool
	AsOf    hlc.Stamp
	// Lag is the age of the oldest committed write under a follower's Sources that is after AsOf, or zero if there is none. If
	// AsOf has left the window, Lag is the age of AsOf. If AsOf is zero, Lag is the time since the job was first recorded.
	Lag time.Duration
}

// A JobState says whether a job is running, or else why not.
type JobState string

// The states.
const (
	// JobWaiting: not all of its [Options.Processes] have come yet.
	JobWaiting JobState = "waiting"
	JobRunning JobState = "running"
	// JobStopped: it has no process, and [Options.Resume] would find work, or it is a [Follower].
	JobStopped JobState = "stopped"
	JobDone    JobState = "done"
	// JobDeleting: [Cluster.DeleteJob] is at work on it, or was cut short.
	JobDeleting JobState = "deleting"
)

func stateOf(j progress.JobStatus) JobState {
	switch {
	case j.Deleting:
		return JobDeleting
	case !j.Recorded:
		return JobWaiting
	case j.Processes > 0:
		return JobRunning
	case j.Due > 0 || j.Repeats || j.Following != nil:
		return JobStopped
	}
	return JobDone
}

// Jobs returns the cluster's named jobs in order of name, with the progress that is committed.
func (c *Cluster) Jobs(ctx context.Context) ([]JobStatus, error) {
	found, err := progress.Jobs(ctx, c.inner.Host())
	jobs := make([]JobStatus, len(found))
	for i, j := range found {
		jobs[i] = JobStatus{Name: j.Name, State: stateOf(j), Tasks: j.Tasks, Done: j.Done, Due: j.Due, Repeats: j.Repeats, Processes: j.Processes}
		if j.Following != nil {
			jobs[i].Follows, jobs[i].AsOf, jobs[i].Lag = true, j.Following.AsOf, j.Lag
		}
	}
	return jobs, err
}

// DeleteJob frees a job's name. It deletes the job's progress, and the keys under its [Job.Prefixes], which it counts. It spares
// those under a prefix of another job's that is no shorter. The error may wrap [ErrNoJob] or [ErrJobRunning], and then nothing
// has changed. If it is cut short, the job can only be deleted again.
//
// The deletion commits as tasks do. So it waits for the end of any running job whose rollback strategy is [Restart], and for
// several checkpoints of any whose strategy is [Checkpoint]. If ctx ends during that wait, the error says so.
func (c *Cluster) DeleteJob(ctx context.Context, name string) (keys int, err error) {
	return deletion.Delete(ctx, c.inner.Host(), name)
}

// A Task is one of a job's. Its Name is from [Job.TaskName].
type Task struct {
	Job    string
	Number int
	Name   string
}

// Committers returns the task that committed with each of these stamps. It knows only of those within the
// window, and of jobs that keep their progress. It costs each node a pass over its log.
func (c *Cluster) Committers(ctx context.Context, stamps []hlc.Stamp) (map[hlc.Stamp]Task, error) {
	found, err := progress.Committers(ctx, c.inner.Host(), stamps)
	tasks := make(map[hlc.Stamp]Task, len(found))
	for stamp, task := range found {
		tasks[stamp] = Task(task)
	}
	return tasks, err
}
