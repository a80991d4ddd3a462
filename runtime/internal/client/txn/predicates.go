package txn

import (
	"context"
	"fmt"
	"reflect"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/monitor"
)

// An attempt checks its own writes against its predicates, by reading the other keys that could complete a violation. The
// coordinator checks those reads as it does any, so the answer is exact, whichever job or transaction writes the keys.
//
// Jobs and transactions differ only in what follows. An attempt that may be refused drops its writes, and commits. Any other
// reports the violation with its writes, and the coordinator rolls it back by the job's strategy.

// A PredicateError is a runtime.PredicateError.
type PredicateError struct {
	Task      int
	Violation monitor.Violation
	Refused   bool
}

func (e *PredicateError) Error() string {
	if e.Refused {
		return fmt.Sprintf("refused, as it would break predicate %q: %v", e.Violation.Predicate, e.Violation.Witness)
	} else if e.Task < 0 {
		return fmt.Sprintf("predicate %q is broken before the job starts: %v", e.Violation.Predicate, e.Violation.Witness)
	}
	return fmt.Sprintf("task %d breaks predicate %q even when it runs alone: %v", e.Task, e.Violation.Predicate, e.Violation.Witness)
}

// Rules are the predicates that some tasks answer to.
type Rules struct {
	Guard *monitor.Guard // nil if the attempts do not check themselves
	Audit *monitor.Audit // nil if nobody is warned of predicates that cannot match what is stored
	// Refuses says that an attempt which breaks a predicate is refused, instead of rolled back.
	Refuses bool
}

// EndAudit gives the warnings that are still due.
func (r *Rules) EndAudit(ctx context.Context, finished bool) {
	if r.Audit != nil {
		r.Audit.End(ctx, finished)
	}
}

// Declare tells the audit what type of row key holds.
func (tx *Tx) Declare(key string, row reflect.Type) {
	if tx.Rules.Audit != nil {
		tx.Rules.Audit.Declare(key, row)
	}
}

// vetPredicates sets tx.Broken if the attempt's writes would break a predicate.
func (tx *Tx) vetPredicates() error {
	guard := tx.Rules.Guard
	if guard != nil {
		// A predicate needs the result of a delta.
		if err := tx.workOut(func(key string) bool { return guard.Facts(key, nil) != nil }); err != nil {
			return err
		}
	}
	for _, w := range tx.Writes {
		if tx.Rules.Audit != nil && !w.Version.Delta {
			tx.Rules.Audit.Observe(w.Key, w.Version.Value)
		}
	}
	for i := 0; guard != nil && tx.Broken == nil && i < len(tx.Writes); i++ {
		v, err := guard.Vet(tx.Writes[i].Key, tx.Writes[i].Version.Value, tx)
		if err != nil {
			return err
		}
		tx.Broken = v
	}
	if tx.Broken == nil {
		return nil
	}
	cut := tx.Broken.Witness.Cut
	for i := range cut {
		if tx.findWrite(cut[i].Key) < 0 {
			cut[i].Stamp = tx.fetched[tx.findRead(cut[i].Key)].Version
		}
	}
	return nil
}

// Blame completes a violation that an attempt found in its own writes, once the attempt has a stamp.
func Blame(v *monitor.Violation, stamp hlc.Stamp) {
	v.Blamed, v.TViolate = []hlc.Stamp{stamp}, stamp.Prev()
	for i := range v.Witness.Cut {
		if h := &v.Witness.Cut[i]; h.Stamp.IsZero() {
			h.Stamp = stamp
		}
	}
}
