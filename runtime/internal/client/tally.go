package client

import (
	"maps"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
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

// A tally gathers a Summary from all of a job's clients.
type tally struct {
	mu                  sync.Mutex
	summary             Summary
	first, last         time.Time
	rollbacks           map[uint64]struct{} // the latest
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
		if _, counted := t.rollbacks[e.Rollback]; counted {
			break
		}
		t.rollbacks[e.Rollback] = struct{}{}
		if t.summary.Rollbacks++; len(t.rollbacks) > 2*maxOpen { // a service runs for ever
			maps.DeleteFunc(t.rollbacks, func(id uint64, _ struct{}) bool { return id+maxOpen < e.Rollback })
		}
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
	s.Detection, s.Recovery = t.detection.latency(), t.recovery.latency()
	if s.Tasks > 0 {
		s.Elapsed = t.last.Sub(t.first)
	}
	return s
}
