package engine

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/contention"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// An attempt that has a conflict inside its engine, or that needs a turn which it lacks, is given up before it writes. Its task
// runs again with the keys that it used as its claims. An attempt that loses to another engine is doomed by the coordinator.

var (
	errOvertaken = errors.New("another attempt of this process has written what this one read")
	errClaimed   = errors.New("another attempt of this process is using the same key")
	errOutOfTurn = errors.New("the key is contested, and it is not this process's turn")

	// ErrPlainConflict is runtime.ErrPlainConflict.
	ErrPlainConflict = errors.New("a kv client keeps writing a key between the task's read and its write")
	// ErrBlocked is runtime.ErrBlocked.
	ErrBlocked = errors.New("the transaction's function may be blocked, or may be calling Do inside itself")
)

// A changedKey is why an attempt is given up after another engine has written a key that it read.
type changedKey string

func (changedKey) Error() string { return txn.ErrStale.Error() }

const (
	// A task may never fit between two plain writes to a key that it reads and writes. It fails after so many misses.
	maxOverwrites = 64
	// A transaction fails once so many of its attempts have outlasted their claims and lost, or one that took a whole lease has.
	maxOverruns = 3
	// A task that breaks a predicate can fail the job only after so many tries. Until then other tasks may clear its way.
	suspectAfter = 12
)

// check returns why a, which is about to be stamped, must be given up instead.
func (e *Engine) check(a *Attempt, report *protocol.AttemptReport) error {
	r := a.reg
	mayHaveMissed := a.saw != r.overlay.Latest() || len(report.Scanned) > 0
	// With locks, the claim's holder is waiting for this attempt. And a task that had the claim first has done its work already.
	givesWay := a.locking == nil && (!a.lapsed || a.task.ticket.Keys.Len() == 0)
	switch {
	case r.overlay.ReadUndone(report.Reads):
		return txn.ErrStale
	case mayHaveMissed && r.overlay.Missed(report.Reads, report.Scanned):
		return errOvertaken
	case givesWay && e.scheduler.Conflicts(writtenKeys(&a.tx)):
		return errClaimed
	}
	if err := e.checkTurn(a); err != nil {
		return err
	}
	if a.task.lossCount() >= contention.AloneAfter-1 { // see insist
		a.task.learn(usedKeys(a))
	}
	return nil
}

func writtenKeys(tx *txn.Tx) (keys scheduler.Keys) {
	for i := range tx.Writes {
		if w := &tx.Writes[i]; w.Version.Delta {
			keys.Adds = append(keys.Adds, w.Key)
		} else {
			keys.Writes = append(keys.Writes, w.Key)
		}
	}
	return keys
}

// usedKeys returns the keys of an attempt whose task has returned.
func usedKeys(a *Attempt) scheduler.Keys {
	keys, footprint := writtenKeys(&a.tx), a.tx.Footprint()
	for _, row := range footprint.Used {
		keys.Reads = append(keys.Reads, row.Key)
	}
	for _, r := range footprint.Scanned {
		keys.Prefixes = append(keys.Prefixes, r.Prefix)
	}
	return keys
}

// learn adds keys to those that t claims, and reports whether any is new.
func (t *Task) learn(keys scheduler.Keys) bool {
	had := t.ticket.Keys.Union(scheduler.Keys{})
	t.ticket.Keys = had.Union(keys)
	return t.ticket.Keys.Len() > had.Len()
}

// holdFor returns how long others wait for an attempt of t. A job's task must get through, however long it takes. A transaction
// has a caller to tell that it cannot.
func (e *Engine) holdFor(t *Task) time.Duration {
	hold, lease := max(e.Timing().RetryTimeout(), 4*e.cost.usual, 2*t.longest), e.Timing().Lease()
	if e.cfg.Join.Service {
		return min(hold, lease)
	}
	return max(hold, lease)
}

// lapse ends the claims of the attempts that are overdue or given up.
func (e *Engine) lapse(now time.Time) {
	for _, a := range e.running {
		if !a.lapsed && (now.Sub(a.began) > a.hold || a.ctx.Err() != nil) {
			a.lapsed = true
			e.scheduler.Release(&a.task.ticket)
			if e.cfg.Join.Service { // it may be waiting for a transaction that needs its seat
				a.unseated = true
				a.worker.seats++
			}
		}
	}
}

// blocked returns the error of a transaction that is not to be tried again after a has been given up for cause, or nil.
func (e *Engine) blocked(a *Attempt, cause error) error {
	t := a.task
	switch {
	case !e.cfg.Join.Service || a.took <= a.hold || errors.Is(cause, ErrEpochEnded) || errors.Is(cause, errUnwanted):
		return nil
	case errors.Is(cause, ErrBlocked):
		return cause
	case t.Context.Err() != nil:
		return fmt.Errorf("%w; %w", cause, ErrBlocked)
	case t.ticket.Keys.Len() == 0: // nobody waited for it
		return nil
	}
	t.history().overran++
	if t.overran < maxOverruns && a.took <= e.Timing().Lease() {
		return nil
	}
	return fmt.Errorf("%w: it ran for %v while others waited for its keys", ErrBlocked, a.took.Round(time.Millisecond))
}

// retryAbandoned has the task of an attempt that was never stamped run again.
func (e *Engine) retryAbandoned(a *Attempt, cause error) {
	t, now := a.task, time.Now()
	learned := e.cfg.Undoable() && t.learn(usedKeys(a).Union(scheduler.Keys{Reads: a.refused}))
	key, changed := errors.AsType[changedKey](cause)
	switch {
	case errors.Is(cause, errClaimed), errors.Is(cause, errOutOfTurn), errors.Is(cause, errOvertaken) && learned,
		errors.Is(cause, errUnwanted), errors.Is(cause, ErrEpochEnded), errors.Is(cause, errRepeat):
		e.enqueue(t) // it will wait for what it needs
	case changed:
		e.noteLoss(t, []string{string(key)}, now)
		e.retry(t, now)
	default:
		e.retry(t, now)
		if errors.Is(cause, txn.ErrStale) && t.retries > suspectAfter {
			t.losses++
		}
	}
}

// retryDoomed has the task of a doomed attempt run again.
func (e *Engine) retryDoomed(a *Attempt, v *monitor.Violation, now time.Time) {
	t, stale := a.task, v.Witness.Stale
	if !e.reads.lost {
		e.reads.lost = true
		e.Refresh()
	}
	switch {
	case stale != nil && stale.Key < wire.FirstUserKey && !wire.IsRecord(stale.Key): // it only followed the attempt at fault
		t.since = e.reads.serial
		e.enqueue(t)
		return
	case stale != nil && wire.Plain(stale.Missed): // a turn does not hold kv clients back
	case stale != nil:
		e.contested.Conflict(stale.Key, now.Add(contention.Memory(e.Timing())))
		e.noteLoss(t, []string{stale.Key}, now)
	case a.broke: // it found so itself, and a turn would not change that
		t.history().breaches++
		e.strike(a, v)
	default:
		var keys []string
		for _, h := range v.Witness.Cut {
			keys = append(keys, h.Key)
		}
		e.noteLoss(t, keys, now)
	}
	e.retry(t, now)
}

func (e *Engine) noteLoss(t *Task, keys []string, now time.Time) {
	const keysKept = 8
	h := t.history()
	h.losses++
	h.lostOn = append(h.lostOn, keys...)
	h.lostOn = h.lostOn[max(0, len(h.lostOn)-keysKept):]
	e.insist(t, now)
}

// retry has t run again after a wait, from rows that are fetched afresh. The first wait is only for the nearest node to undo what
// is doomed. Later ones grow, up to the time that a decision takes.
func (e *Engine) retry(t *Task, now time.Time) {
	h, wait := t.history(), 2*e.Timing().Nearest
	h.retries++
	if h.retries == 2 {
		h.waits = backoff.NewExponentialBackOff(
			backoff.WithInitialInterval(e.DecisionTime()/8),
			backoff.WithMaxInterval(e.DecisionTime()),
			backoff.WithMaxElapsedTime(0),      // never give up
			backoff.WithRandomizationFactor(0), // its jitter ignores our seed
		)
	}
	if h.waits != nil {
		wait = time.Duration((0.5 + e.rand.Float64()) * float64(h.waits.NextBackOff()))
	}
	t.since, h.notBefore = e.reads.serial, now.Add(wait)
	e.crew.delayed = append(e.crew.delayed, t)
	e.stir(now)
}

// strike notes that a task broke a predicate in stamp order, with fresh reads. If it keeps doing so alone and against the same
// values, then waiting will not help. It is given a little while, as a task that rolls dice may yet roll differently.
func (e *Engine) strike(a *Attempt, v *monitor.Violation) {
	t := a.task
	if !a.alone || t.breaches < suspectAfter {
		return
	}
	var against []string
	for _, h := range v.Witness.Cut {
		if h.Stamp != a.Stamp {
			against = append(against, h.Key, h.Value)
		}
	}
	if t.struck.IsZero() || !slices.Equal(against, t.against) {
		t.struck, t.against = a.began, against
	} else if a.began.Sub(t.struck) > time.Second {
		e.cfg.Fail(&txn.PredicateError{Task: t.Number, Violation: *v})
	}
}

// noteOverwrite counts an attempt that overwrote a plain write to key unseen.
func (t *Task) noteOverwrite(key string) {
	t.history().overwrote++
	if t.overwrote >= maxOverwrites {
		t.failure = fmt.Errorf("%w: %d times, last to %.80q; write that key in transactions", ErrPlainConflict, t.overwrote, key)
	}
}
