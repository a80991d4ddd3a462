package scheduler

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

// spoils reports whether a task with keys a changes something that a task with keys b relies on.
func spoils(a, b Keys) bool {
	for _, key := range slices.Concat(a.Adds, a.Writes) {
		scanned := slices.ContainsFunc(b.Prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
		if scanned || slices.Contains(b.Reads, key) || slices.Contains(b.Writes, key) {
			return true
		}
	}
	return false
}

var everyKey = []string{"p/1", "p/2", "p/3", "q/1", "q/2", "r"}

// A trial runs random tasks among an endless stream of readers, one step each millisecond.
type trial struct {
	*Scheduler[int]
	t       *testing.T
	seed    uint64
	rand    *rand.Rand
	now     time.Time
	running []*Ticket[int]
	pending map[int]bool // the numbered tasks that have yet to start
}

// reader is the number of every task in the stream.
const reader = -1

func (tr *trial) claim(ticket *Ticket[int]) bool {
	if !tr.Claim(ticket, tr.now) {
		return false
	}
	for _, other := range tr.running {
		if spoils(ticket.Keys, other.Keys) || spoils(other.Keys, ticket.Keys) {
			tr.t.Fatalf("seed %d: %+v started while %+v was running", tr.seed, ticket.Keys, other.Keys)
		}
	}
	tr.running = append(tr.running, ticket)
	delete(tr.pending, ticket.Task)
	return true
}

func (tr *trial) arrive(task int, scans bool) {
	ticket := &Ticket[int]{Task: task, Urgency: tr.rand.IntN(3)}
	lists := []*[]string{&ticket.Keys.Reads, &ticket.Keys.Adds, &ticket.Keys.Writes}
	for range tr.rand.IntN(4) {
		list := lists[tr.rand.IntN(len(lists))]
		*list = append(*list, everyKey[tr.rand.IntN(len(everyKey))])
	}
	if scans && tr.rand.IntN(4) == 0 {
		ticket.Keys.Prefixes = []string{[]string{"", "p/", "q/"}[tr.rand.IntN(3)]}
	}
	tr.pending[task] = true
	tr.claim(ticket)
}

// finish ends a random task, and starts those that then can.
func (tr *trial) finish() {
	const retryTimeout = 20 * time.Millisecond
	tr.now = tr.now.Add(time.Millisecond)
	if len(tr.running) == 0 {
		tr.t.Fatalf("seed %d: %d tickets wait, and none is running", tr.seed, tr.Waiting())
	}
	i := tr.rand.IntN(len(tr.running))
	tr.Release(tr.running[i])
	tr.running = slices.Delete(tr.running, i, i+1)
	for ticket := tr.Next(tr.now.Add(-retryTimeout)); ticket != nil; ticket = tr.Next(tr.now.Add(-retryTimeout)) {
		if !tr.claim(ticket) {
			tr.t.Fatalf("seed %d: Next returned %+v, whose claim failed", tr.seed, ticket.Keys)
		}
	}
}

func (tr *trial) run(scans bool) {
	const tasks, mostSteps = 40, 2000
	for step := 0; step < tasks || len(tr.pending) > 0; step++ {
		if step == mostSteps {
			tr.t.Fatalf("seed %d: tasks %v never started", tr.seed, tr.pending)
		}
		// A new reader of every key comes before any task ends. So no key is ever free, unless the scheduler holds readers back.
		tr.claim(&Ticket[int]{Task: reader, Keys: Keys{Reads: everyKey}})
		if step == 0 {
			tr.claim(&Ticket[int]{Task: reader, Keys: Keys{Reads: everyKey}})
		}
		if step < tasks {
			tr.arrive(step, scans)
		}
		tr.finish()
		for len(tr.running) > 4 {
			tr.finish()
		}
	}
	for len(tr.running) > 0 {
		tr.finish()
	}
	checkEmpty(tr.t, tr.Scheduler)
}

func TestHoldersNeverConflictAndEveryTicketStarts(t *testing.T) {
	for name, scans := range map[string]bool{"keys": false, "keys and prefixes": true} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(50) {
				tr := &trial{Scheduler: New[int](), t: t, seed: seed, rand: rand.New(rand.NewPCG(seed, 0)), now: dawn, pending: map[int]bool{}}
				tr.run(scans)
			}
		})
	}
}
