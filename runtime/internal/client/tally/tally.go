// Package tally counts what a job or a process's transactions do, for their summary and their metrics.
package tally

import (
	"maps"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
)

// An Event is a runtime.Event.
type Event struct {
	Kind         EventKind
	Client       int
	At           time.Time
	Task         int
	Stamp        hlc.Stamp
	Began, Ended time.Time
	Rollback     uint64
}

// An EventKind says what happened.
type EventKind uint8

// The kinds of event.
const (
	Stamped EventKind = iota + 1
	Abandoned
	Committed
	Undone
	Paused
	Resumed
)

// A Summary is a runtime.Summary.
type Summary struct {
	Tasks, Attempts, Violations, Rollbacks, Earlier, Gaps int
	FellBack                                              bool
	Elapsed                                               time.Duration
	Detection, Recovery                                   Latency
	// InDoubt says that some attempts' fate was never heard.
	InDoubt bool
}

// Latency is runtime.Latency.
type Latency struct{ P50, P99, P999, Max time.Duration }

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

// A Tally gathers a Summary from all of a job's engines. It is safe for concurrent use.
type Tally struct {
	Metrics *Metrics
	// These are as in runtime.Options, and may be nil.
	OnEvent     func(Event)
	OnViolation func(monitor.Violation)

	mu                  sync.Mutex
	summary             Summary
	first, last         time.Time
	rollbacks           map[uint64]struct{} // the latest
	detection, recovery histogram
}

// Event counts e, and passes it on.
func (t *Tally) Event(e Event) {
	t.count(e)
	t.Metrics.event(e)
	if t.OnEvent != nil {
		t.OnEvent(e)
	}
}

func (t *Tally) count(e Event) {
	const rollbacksKept = 4096 // a service runs for ever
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
		if _, counted := t.rollbacks[e.Rollback]; counted {
			break
		}
		t.rollbacks[e.Rollback] = struct{}{}
		t.summary.Rollbacks++
		if len(t.rollbacks) > 2*rollbacksKept {
			maps.DeleteFunc(t.rollbacks, func(id uint64, _ struct{}) bool { return id+rollbacksKept < e.Rollback })
		}
	}
}

// Violation counts v, and passes it on.
func (t *Tally) Violation(v monitor.Violation) {
	t.Update(func(s *Summary) {
		s.Violations++
		t.detection.add(v.Detection)
	})
	t.Metrics.violation(v.Predicate, v.Detection)
	if t.OnViolation != nil {
		t.OnViolation(v)
	}
}

// Recovered notes how long a worker took, from a violation's detection, to be at work again.
func (t *Tally) Recovered(took time.Duration) { t.Update(func(*Summary) { t.recovery.add(took) }) }

// Update has change set the fields that no event tells of.
func (t *Tally) Update(change func(*Summary)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.summary)
}

// Total returns the summary so far.
func (t *Tally) Total() Summary {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.summary
	s.Detection, s.Recovery = t.detection.latency(), t.recovery.latency()
	if s.Tasks > 0 {
		s.Elapsed = t.last.Sub(t.first)
	}
	return s
}
