package runtime

import (
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/mulligan-kv/mulligan/hlc"
)

// An Event is one step in the life of a client.
type Event struct {
	Kind   EventKind
	Client int
	At     time.Time

	// These describe the attempt, if the event concerns one. It ran from Began until Ended.
	// Otherwise Began is when the pause did.
	Task         int
	Stamp        hlc.Stamp
	Began, Ended time.Time
	// Rollback is the rollback that undid the attempt, if one did.
	Rollback uint64
}

// An EventKind says what happened.
type EventKind uint8

// Each attempt is either Abandoned, or Stamped and later Committed or Undone.
const (
	// Stamped: the task's function has returned, and its writes are on their way.
	Stamped EventKind = iota + 1
	// Abandoned: the attempt was given up before it wrote anything.
	Abandoned
	Committed
	Undone
	// Paused: the client starts nothing until its region has undone what was doomed.
	Paused
	Resumed
)

// A Summary tells how a job went.
type Summary struct {
	// Tasks counts those committed, and Attempts every call of Job.Run.
	Tasks, Attempts       int
	Violations, Rollbacks int
	// Earlier counts the tasks that a resumed job had committed before.
	Earlier int
	// FellBack says that the strategy made too little progress, and the job was finished in
	// sequential mode.
	FellBack bool
	// Gaps counts the times that a monitor of cuts lost touch with a node. Violations may
	// have gone unreported then; with rollback on, none of them was committed.
	Gaps int
	// Elapsed runs from the start of the first task to the last commit.
	Elapsed time.Duration
	// Detection runs from the write that completed a violation until a monitor
	// found it.
	Detection Latency
	// Recovery runs from there until a client that was paused for it was at work again.
	Recovery Latency
}

// Latency summarises durations, to three significant figures.
type Latency struct {
	P50, P99, P999, Max time.Duration
}

// A histogram gathers a Latency. The zero value is empty.
type histogram struct{ micros *hdrhistogram.Histogram }

func (h *histogram) add(d time.Duration) {
	if h.micros == nil {
		h.micros = hdrhistogram.New(1, time.Hour.Microseconds(), 3)
	}
	_ = h.micros.RecordValue(min(max(d, 0), time.Hour).Microseconds()) // fails only out of range
}

func (h *histogram) latency() Latency {
	if h.micros == nil {
		return Latency{}
	}
	at := func(percentile float64) time.Duration {
		return time.Duration(h.micros.ValueAtPercentile(percentile)) * time.Microsecond
	}
	return Latency{at(50), at(99), at(99.9), at(100)}
}

// A tally gathers a Summary from all of a job's clients.
type tally struct {
	mu                  sync.Mutex
	summary             Summary
	first, last         time.Time
	rollbacks           map[uint64]struct{}
	detection, recovery histogram
}

func (t *tally) event(e Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch e.Kind {
	case Stamped, Abandoned:
		t.summary.Attempts++
		if t.first.IsZero() || e.Began.Before(t.first) {
			t.first = e.Began
		}
	case Committed:
		t.summary.Tasks++
		if e.At.After(t.last) {
			t.last = e.At
		}
	case Undone:
		if t.rollbacks == nil {
			t.rollbacks = map[uint64]struct{}{}
		}
		t.rollbacks[e.Rollback] = struct{}{}
	}
}

func (t *tally) violation(detection time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.summary.Violations++
	t.detection.add(detection)
}

func (t *tally) recovered(took time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.recovery.add(took)
}

func (t *tally) fellBack() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.summary.FellBack = true
}

func (t *tally) gap(error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.summary.Gaps++
}

func (t *tally) total() Summary {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.summary
	s.Rollbacks, s.Detection, s.Recovery = len(t.rollbacks), t.detection.latency(), t.recovery.latency()
	if s.Tasks > 0 {
		s.Elapsed = t.last.Sub(t.first)
	}
	return s
}
