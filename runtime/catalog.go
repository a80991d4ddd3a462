package runtime

import (
	"context"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/deletion"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
)

// A JobStatus describes a named job.
type JobStatus struct {
	Name  string
	State JobState
	// Tasks is the job's number of tasks. Done counts the tasks that have committed at least once, and Due counts the
	// tasks that are still to run, perhaps again. Done and Due are zero if the job Repeats, since it then keeps no
	// progress.
	Tasks, Done, Due int
	Repeats          bool
	// Processes is the number of processes that are running the job. A process that has died still counts for a few
	// seconds.
	Processes int
	// Follows is true if the job is a [Follower], which has no tasks. AsOf is then the last [Step.AsOf] that it committed,
	// or zero.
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

// DeleteJob deletes a job's progress and the keys under its [Job.Prefixes], and frees its name. It returns the number
// of keys deleted. A key is spared if it is also under another job's prefix that is at least as long.
//
// If the error wraps [ErrNoJob] or [ErrJobRunning], nothing has changed. If the deletion is cut short, the job cannot
// be resumed, but it can be deleted again.
//
// The deletion commits as tasks do. So it waits for the end of any running job whose rollback strategy is [Restart],
// and for several checkpoints of any whose strategy is [Checkpoint]. If ctx ends during that wait, the error says so.
func (c *Cluster) DeleteJob(ctx context.Context, name string) (keys int, err error) {
	return deletion.Delete(ctx, c.inner.Host(), name)
}

// A Task identifies one task of a job. Its Name comes from [Job.TaskName].
type Task struct {
	Job    string
	Number int
	Name   string
}

// Committers returns the task that committed with each of the given stamps. It finds only tasks within the window, of
// jobs that keep their progress. Each node has to read through its log for this.
func (c *Cluster) Committers(ctx context.Context, stamps []hlc.Stamp) (map[hlc.Stamp]Task, error) {
	found, err := progress.Committers(ctx, c.inner.Host(), stamps)
	tasks := make(map[hlc.Stamp]Task, len(found))
	for stamp, task := range found {
		tasks[stamp] = Task(task)
	}
	return tasks, err
}
