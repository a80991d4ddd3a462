package jobs

import (
	"cmp"
	"slices"
)

// An agenda is a heap of tasks, by priority and then first in, first out.
type agenda struct {
	tasks []*task
	count int
}

func byPriority(t, u *task) int {
	return cmp.Or(cmp.Compare(t.priority, u.priority), cmp.Compare(t.order, u.order))
}

func (a *agenda) Len() int           { return len(a.tasks) }
func (a *agenda) Less(i, j int) bool { return byPriority(a.tasks[i], a.tasks[j]) < 0 }

func (a *agenda) Swap(i, j int) {
	a.tasks[i], a.tasks[j] = a.tasks[j], a.tasks[i]
	a.tasks[i].index, a.tasks[j].index = i, j
}

func (a *agenda) Push(x any) {
	t := x.(*task)
	t.index, t.order = len(a.tasks), a.count
	a.tasks, a.count = append(a.tasks, t), a.count+1
}

func (a *agenda) Pop() any {
	last := len(a.tasks) - 1
	t := a.tasks[last]
	a.tasks[last], a.tasks, t.index = nil, a.tasks[:last], -1
	return t
}

// first returns the n tasks that are to run first, in order.
func (a *agenda) first(n int) (tasks []*task) {
	for frontier := slices.Clone(a.tasks[:min(n, 1)]); len(tasks) < n; { // in reverse order
		t := frontier[len(frontier)-1]
		tasks, frontier = append(tasks, t), frontier[:len(frontier)-1]
		for _, child := range a.tasks[min(2*t.index+1, len(a.tasks)):min(2*t.index+3, len(a.tasks))] {
			i, _ := slices.BinarySearchFunc(frontier, child, func(t, u *task) int { return byPriority(u, t) })
			frontier = slices.Insert(frontier, i, child)
		}
	}
	return tasks
}
