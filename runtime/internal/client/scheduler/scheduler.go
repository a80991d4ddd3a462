// Package scheduler keeps the attempts of one engine from overlapping on a key.
//
// A task claims its keys before it starts, all at once, so there is no deadlock. If one is taken, the task waits in line for
// that key, and later tasks go past it. Strict order would be fairer, but on a graph it makes long chains of tasks that each wait for
// one that is only waiting too. Instead, a task that has waited too long reserves its keys.
//
// The caller guards a Scheduler with a lock.
package scheduler

import (
	"iter"
	"slices"
	"sort"
	"strings"
	"time"
)

// Keys are the keys that a task uses.
type Keys struct {
	// Any number of tasks may read a key at once, and any number may add to it. A writer has it alone.
	Reads, Adds, Writes []string
	// Prefixes are scanned. Nobody else may write under them.
	Prefixes []string
}

// Len counts the keys and prefixes.
func (k Keys) Len() int { return len(k.Reads) + len(k.Adds) + len(k.Writes) + len(k.Prefixes) }

// Union returns the keys of both, each once.
func (k Keys) Union(other Keys) Keys {
	union := func(a, b []string) []string { return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) }
	return Keys{union(k.Reads, other.Reads), union(k.Adds, other.Adds), union(k.Writes, other.Writes), union(k.Prefixes, other.Prefixes)}
}

type mode uint8

const (
	reading mode = iota
	adding
	writing
	scanning
)

func (k *Keys) all(yield func(string, mode) bool) {
	for m, keys := range [...][]string{reading: k.Reads, adding: k.Adds, writing: k.Writes, scanning: k.Prefixes} {
		for _, key := range keys {
			if !yield(key, mode(m)) {
				return
			}
		}
	}
}

// A Ticket is one task's place in the scheduler.
type Ticket[T any] struct {
	Task T
	// Keys must not change while the ticket waits or holds its claims.
	Keys Keys
	// Urgency puts it ahead in a line.
	Urgency int
	since   time.Time  // when it began to wait
	held    []claim[T] // while it runs
}

type claim[T any] struct {
	line *line[T]
	mode mode
}

// A line is a key or prefix that is claimed, reserved or waited for.
type line[T any] struct {
	name     string
	in       map[string]*line[T] // the map that has it
	claims   [scanning + 1]int
	reserved bool
	woken    bool // it is among Scheduler.woken
	waiting  []*Ticket[T]
}

func (l *line[T]) join(t *Ticket[T]) {
	l.waiting = Insert(l.waiting, t, func(t *Ticket[T]) int { return t.Urgency })
}

// Insert adds item to a queue, behind all that are at least as urgent.
func Insert[T any](queue []T, item T, urgency func(T) int) []T {
	place := len(queue)
	if own := urgency(item); own > 0 {
		place = sort.Search(len(queue), func(i int) bool { return urgency(queue[i]) < own })
	}
	return slices.Insert(queue, place, item)
}

func (l *line[T]) admits(m mode) bool {
	others := l.claims
	if m == reading || m == adding {
		others[m] = 0
	}
	return others == [scanning + 1]int{}
}

// A Scheduler schedules tasks of type T.
type Scheduler[T any] struct {
	keys, prefixes map[string]*line[T]
	woken          []*line[T] // their first waiter may be able to start
	waiting        int
	// alone is the only task that is running, if its claims have yet to be entered. A run of quick tasks never pays for them.
	alone *Ticket[T]
	// starved has reserved its keys, and is in no line.
	starved *Ticket[T]
}

// New returns an empty scheduler.
func New[T any]() *Scheduler[T] {
	return &Scheduler[T]{keys: map[string]*line[T]{}, prefixes: map[string]*line[T]{}}
}

// Waiting counts the tickets that wait.
func (s *Scheduler[T]) Waiting() int { return s.waiting }

// Claim gives t its keys, or else has it wait and returns false.
func (s *Scheduler[T]) Claim(t *Ticket[T], now time.Time) bool {
	if t.Keys.Len() == 0 {
		return true
	}
	if s.alone == nil && len(s.keys)+len(s.prefixes) == 0 {
		s.alone = t
		return true
	}
	if l := s.obstacle(&t.Keys, false); l != nil {
		t.since = now
		l.join(t)
		s.waiting++
		return false
	}
	s.enter(t)
	return true
}

// Conflicts reports whether any of keys is claimed in a way that excludes it.
func (s *Scheduler[T]) Conflicts(keys Keys) bool {
	return (s.alone != nil || len(s.keys)+len(s.prefixes) > 0) && s.obstacle(&keys, true) != nil
}

// obstacle returns a line that keeps a task with these keys from starting, or nil.
func (s *Scheduler[T]) obstacle(keys *Keys, ignoreReserved bool) *line[T] {
	if s.alone != nil {
		s.enter(s.alone)
		s.alone = nil
	}
	blocks := func(l *line[T], m mode) bool { return l != nil && (!l.admits(m) || l.reserved && !ignoreReserved) }
	for key, m := range keys.all {
		if l := s.linesFor(m)[key]; blocks(l, m) {
			return l
		}
		if m == scanning {
			for name, l := range s.keys {
				if strings.HasPrefix(name, key) && blocks(l, reading) {
					return l
				}
			}
		}
		if m != adding && m != writing {
			continue
		}
		for prefix, l := range s.prefixes {
			if strings.HasPrefix(key, prefix) && blocks(l, m) {
				return l
			}
		}
	}
	return nil
}

func (s *Scheduler[T]) linesFor(m mode) map[string]*line[T] {
	if m == scanning {
		return s.prefixes
	}
	return s.keys
}

// lines yields the line of each of t's keys, and makes those that are missing.
func (s *Scheduler[T]) lines(t *Ticket[T]) iter.Seq2[*line[T], mode] {
	return func(yield func(*line[T], mode) bool) {
		for key, m := range t.Keys.all {
			lines := s.linesFor(m)
			l := lines[key]
			if l == nil {
				l = &line[T]{name: key, in: lines}
				lines[key] = l
			}
			if !yield(l, m) {
				return
			}
		}
	}
}

func (s *Scheduler[T]) enter(t *Ticket[T]) {
	t.held = make([]claim[T], 0, t.Keys.Len())
	for l, m := range s.lines(t) {
		l.claims[m]++
		t.held = append(t.held, claim[T]{l, m})
	}
}

// Release takes back t's claims, if it has any.
func (s *Scheduler[T]) Release(t *Ticket[T]) {
	if s.alone == t {
		s.alone = nil
	}
	for _, c := range t.held {
		c.line.claims[c.mode]--
		s.review(c.line)
	}
	t.held = nil
}

// review wakes a line that has waiters, and drops one that is of no more use.
func (s *Scheduler[T]) review(l *line[T]) {
	switch {
	case l.woken:
	case len(l.waiting) > 0:
		l.woken, s.woken = true, append(s.woken, l)
	case !l.reserved && l.admits(writing):
		delete(l.in, l.name)
	}
}

// Next returns a ticket that was waiting and whose Claim would now succeed, or nil. A ticket that began to wait before
// starvedBefore may reserve its keys.
func (s *Scheduler[T]) Next(starvedBefore time.Time) *Ticket[T] {
	for len(s.woken) > 0 || s.starved != nil {
		if t := s.starved; t != nil && s.obstacle(&t.Keys, true) == nil {
			s.reserve(t, false)
			s.waiting--
			return t
		} else if len(s.woken) == 0 {
			break
		}
		if t := s.serve(s.woken[0], starvedBefore); t != nil {
			s.waiting--
			return t
		}
	}
	return nil
}

// serve deals with the first ticket in the first woken line, and returns it if it can start.
func (s *Scheduler[T]) serve(l *line[T], starvedBefore time.Time) *Ticket[T] {
	if len(l.waiting) == 0 {
		l.woken, s.woken = false, s.woken[1:]
		s.review(l)
		return nil
	}
	t := l.waiting[0]
	obstacle := s.obstacle(&t.Keys, false)
	if obstacle != nil && s.starved == nil && t.since.Before(starvedBefore) {
		s.reserve(s.takeOldest(), true)
		return nil
	}
	if obstacle == l {
		l.woken, s.woken = false, s.woken[1:]
		return nil
	}
	l.waiting[0], l.waiting = nil, l.waiting[1:]
	if obstacle == nil {
		return t
	}
	obstacle.join(t)
	return nil
}

// takeOldest removes the ticket that has waited longest among the first of each woken line. The first woken line must have one.
func (s *Scheduler[T]) takeOldest() *Ticket[T] {
	oldest := s.woken[0]
	for _, l := range s.woken {
		if len(l.waiting) > 0 && l.waiting[0].since.Before(oldest.waiting[0].since) {
			oldest = l
		}
	}
	t := oldest.waiting[0]
	oldest.waiting[0], oldest.waiting = nil, oldest.waiting[1:]
	return t
}

func (s *Scheduler[T]) reserve(t *Ticket[T], reserved bool) {
	s.starved = t
	for l := range s.lines(t) {
		l.reserved = reserved
		if !reserved {
			s.starved = nil
			s.review(l)
		}
	}
}

// Remove takes the tasks for which gone is true out of their lines.
func (s *Scheduler[T]) Remove(gone func(T) bool) {
	if t := s.starved; t != nil && gone(t.Task) {
		s.reserve(t, false)
		s.waiting--
	}
	for _, lines := range [...]map[string]*line[T]{s.keys, s.prefixes} {
		for _, l := range lines {
			before := len(l.waiting)
			l.waiting = slices.DeleteFunc(l.waiting, func(t *Ticket[T]) bool { return gone(t.Task) })
			s.waiting -= before - len(l.waiting)
			s.review(l)
		}
	}
}
