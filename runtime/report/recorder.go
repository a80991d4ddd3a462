// Package report turns a run of a job, or a process's transactions, into one self-contained HTML page. That shows each client's
// committed, undone and paused work, ties each rollback to its cause, and says what to try.
//
// Give a [Recorder] the events, and then call [Recorder.Write]. However long the run, the recorder's
// memory and the page's size stay bounded: time is kept in a fixed number of slices, which grow wider.
package report

import (
	"sync"
	"time"

	"github.com/mulligan-kv/mulligan/runtime"
)

const (
	maxSlices = 4096
	maxLanes  = 48 // beyond which neighbouring clients share a lane
)

// The kinds of a client's time.
const (
	committed = iota
	undone
	paused
	kinds
)

// A slice is one stretch of the run.
type slice struct {
	commits int
	lag     time.Duration          // the longest from a stamp to its commit
	lanes   [][kinds]time.Duration // summed over each lane's clients
}

// A Recorder gathers a job's events. It is safe for concurrent use.
type Recorder struct {
	mu      sync.Mutex
	began   time.Time
	width   time.Duration // of a slice
	perLane int           // clients
	clients int
	slices  []slice
}

// NewRecorder returns a recorder for a job or transactions that are about to start.
func NewRecorder() *Recorder {
	return &Recorder{began: time.Now(), width: 100 * time.Microsecond, perLane: 1}
}

// Observe records one event. Pass it as the OnEvent of a job's [runtime.Options], or of the [runtime.TxOptions].
func (r *Recorder) Observe(e runtime.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.clients = max(r.clients, e.Client+1); e.Client/r.perLane >= maxLanes; {
		r.mergeLanes()
	}
	switch e.Kind {
	case runtime.Committed:
		r.spend(e.Client, committed, e.Began, e.Ended)
		s := r.at(e.At)
		s.commits, s.lag = s.commits+1, max(s.lag, e.At.Sub(e.Ended))
	case runtime.Undone, runtime.Abandoned:
		r.spend(e.Client, undone, e.Began, e.Ended)
	case runtime.Resumed:
		r.spend(e.Client, paused, e.Began, e.At)
	}
}

func (r *Recorder) index(t time.Time) int { return max(0, int(t.Sub(r.began)/r.width)) }

// at returns the slice of t, making room for it.
func (r *Recorder) at(t time.Time) *slice {
	for r.index(t) >= maxSlices {
		r.mergeSlices()
	}
	for len(r.slices) <= r.index(t) {
		r.slices = append(r.slices, slice{})
	}
	return &r.slices[r.index(t)]
}

func (s *slice) lane(i int) *[kinds]time.Duration {
	for len(s.lanes) <= i {
		s.lanes = append(s.lanes, [kinds]time.Duration{})
	}
	return &s.lanes[i]
}

func (r *Recorder) spend(client, kind int, from, to time.Time) {
	r.at(to)
	for i := r.index(from); i <= r.index(to); i++ {
		start := time.Duration(i) * r.width
		r.slices[i].lane(client / r.perLane)[kind] += max(0, min(to.Sub(r.began), start+r.width)-max(from.Sub(r.began), start))
	}
}

// add puts other's time into s, each lane into the one of its number divided by fold.
func (s *slice) add(other slice, fold int) {
	s.commits, s.lag = s.commits+other.commits, max(s.lag, other.lag)
	for i, times := range other.lanes {
		for kind, d := range times {
			s.lane(i / fold)[kind] += d
		}
	}
}

func (r *Recorder) mergeSlices() {
	merged := make([]slice, (len(r.slices)+1)/2)
	for i, s := range r.slices {
		merged[i/2].add(s, 1)
	}
	r.slices, r.width = merged, 2*r.width
}

func (r *Recorder) mergeLanes() {
	for i, s := range r.slices {
		r.slices[i] = slice{}
		r.slices[i].add(s, 2)
	}
	r.perLane *= 2
}
