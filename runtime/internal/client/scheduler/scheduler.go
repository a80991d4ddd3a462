// Package scheduler keeps the attempts of one engine from overlapping on a key.
//
// A task claims its keys before it starts, all at once, so there is no deadlock. If one is taken, the task waits in line for
// that key, and later tasks go past it. Strict order would be fairer, but on a graph it makes long chains of tasks that each wait for
// one that is only waiting too. Instead, a task that has waited too long reserves its keys.
//
// The caller guards a Scheduler with a lock.
package scheduler

import (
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

	since time.Time // when it began to wait
	// uses has the lines of its keys while it waits or runs. A waiting task is looked at again and again, and this spares the hashing.
	uses    []use[T]
	running bool
}

type use[T any] struct {
	line *line[T]
	mode mode
}

// A line is a key or prefix that some ticket uses.
type line[T any] struct {
	name     string
	in       map[string]*line[T] // the map that has it
	uses     int
	claims   [scanning + 1]int32
	reserved bool
	woken    bool // it is among Scheduler.woken
	waiting  []*Ticket[T]
}

func (l *line[T]) join(t *Ticket[T]) {
	l.waiting = Insert(l.waiting, t, func(t *Ticket[T]) int { return t.Urgency })
}

func (l *line[T]) takeFirst() *Ticket[T] {
	t := l.waiting[0]
	l.waiting[0], l.waiting = nil, l.waiting[1:]
	return t
}

// blocks reports whether l, which may be nil, keeps out a new claim.
func (l *line[T]) blocks(m mode, ignoreReserved bool) bool {
	if l == nil {
		return false
	}
	others := l.claims
	if m == reading || m == adding {
		others[m] = 0
	}
	return others != [scanning + 1]int32{} || l.reserved && !ignoreReserved
}

// Insert adds item to a queue, behind all that are at least as urgent.
func Insert[T any](queue []T, item T, urgency func(T) int) []T {
	place := len(queue)
	if own := urgency(item); own > 0 {
		place = sort.Search(len(queue), func(i int) bool { return urgency(queue[i]) < own })
	}
	return slices.Insert(queue, place, item)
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

func (s *Scheduler[T]) empty() bool { return s.alone == nil && len(s.keys)+len(s.prefixes) == 0 }

// Claim gives t its keys, or else has it wait and returns false.
func (s *Scheduler[T]) Claim(t *Ticket[T], now time.Time) bool {
	if t.Keys.Len() == 0 {
		return true
	}
	if s.empty() {
		s.alone = t
		return true
	}
	s.enterAlone()
	s.attach(t)
	if l := s.obstacle(t, false); l != nil {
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
	if s.empty() {
		return false
	}
	s.enterAlone()
	for key, m := range keys.all {
		if s.linesFor(m)[key].blocks(m, true) || s.overlap(key, m, true) != nil {
			return true
		}
	}
	return false
}

// obstacle returns a line that keeps t from starting, or nil.
func (s *Scheduler[T]) obstacle(t *Ticket[T], ignoreReserved bool) *line[T] {
	for _, u := range t.uses {
		if u.line.blocks(u.mode, ignoreReserved) {
			return u.line
		}
	}
	for i := 0; len(s.prefixes) > 0 && i < len(t.uses); i++ {
		if l := s.overlap(t.uses[i].line.name, t.uses[i].mode, ignoreReserved); l != nil {
			return l
		}
	}
	return nil
}

// overlap returns a prefix that keeps a key from being changed, or a key that keeps a prefix from being scanned, or nil.
func (s *Scheduler[T]) overlap(name string, m mode, ignoreReserved bool) *line[T] {
	switch m {
	case adding, writing:
		for prefix, l := range s.prefixes {
			if strings.HasPrefix(name, prefix) && l.blocks(m, ignoreReserved) {
				return l
			}
		}
	case scanning:
		for key, l := range s.keys {
			if strings.HasPrefix(key, name) && l.blocks(reading, ignoreReserved) {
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

// attach finds the lines of t's keys, and makes those that are missing.
func (s *Scheduler[T]) attach(t *Ticket[T]) {
	t.uses = make([]use[T], 0, t.Keys.Len())
	for key, m := range t.Keys.all {
		lines := s.linesFor(m)
		l := lines[key]
		if l == nil {
			l = &line[T]{name: key, in: lines}
			lines[key] = l
		}
		l.uses++
		t.uses = append(t.uses, use[T]{l, m})
	}
}

// detach drops the lines that only t used. Nobody waits in those but for a prefix or a key under one, and they are woken.
func (s *Scheduler[T]) detach(t *Ticket[T]) {
	for _, u := range t.uses {
		u.line.uses--
		if u.line.uses == 0 {
			delete(u.line.in, u.line.name)
			s.wake(u.line)
		}
	}
	t.uses = nil
}

func (s *Scheduler[T]) enter(t *Ticket[T]) {
	t.running = true
	for _, u := range t.uses {
		u.line.claims[u.mode]++
	}
}

func (s *Scheduler[T]) enterAlone() {
	if t := s.alone; t != nil {
		s.alone = nil
		s.attach(t)
		s.enter(t)
	}
}

// Release takes back t's claims, if it has any.
func (s *Scheduler[T]) Release(t *Ticket[T]) {
	if s.alone == t {
		s.alone = nil
	}
	if !t.running {
		return
	}
	t.running = false
	for _, u := range t.uses {
		u.line.claims[u.mode]--
		s.wake(u.line)
	}
	s.detach(t)
}

func (s *Scheduler[T]) wake(l *line[T]) {
	if !l.woken && len(l.waiting) > 0 {
		l.woken, s.woken = true, append(s.woken, l)
	}
}

// Next returns a ticket that was waiting and whose Claim would now succeed, or nil. A ticket that began to wait before
// starvedBefore may reserve its keys.
func (s *Scheduler[T]) Next(starvedBefore time.Time) *Ticket[T] {
	for {
		t := s.starved
		switch {
		case t != nil && s.obstacle(t, true) == nil:
			s.unreserve()
		case len(s.woken) == 0:
			return nil
		default:
			t = s.serve(s.woken[0], starvedBefore)
		}
		if t != nil {
			s.stopWaiting(t)
			return t
		}
	}
}

func (s *Scheduler[T]) stopWaiting(t *Ticket[T]) {
	s.waiting--
	s.detach(t)
}

// serve deals with the first ticket in the first woken line, and returns it if it can start.
func (s *Scheduler[T]) serve(l *line[T], starvedBefore time.Time) *Ticket[T] {
	if len(l.waiting) == 0 {
		l.woken, s.woken = false, s.woken[1:]
		return nil
	}
	switch obstacle := s.obstacle(l.waiting[0], false); {
	case obstacle == nil:
		return l.takeFirst()
	case s.starved == nil && l.waiting[0].since.Before(starvedBefore):
		s.reserveOldest()
	case obstacle == l:
		l.woken, s.woken = false, s.woken[1:]
	default:
		obstacle.join(l.takeFirst())
	}
	return nil
}

// reserveOldest has the ticket that has waited longest, among the first of each woken line, reserve its keys.
func (s *Scheduler[T]) reserveOldest() {
	oldest := s.woken[0]
	for _, l := range s.woken {
		if len(l.waiting) > 0 && l.waiting[0].since.Before(oldest.waiting[0].since) {
			oldest = l
		}
	}
	s.starved = oldest.takeFirst()
	for _, u := range s.starved.uses {
		u.line.reserved = true
	}
}

func (s *Scheduler[T]) unreserve() {
	for _, u := range s.starved.uses {
		u.line.reserved = false
		s.wake(u.line)
	}
	s.starved = nil
}

// Remove takes the tasks for which gone is true out of their lines.
func (s *Scheduler[T]) Remove(gone func(T) bool) {
	var removed []*Ticket[T]
	if t := s.starved; t != nil && gone(t.Task) {
		s.unreserve()
		removed = append(removed, t)
	}
	for _, lines := range [...]map[string]*line[T]{s.keys, s.prefixes} {
		for _, l := range lines {
			l.waiting = slices.DeleteFunc(l.waiting, func(t *Ticket[T]) bool {
				goes := gone(t.Task)
				if goes {
					removed = append(removed, t)
				}
				return goes
			})
			s.wake(l)
		}
	}
	for _, t := range removed {
		s.stopWaiting(t)
	}
}
