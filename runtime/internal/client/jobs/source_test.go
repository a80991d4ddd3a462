package jobs

import (
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// emptySource returns the source of a movable job, none of whose tasks is due.
func emptySource(tasks int) *source {
	job := Job{Tasks: tasks, Movable: true, Mode: engine.Optimistic, Rollback: protocol.Selective}
	r := &run{Job: job, owners: make([]uint16, tasks), due: make([]bool, tasks)}
	return r.newSource(0, 1)
}

// notice tells s that the attempt stamped at the given time has scheduled tasks.
func notice(s *source, at hlc.Time, priority float64, tasks ...int) {
	n := &protocol.Notice{Stamp: hlc.Stamp{Time: at}}
	for _, task := range tasks {
		n.Scheduled = append(n.Scheduled, protocol.Scheduled{Task: task, Priority: priority})
	}
	s.Noticed(n)
}

func revoke(s *source, at hlc.Time) {
	s.Noticed(&protocol.Notice{Stamp: hlc.Stamp{Time: at}, Revoked: true})
}

// drain returns the tasks that an engine would run, in order.
func drain(s *source) (tasks []int) {
	for t := s.Next(0); t != nil; t = s.Next(0) {
		if t.Work.Wanted() {
			tasks = append(tasks, t.Number)
		}
	}
	return tasks
}

func TestWaitingTasksStaySmall(t *testing.T) {
	s := emptySource(6)
	notice(s, 1, firstPriority, 0, 1, 2)
	if len(s.waiting) != 0 {
		t.Errorf("%d tasks that were handed over are more than a number", len(s.waiting))
	}
	notice(s, 2, 0, 3, 4, 5)
	for number, task := range s.waiting {
		if task.shown != nil {
			t.Errorf("task %d has the engine's state before the engine has asked for it", number)
		}
	}
	if got := drain(s); !slices.Equal(got, []int{0, 1, 2, 3, 4, 5}) {
		t.Errorf("ran %v", got)
	}
}

func TestTaskThatWasHandedOverRunsOnceIfAnyParentStands(t *testing.T) {
	const handover, other, again = 1, 2, 3
	for name, c := range map[string]struct {
		then func(*source)
		want []int
	}{
		"both stand":             {func(*source) {}, []int{0, 1}},
		"the other is undone":    {func(s *source) { revoke(s, other) }, []int{0, 1}},
		"the handover is undone": {func(s *source) { revoke(s, handover) }, []int{1}},
		"both are undone": {func(s *source) {
			revoke(s, handover)
			revoke(s, other)
		}, nil},
		"the handover is made again": {func(s *source) {
			revoke(s, handover)
			s.commitParents(hlc.Stamp{Time: other})
			notice(s, again, firstPriority, 0, 1)
		}, []int{0, 1}},
	} {
		s := emptySource(2)
		notice(s, handover, firstPriority, 0, 1)
		notice(s, other, 0, 1)
		c.then(s)
		if got := drain(s); !slices.Equal(got, c.want) {
			t.Errorf("%s: ran %v, want %v", name, got, c.want)
		}
	}
}
