package progress

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
)

// A JobStatus is a runtime.JobStatus, but for its state.
type JobStatus struct {
	Name                        string
	Tasks, Done, Due, Processes int
	// A job is not yet recorded while it waits for its processes.
	Recorded, Repeats, Deleting bool
	// Following is nil unless the job is a follower. Only a follower has a Lag.
	Following *Following
	Lag       time.Duration
}

// Jobs returns the named jobs, in order of name.
func Jobs(ctx context.Context, h *engine.Host) ([]JobStatus, error) {
	session := h.Fabric.Connect(quorum.Config{}, nil)
	defer session.Close()
	standing, err := session.Coordinator(ctx) // first, so that a job which ends meanwhile is not taken to have stopped short
	if err != nil {
		return nil, err
	}
	archive := h.Store.Archive()
	defer archive.Close()
	committed, err := archive.Latest(ctx)
	if err != nil {
		return nil, err
	}

	jobs := map[string]JobStatus{}
	var job JobStatus // the one whose marks are being read
	var marks *progress
	conclude := func() {
		if job.Recorded {
			job.Done = marks.count
			for _, due := range marks.due {
				if due {
					job.Due++
				}
			}
			jobs[job.Name] = job
		}
	}
	for item, err := range committed.Scan(ctx, Prefix) {
		if err != nil {
			return nil, err
		}
		if name, rest := SplitKey(item.Key); rest == "" {
			record, err := ParseRecord(name, item.Value)
			if err != nil {
				return nil, err
			}
			conclude()
			job = JobStatus{Name: name, Tasks: record.Tasks, Recorded: true, Repeats: record.Repeats, Deleting: record.Deleting, Following: record.Following}
			marks = newProgress(record.due())
		} else if name == job.Name {
			marks.take(item.Key, item.Value)
		}
	}
	conclude()
	for name, job := range jobs {
		if job.Following == nil {
			continue
		}
		job.Lag, err = job.Following.Lag(ctx, h.Sites.In(h.Home))
		if err != nil {
			return nil, fmt.Errorf("the lag of job %q: %w", name, err)
		}
		jobs[name] = job
	}
	for name, processes := range standing.Processes {
		job := jobs[name]
		job.Name, job.Processes = name, processes
		jobs[name] = job
	}
	return slices.SortedFunc(maps.Values(jobs), func(a, b JobStatus) int { return strings.Compare(a.Name, b.Name) }), nil
}

// due returns, by task, whether it is due before any has run.
func (record Record) due() []bool {
	due := slices.Repeat([]bool{record.First == nil && !record.Repeats}, record.Tasks)
	for _, task := range record.First {
		due[task] = !record.Repeats
	}
	return due
}

// A Task is a runtime.Task.
type Task struct {
	Job    string
	Number int
	Name   string
}

// Committers returns the tasks that committed with these stamps, as their marks in the window tell.
func Committers(ctx context.Context, h *engine.Host, stamps []hlc.Stamp) (map[hlc.Stamp]Task, error) {
	tasks := map[hlc.Stamp]Task{}
	if len(stamps) == 0 {
		return tasks, nil
	}
	archive := h.Store.Archive()
	defer archive.Close()
	window, err := archive.Replay(ctx, hlc.Stamp{}, hlc.Stamp{})
	if err != nil {
		return nil, err
	}
	for commit, err := range window.Commits(ctx, kv.Selection{Prefixes: []string{Prefix}, Stamps: stamps}) {
		if err != nil {
			return nil, err
		}
		for _, w := range commit.Writes {
			job, rest := SplitKey(w.Key)
			if m, ok := parseMark(rest, w.Value); ok && m.done && m.stamp == commit.Stamp { // a restore writes old marks anew
				tasks[commit.Stamp] = Task{job, m.task, m.name}
			}
		}
	}
	return tasks, nil
}
