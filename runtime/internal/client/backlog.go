package client

import (
	"container/heap"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/mulligan-kv/mulligan/hlc"
)

// Plain retry never ends: retries read doomed writes that are not yet undone, and
// doom each other. So a task grows more careful as it loses.
const (
	// From this many losses a task runs clean: it steps aside rather than read another
	// client's undecided version, and so can lose only to a task that commits.
	cleanAfter = 2
	// From this many setbacks it is starved, and asks to run alone.
	starvedAfter = 12
)

// A task is a task that has yet to commit.
type task struct {
	id int
	// It is to run because it is one of the job's first, or for its parents.
	original     bool
	parents      []*parent
	priority     float64
	order, index int      // among the scheduled: when it came, and where it is
	pending      *Pending // or because it is a transaction

	losses   int          // attempts doomed
	setbacks int          // losses, and steps aside
	rivals   []hlc.Origin // whose writes it lost to
	// Of its attempts, so many overwrote a plain write unseen, and so many were given up for missing one.
	overwrote, outdated int
	overwritten         string // the key that it last overwrote unseen

	claims  []string // see lines
	claimed int      // how often it has added to them
	place   place

	dropped bool      // its job's time ran out, its parents were undone, or it is not its turn in its session
	ticket  hlc.Stamp // its age, once it has asked for a lock
	// A suspect has lost to one of the job's predicates. For struck and against, see client.strike.
	suspect bool
	struck  time.Time
	against []hlc.Stamp

	// It is not tried again before both of these have passed.
	notBefore time.Time
	decided   hlc.Stamp
	waits     *backoff.ExponentialBackOff
}

// context returns that of t's attempts, given its client's.
func (t *task) context(ctx context.Context) context.Context {
	if t.pending != nil {
		return t.pending.ctx
	}
	return ctx
}

// A backlog holds the tasks that one client has yet to attempt.
type backlog struct {
	fresh     []int         // never attempted
	scheduled agenda        // likewise, and after those
	waiting   map[int]*task // those two, once anything is scheduled; nil for the fresh
	ready     []*task       // to attempt again, before any that is fresh
	parked    []*task       // waiting for their time
	lines     lines
	rand      *rand.Rand

	// A job that repeats has round as its fresh tasks again and again, until end.
	round  []int
	end    time.Time
	spared *task // see dropRest
}

// begin starts the clock of a job that repeats.
func (b *backlog) begin(now time.Time, repeat time.Duration) {
	if repeat > 0 && b.end.IsZero() {
		b.round, b.end = b.fresh, now.Add(repeat)
	}
}

func (b *backlog) empty() bool {
	return b.len()+len(b.round)+len(b.lines) == 0
}

func (b *backlog) len() int { return len(b.fresh) + b.scheduled.Len() + len(b.ready) + len(b.parked) }

// peek returns about the next n tasks.
func (b *backlog) peek(n int) (ids []int) {
	some := func(have int) int { return max(0, min(have, n-len(ids))) }
	for _, t := range b.ready[:some(len(b.ready))] {
		ids = append(ids, t.id)
	}
	ids = append(ids, b.fresh[:some(len(b.fresh))]...)
	for _, t := range b.scheduled.first(some(b.scheduled.Len())) {
		ids = append(ids, t.id)
	}
	return ids
}

// extract removes up to n of the tasks that may go, from those that would run last. Tasks that have had a setback are
// among them only if tried is set.
func (b *backlog) extract(n int, tried bool, may func(*task) bool) (tasks []*task) {
	goes := func(t *task) bool {
		if t.dropped = !t.wanted(); t.dropped {
			return true
		} else if len(tasks) == n || !may(t) {
			return false
		}
		tasks = append(tasks, t)
		return true
	}
	for i := b.scheduled.Len() - 1; i >= 0 && len(tasks) < n; i = min(i, b.scheduled.Len()) - 1 {
		if t := b.scheduled.tasks[i]; goes(t) {
			heap.Remove(&b.scheduled, i)
			delete(b.waiting, t.id)
		}
	}
	for ; len(b.fresh) > 0 && len(tasks) < n; b.fresh = b.fresh[:len(b.fresh)-1] {
		id := b.fresh[len(b.fresh)-1]
		tasks = append(tasks, &task{id: id, original: true})
		delete(b.waiting, id)
	}
	if tried {
		b.ready, b.parked = slices.DeleteFunc(b.ready, goes), slices.DeleteFunc(b.parked, goes)
	}
	return tasks
}

// pop returns the next task to attempt, or nil.
func (b *backlog) pop() (t *task) {
	if len(b.fresh) == 0 && len(b.parked) < len(b.round) {
		b.fresh = b.round
	}
	for t == nil || !b.admits(t) {
		switch {
		case len(b.ready) > 0:
			t, b.ready = b.ready[0], b.ready[1:]
		case len(b.fresh) > 0:
			t, b.fresh = &task{id: b.fresh[0], original: true}, b.fresh[1:]
			delete(b.waiting, t.id)
		case b.scheduled.Len() > 0:
			t = heap.Pop(&b.scheduled).(*task)
			delete(b.waiting, t.id)
		default:
			return nil
		}
	}
	return t
}

// admits reports whether t, which was ready, may run now.
func (b *backlog) admits(t *task) bool {
	if t.dropped = !t.wanted(); t.dropped {
		b.leaveLines(t)
		return false
	}
	return b.joinLines(t)
}

// take removes t, and reports whether it was ready, or only in line, and is still wanted.
func (b *backlog) take(t *task) bool {
	if t.place == inLine {
		b.leaveLines(t)
		b.ready = append(b.ready, t)
	}
	i := slices.Index(b.ready, t)
	if i < 0 {
		return false
	}
	if b.ready, t.dropped = slices.Delete(b.ready, i, i+1), !t.wanted(); t.dropped {
		b.leaveLines(t)
	}
	return !t.dropped
}

// forget removes t from wherever it waits.
func (b *backlog) forget(t *task) {
	b.leaveLines(t)
	is := func(other *task) bool { return other == t }
	if len(b.ready) > 0 && b.ready[0] == t { // as a rule the oldest gives up first
		b.ready[0], b.ready = nil, b.ready[1:]
	} else {
		b.ready, b.parked = slices.DeleteFunc(b.ready, is), slices.DeleteFunc(b.parked, is)
	}
}

// retry puts t back after a setback. The first costs no wait. Later ones wait ever
// longer, in proportion to the time that a decision takes.
func (b *backlog) retry(t *task, now time.Time, decision time.Duration) {
	if t.setbacks++; t.setbacks == 1 && t.decided.IsZero() {
		b.ready = append(b.ready, t)
		return
	}
	if t.waits == nil {
		t.waits = backoff.NewExponentialBackOff(
			backoff.WithInitialInterval(max(decision/8, 100*time.Microsecond)),
			backoff.WithMaxInterval(max(decision, time.Millisecond)),
			backoff.WithMaxElapsedTime(0),      // never give up
			backoff.WithRandomizationFactor(0), // its jitter ignores our seed
		)
	}
	t.notBefore = now.Add(time.Duration((0.5 + b.rand.Float64()) * float64(t.waits.NextBackOff())))
	b.parked = append(b.parked, t)
}

// release makes ready the parked tasks whose time has come. They go first, so that a
// task that can never succeed is found out before a thousand like it are tried.
func (b *backlog) release(now time.Time, decided hlc.Stamp) {
	if !b.end.IsZero() && now.After(b.end) {
		b.dropRest()
	}
	var released []*task
	b.parked = slices.DeleteFunc(b.parked, func(t *task) bool {
		due := !now.Before(t.notBefore) && !decided.Before(t.decided)
		if due {
			released = append(released, t)
		}
		return due
	})
	if len(released) > 0 {
		b.ready = append(released, b.ready...)
	}
}

// dropRest ends a job that repeats. One suspect stays to be seen through, so that a
// predicate which no run can keep does not pass for one that was kept.
func (b *backlog) dropRest() {
	b.fresh, b.scheduled, b.waiting, b.round = nil, agenda{}, nil, nil
	drop := func(t *task) bool {
		if b.spared == nil && t.suspect {
			b.spared = t
		}
		t.dropped = t != b.spared
		return t.dropped
	}
	b.parked, b.ready = slices.DeleteFunc(b.parked, drop), slices.DeleteFunc(b.ready, drop)
}
