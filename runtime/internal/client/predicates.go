package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/quorum"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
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

// rules are the predicates that some tasks answer to.
type rules struct {
	guard *monitor.Guard // nil if the attempts do not check themselves
	audit audit
	// refuses says that an attempt which breaks a predicate is refused, instead of rolled back.
	refuses bool
}

// vetPredicates sets tx.broken if the attempt's writes would break a predicate.
func (tx *Tx) vetPredicates() error {
	guard := tx.rules.guard
	if guard != nil {
		// A predicate needs the result of a delta.
		if err := tx.workOut(func(key string) bool { return guard.Facts(key, nil) != nil }); err != nil {
			return err
		}
	}
	for _, w := range tx.writes {
		if !w.Version.Delta {
			tx.rules.audit.observe(w.Key, w.Version.Value)
		}
	}
	for i := 0; guard != nil && tx.broken == nil && i < len(tx.writes); i++ {
		v, err := guard.Vet(tx.writes[i].Key, tx.writes[i].Version.Value, tx)
		if err != nil {
			return err
		}
		tx.broken = v
	}
	if tx.broken == nil {
		return nil
	}
	cut := tx.broken.Witness.Cut
	for i := range cut {
		if tx.findWrite(cut[i].Key) < 0 {
			cut[i].Stamp = tx.fetched[tx.findRead(cut[i].Key)].Version
		}
	}
	return nil
}

// blame completes a violation that an attempt found in its own writes, once the attempt has a stamp.
func blame(v *monitor.Violation, stamp hlc.Stamp) {
	v.Blamed, v.TViolate = []hlc.Stamp{stamp}, stamp.Prev()
	for i := range v.Witness.Cut {
		if h := &v.Witness.Cut[i]; h.Stamp.IsZero() {
			h.Stamp = stamp
		}
	}
}

// strike notes that a task broke a predicate in stamp order, alone and with fresh reads.
// If it keeps doing so against the same writes, then waiting will not help. It is given
// a little while, as a task that rolls dice may yet roll differently.
func (c *client) strike(a *attempt, v monitor.Violation) {
	var against []hlc.Stamp
	for _, h := range v.Witness.Cut {
		if h.Stamp != a.stamp {
			against = append(against, h.Stamp)
		}
	}
	if t := a.task; t.struck.IsZero() || !slices.Equal(against, t.against) {
		t.struck, t.against = a.began, against
	} else if a.began.Sub(t.struck) > time.Second {
		c.run.fail(&PredicateError{Task: t.id, Violation: v})
	}
}

// checkStart returns a *PredicateError if the committed state breaks a predicate before the job has begun. It waits
// out nodes and coordinators that are away.
func (r *run) checkStart(ctx context.Context, session *quorum.Session) error {
	if r.guard == nil || r.refuses {
		return nil
	}
	for ctx.Err() == nil {
		v, err := r.findCommitted(ctx, session)
		switch {
		case v != nil:
			return &PredicateError{Task: -1, Violation: *v}
		case err == nil, errors.Is(err, retrolog.ErrCorrupt):
			return err
		}
		time.Sleep(session.Timing().Patience() / 4)
	}
	return context.Cause(ctx)
}

// findCommitted returns a violation in the committed state, or nil. The store as it stands would not do: tasks of
// other processes may be at work, and a scan could see half of one.
func (r *run) findCommitted(ctx context.Context, session *quorum.Session) (*monitor.Violation, error) {
	standing, err := session.Coordinator(ctx)
	if err != nil {
		return nil, err
	}
	session.SetRoster(0, standing.Roster)
	committed := wire.Committed(standing.Mark.Horizon)
	guard, err := monitor.NewGuard(r.Predicates)
	if err != nil {
		return nil, err
	}
	state, err := guard.LoadFrom(func(prefix string) iter.Seq2[kv.Item, error] {
		return func(yield func(kv.Item, error) bool) {
			scan := wire.Scan{View: committed, Prefix: prefix, Start: max(prefix, wire.FirstUserKey)}
			err := session.ScanView(ctx, scan, session.N()/2+1, func(key string, versions kv.Versions) bool {
				return yield(kv.Item{Key: key, Value: versions.Newest().Value, Versions: versions}, nil)
			})
			if err != nil {
				yield(kv.Item{}, err)
			}
		}
	})
	for i := range state {
		if v := guard.Check(&state[i]); v != nil {
			return v, nil
		}
		guard.Admit(&state[i])
	}
	return nil, err
}
