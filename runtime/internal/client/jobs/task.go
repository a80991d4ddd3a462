package jobs

import (
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// A task that is scheduled on its parent's own engine may start at once. One for another engine goes there by way of the
// coordinator, as soon as that hears of the parent. Until the parent commits, the task's attempt counts as having read the
// parent's write, and so shares its fate.

// A parent is an attempt that has scheduled tasks on this engine.
type parent struct {
	stamp             hlc.Stamp
	undone, committed bool
}

// A cause is why a task is to run: it is one of the job's first, or its parents have scheduled it.
type cause struct {
	original bool
	parents  []*parent
}

// stands reports whether the task is one of the job's first, or has a parent that is not undone.
func (c *cause) stands() bool {
	c.parents = slices.DeleteFunc(c.parents, func(p *parent) bool { return p.undone })
	return c.original || len(c.parents) > 0
}

// read returns the read that ties a job's task to the fate of a parent, or nil if it needs none. The cause must stand.
func (c *cause) read(job string, task int) *monitor.Read {
	if c.original {
		return nil
	}
	eldest := slices.MinFunc(c.parents, func(p, q *parent) int { return p.stamp.Compare(q.stamp) })
	if eldest.committed {
		return nil
	}
	// If this parent is undone and another is not, the attempt is lost and the task is not.
	return &monitor.Read{Key: progress.WantKey(job, task), Version: eldest.stamp}
}

// A task is one of a job's that has yet to commit. It is an engine.Work.
type task struct {
	source *source
	number int
	cause
	// shown is nil until the engine has asked for the task. It is several times as large as the rest, and an agenda may be long.
	shown *engine.Task
	// priority, order and index place it in an agenda. The index is negative while it is in none.
	priority     float64
	order, index int

	running bool
	leaving bool    // it is being handed to another engine
	parent  *parent // stands for its open attempt, if that has scheduled tasks here
}

// show returns t as the engine knows it.
func (t *task) show() *engine.Task {
	if t.shown == nil {
		r := t.source.run
		t.shown = &engine.Task{Work: t, Number: t.number, Worker: int(r.owners[t.number]), Rules: &r.rules}
	}
	return t.shown
}

var errKeysExited = fmt.Errorf("the job's Keys or TaskName failed: %w", engine.ErrExited)

func (t *task) Declare() (keys scheduler.Keys, name string) {
	r, returned := t.source.run, false
	defer func() {
		if !returned {
			r.fail(errKeysExited)
		}
	}()
	if r.Keys != nil {
		declared := r.Keys(t.number)
		keys = scheduler.Keys{Reads: declared.Reads, Writes: declared.Writes}
	}
	name = r.nameOf(t.number)
	returned = true
	return keys, name
}

func (t *task) Run(tx *txn.Tx) error { return t.source.run.Run(tx, t.number) }

func (t *task) Conclude(a *engine.Attempt, failure error) (fatal error) {
	r := t.source.run
	switch failure := failure.(type) { //nolint:errorlint // one that is wrapped is the task's own
	case *txn.PredicateError:
		a.Effects = []func(){func() { r.OnRefusal(failure) }}
		return nil
	case *txn.TaskError:
		if failure.Stack == nil && r.OnError != nil {
			a.Effects = []func(){func() { r.OnError(failure) }}
			return nil
		}
	}
	return failure
}

func (t *task) Wanted() bool {
	s := t.source
	if s.over && s.spared == nil && t.shown.Suspect() {
		s.spared = t
	}
	if !t.leaving && t.stands() && (!s.over || t.running || t == s.spared) {
		return true
	}
	s.stopWaiting(t)
	return false
}

func (t *task) Contested() bool {
	s, survey := t.source, &t.source.run.survey
	bridged := survey.bridges != nil && !s.iterates
	return survey.contested != nil && survey.contested[t.number] && !s.gathered && !bridged
}

func (t *task) Follows() *monitor.Read { return t.read(t.source.run.Name, t.number) }

func (t *task) Reach(stage engine.Stage, a *engine.Attempt) {
	s := t.source
	switch stage {
	case engine.Started:
		s.stopWaiting(t)
		s.setRunning(t, true)
		s.startsToWait--
	case engine.Abandoned:
		s.setRunning(t, false)
		s.waitAgain(t)
	case engine.Stamped:
		s.setRunning(t, false)
		t.markDone(a)
		t.schedule(a)
		if t.original {
			s.queueOf(t.number).unfinished--
		}
		if t.original && s.gathered && s.run.survey.bridges[t.number] {
			s.bridgesLeft--
		}
	case engine.Withdrawn, engine.Undone:
		if t.parent != nil {
			t.parent.undone, t.parent = true, nil
		}
		if stage == engine.Undone && t.original {
			s.queueOf(t.number).unfinished++
		}
		if stage == engine.Undone {
			s.waitAgain(t)
		}
	case engine.Committed:
		a.QueueEffects()
	}
}

// markDone adds to a's writes the marks of its task's being done, and of the tasks that it schedules.
func (t *task) markDone(a *engine.Attempt) {
	r := t.source.run
	if !r.keepsProgress() || a.Fails() {
		return
	}
	mark := retrolog.Version{Value: progress.MarkValue(a.Stamp, a.Name)}
	a.Writes = append(a.Writes, retrolog.Change{Key: progress.DoneKey(r.Name, t.number), Version: mark})
	for _, h := range a.Scheduled {
		a.Writes = append(a.Writes, retrolog.Change{Key: progress.WantKey(r.Name, h.Task), Version: mark})
	}
}

// schedule takes from a the tasks that it has scheduled for this engine, and addresses the rest.
func (t *task) schedule(a *engine.Attempt) {
	s := t.source
	s.iterates = s.iterates || len(a.Scheduled) > 0
	var elsewhere []protocol.Scheduled
	for _, h := range a.Scheduled {
		if !s.gathered && !s.owns(h.Task) {
			h.Client = int(s.run.owners[h.Task])
			elsewhere = append(elsewhere, h)
			continue
		}
		if t.parent == nil {
			t.parent = s.newParent(a.Stamp)
		}
		s.schedule(h, t.parent)
	}
	a.Scheduled = elsewhere
}
