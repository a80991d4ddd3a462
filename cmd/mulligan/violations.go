package main

import (
	"fmt"
	"slices"
	"sync"

	"github.com/mulligan-kv/mulligan/internal/text"
	"github.com/mulligan-kv/mulligan/monitor"
)

// witnessesShown is how many violations are told in full. A job can have millions.
const witnessesShown = 5

// A violationLog counts a job's violations, and tells of the first few.
type violationLog struct {
	// tell gets one line for each of those, unless it is nil.
	tell func(line string)

	mu          sync.Mutex
	total       int
	byPredicate map[string]int
}

func (l *violationLog) observe(v monitor.Violation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.byPredicate[v.Predicate]++
	if l.total++; l.tell != nil && l.total <= witnessesShown {
		l.tell(fmt.Sprintf("violation: %s: %v", text.Printable(v.Predicate), v.Witness))
	}
}

// tellWarnings returns an OnWarning that gives tell one line for each distinct warning about
// these predicates.
func tellWarnings(about []monitor.Predicate, tell func(line string)) func(monitor.Warning) {
	var told sync.Map
	return func(w monitor.Warning) {
		if !slices.ContainsFunc(about, func(p monitor.Predicate) bool { return p.Name == w.Predicate }) {
			return
		}
		line := "warning: " + w.String()
		if _, again := told.LoadOrStore(line, true); !again {
			tell(line)
		}
	}
}
