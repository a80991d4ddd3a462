package engine

import (
	"slices"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/contention"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/scheduler"
	"github.com/mulligan-kv/mulligan/runtime/internal/protocol"
)

// This file applies package contention to the engine's tasks.

func anyKey(keys scheduler.Keys, match func(key string) bool) bool {
	return slices.ContainsFunc([][]string{keys.Reads, keys.Adds, keys.Writes, keys.Prefixes}, func(some []string) bool {
		return slices.ContainsFunc(some, match)
	})
}

// inTurn reports whether contested tasks may start.
func (e *Engine) inTurn(now time.Time) bool {
	return e.reg.turn.Open(now, e.Timing()) && !now.Before(e.reg.quietUntil)
}

// heldElsewhere reports whether a long attempt of another engine is using any of keys.
func (e *Engine) heldElsewhere(keys scheduler.Keys) bool {
	held := e.reg.held
	return len(held) > 0 && anyKey(keys, func(key string) bool { return contention.Covers(held, key) })
}

// admitContested reports whether t, which needs the turn, may start. If not, it has t wait.
func (e *Engine) admitContested(t *Task, now time.Time) bool {
	r := e.reg
	e.insist(t, now)
	if quiet := contention.QuietTime(t.lossCount(), e.Timing()); quiet > 0 && e.inTurn(now) {
		r.quietUntil = r.turn.Await(quiet) // the other tasks wait too, or they could take its keys meanwhile
	}
	switch {
	case !e.inTurn(now):
		e.enqueue(t)
	case e.heldElsewhere(t.ticket.Keys):
		t.history().notBefore = now.Add(e.DecisionTime())
		q := e.crew.queueOf(t)
		q.held = append(q.held, t)
	default:
		return true
	}
	return false
}

// checkTurn returns an error if a, which is about to be stamped, has used a contested key without a right to it.
func (e *Engine) checkTurn(a *Attempt) error {
	if !a.contested && e.contested.Any() {
		a.contested = anyKey(usedKeys(a), e.contested.Has)
	}
	// An attempt that lapsed only by waiting for its reads would lose every later turn in the same way. So it goes on without
	// the turn, and the coordinator judges whether it has missed a write.
	slowReads := a.lapsed && a.took <= a.hold
	lostTurn := a.turn != a.reg.turn.Number() && !slowReads
	switch {
	case !a.contested, a.outlasts && !a.lapsed:
		return nil
	case a.turn == 0, lostTurn, len(a.reg.held) > 0 && e.heldElsewhere(usedKeys(a)):
		return errOutOfTurn
	}
	return nil
}

// hearTurn takes in the coordinator's word of the turns.
func (e *Engine) hearTurn(news protocol.Turn, now time.Time) {
	r := e.reg
	e.contested.Hear(news.Contested)
	began := r.turn.Hear(news, now)
	if began {
		r.turn.AllowForFetch(e.reads.aheadTook, e.Timing())
	}
	if began || !slices.Equal(news.Held, r.held) {
		e.Refresh()
		e.stir(now)
	}
	r.held = news.Held
}

// bid gives back a turn that is over, and returns the engine's bid. An attempt that takes longer than a whole turn does not keep
// the turn from the other keys. It holds only its own, unless they are too many to list.
func (e *Engine) bid(now time.Time) protocol.Bid {
	turn, timing := &e.reg.turn, e.Timing()
	_, waiting := e.crew.waiting()
	bid := protocol.Bid{Contested: e.contested.Scopes(now), Waiting: waiting > 0 && !e.stopped()}
	if bid.Waiting {
		turn.Use(now)
		e.stir(now)
	}
	inUse := false
	for _, a := range e.running {
		keys := a.task.ticket.Keys
		if !a.contested || a.lapsed || a.turn == 0 {
			continue
		}
		listable := len(bid.Held)+keys.Len() <= protocol.MaxScopes && a.task.lossCount() < contention.EverythingAfter
		a.outlasts = listable && keys.Len() > 0 && now.Sub(a.began) > contention.LongestTurn(timing)+e.reads.aheadTook
		if !a.outlasts {
			inUse = true
			continue
		}
		for _, key := range slices.Concat(keys.Reads, keys.Adds, keys.Writes) {
			bid.Held = append(bid.Held, contention.ScopeOf(key))
		}
		for _, prefix := range keys.Prefixes {
			bid.Held = append(bid.Held, contention.TableOf(prefix))
		}
	}
	if !inUse {
		turn.Review(now, timing)
	}
	bid.Held, bid.Finished = protocol.Pool(bid.Held), turn.Finished()
	return bid
}

// needsTurn reports whether t may start only in the engine's turn.
func (e *Engine) needsTurn(t *Task) bool {
	if !e.cfg.Undoable() {
		return false
	}
	return t.lossCount() >= contention.KeyAfter || t.Work.Contested() || e.contested.Any() && anyKey(t.ticket.Keys, e.contested.Has)
}

// insist keeps other engines off the keys of a task that keeps losing.
func (e *Engine) insist(t *Task, now time.Time) {
	const mostKeys = 32 // more are insisted on by the table
	losses := t.lossCount()
	if losses < contention.KeyAfter {
		return
	}
	keys, own := t.lostOn, t.ticket.Keys
	if losses >= contention.AloneAfter {
		keys = slices.Concat(keys, own.Reads, own.Adds, own.Writes, own.Prefixes)
	}
	until := now.Add(contention.Memory(e.Timing()) + e.holdFor(t))
	for _, key := range keys {
		scope := contention.ScopeOf(key)
		if losses >= contention.EverythingAfter {
			scope = protocol.Everything
		} else if len(keys) > mostKeys || len(own.Prefixes) > 0 {
			scope = contention.TableOf(key)
		}
		e.contested.Insist(scope, until)
	}
}

// noteNearMisses keeps contested the keys that a would have lost on, but for its turn.
func (e *Engine) noteNearMisses(a *Attempt) {
	if !a.contested || !e.contested.Any() {
		return
	}
	timing := e.Timing()
	recent := a.Stamp.Time.Add(-contention.Recent(timing))
	for _, r := range a.Reads {
		if r.Version.Time > recent && e.foreign(r.Version) && e.contested.Has(r.Key) {
			e.contested.Conflict(r.Key, a.stamped.Add(contention.Memory(timing)))
		}
	}
}

// foreign reports whether another engine made a write.
func (e *Engine) foreign(write hlc.Stamp) bool {
	return !wire.Plain(write) && wire.RegistrationOf(write.Origin) != e.reg.Origin(0)
}
